//! Whether a kind's jobs are missing their deadlines, and how long they take.
//!
//! These figures are advice, so every access is `Relaxed`, and two updates at once may lose one.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The typical time is a mean of about this many of the last jobs.
const MEMORY: u32 = 8;

/// Times are in nanoseconds, by the monotonic clock.
#[derive(Default)]
pub(crate) struct Misses {
    typical: AtomicU64,
    /// Until when the last miss counts as fresh.
    fresh_until: AtomicU64,
    /// For the agent, which resets them.
    has_expired: AtomicBool,
    failed: AtomicU64,
    /// All that have been dropped for their deadlines.
    expired: AtomicU64,
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Misses {
    pub(super) fn reset(&self) {
        let counts = [&self.typical, &self.fresh_until, &self.failed, &self.expired];
        counts.iter().for_each(|count| count.store(0, Relaxed));
        self.has_expired.store(false, Relaxed);
    }

    pub fn count_expired(&self) {
        self.expired.fetch_add(1, Relaxed);
    }

    pub fn expired(&self) -> u64 {
        self.expired.load(Relaxed)
    }

    /// A job has ended. One that hung counts for no more than it was `allowed`.
    pub fn add_end(&self, took: Duration, allowed: Duration) {
        let typical = match self.typical() {
            Duration::ZERO => took.min(allowed),
            typical => typical - typical / MEMORY + took.min(allowed) / MEMORY,
        };
        self.typical.store(nanos(typical), Relaxed);
        if took > allowed {
            self.failed.fetch_add(1, Relaxed);
        }
    }

    /// A job has ended too late or has expired. That is news for half as long as it was `allowed`.
    pub fn add_miss(&self, now: Duration, allowed: Duration) {
        self.fresh_until.fetch_max(nanos(now.saturating_add(allowed / 2)), Relaxed);
    }

    pub fn add_expiry(&self, now: Duration, allowed: Duration) {
        self.add_miss(now, allowed);
        self.has_expired.store(true, Relaxed);
    }

    pub fn typical(&self) -> Duration {
        Duration::from_nanos(self.typical.load(Relaxed))
    }

    pub fn has_just_missed(&self, now: Duration) -> bool {
        nanos(now) < self.fresh_until.load(Relaxed)
    }

    /// Whether a job has expired since the last call.
    pub fn take_expiry(&self) -> bool {
        self.has_expired.swap(false, Relaxed)
    }

    /// How many jobs have taken longer than they were allowed since the last call.
    pub fn take_failed(&self) -> u64 {
        self.failed.swap(0, Relaxed)
    }
}
