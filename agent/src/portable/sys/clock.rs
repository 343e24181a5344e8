//! Clocks.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use super::os::{GRAIN, STILL, ThreadClock, busy_time};

/// As on Linux, zero is a time long past.
const FIRST_READING: Duration = Duration::from_secs(3600);
/// That of a usual Linux kernel's timer, by which workers take turns.
const TICK_NANOS: u32 = 4_000_000;

pub fn now() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    FIRST_READING + START.elapsed()
}

pub fn coarse() -> Duration {
    let now = now();
    now - Duration::from_nanos((now.subsec_nanos() % TICK_NANOS).into())
}

pub fn own_cpu_time() -> Duration {
    thread_local!(static OWN: ThreadClock = ThreadClock::current());
    OWN.try_with(ThreadClock::read).ok().flatten().unwrap_or_default()
}
