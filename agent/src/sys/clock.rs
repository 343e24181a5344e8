//! Clocks, as durations since an arbitrary origin.

use super::sched::Tid;
use nix::time::{ClockId, clock_gettime};
use std::time::Duration;

fn read(clock: ClockId) -> Option<Duration> {
    clock_gettime(clock).ok().map(Duration::from)
}

/// `CLOCK_MONOTONIC`.
#[inline]
pub fn now() -> Duration {
    read(ClockId::CLOCK_MONOTONIC).unwrap_or_default()
}

/// [`now`] as of the last timer tick: a few milliseconds old, and several times cheaper.
#[inline]
pub fn coarse() -> Duration {
    read(ClockId::CLOCK_MONOTONIC_COARSE).unwrap_or_default()
}

/// The CPU time of the calling thread.
pub fn own_cpu_time() -> Duration {
    read(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap_or_default()
}

/// The CPU time of a thread of this process, or `None` once it has exited.
pub fn cpu_time(tid: Tid) -> Option<Duration> {
    // What `pthread_getcpuclockid` computes, without needing a `pthread_t` that is still alive:
    // the inverted tid above CPUCLOCK_PERTHREAD_MASK | CPUCLOCK_SCHED.
    read(ClockId::from_raw((!tid.as_raw() << 3) | 0b110))
}
