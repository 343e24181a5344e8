//! Timing a sample of jobs.

use crate::histogram::Recorder;
use pwqr_agent::sys::clock;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The monotonic clock in microseconds, small enough to ride in a queue entry. It wraps after 71
/// minutes, so a longer wait is recorded short.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp(NonZeroU32);

impl Stamp {
    fn at(time: Duration) -> Self {
        Self(NonZeroU32::new(time.as_micros() as u32).unwrap_or(NonZeroU32::MAX))
    }
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct Timing {
    /// A job is timed if the hash of its number is below this.
    threshold: crossbeam_utils::CachePadded<AtomicU64>,
    pub queue_wait: Recorder,
    pub run_time: Recorder,
}

impl Timing {
    pub fn set_interval(&self, jobs: u64) {
        self.threshold.store(u64::MAX.checked_div(jobs).unwrap_or(0), Relaxed);
    }

    /// The time now, if job `number` is in the sample.
    #[inline]
    pub fn stamp(&self, number: u64) -> Option<Stamp> {
        // Multiples of the golden ratio spread evenly, and follow no period that a load might have.
        let hash = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (hash < self.threshold.load(Relaxed)).then(|| Stamp::at(clock::now()))
    }

    /// Records a job's wait, and returns the time to pass to [`Timing::finish`].
    pub fn start(&self, queued_at: Stamp) -> Duration {
        let now = clock::now();
        self.queue_wait.record(Duration::from_micros(
            Stamp::at(now).0.get().wrapping_sub(queued_at.0.get()).into(),
        ));
        now
    }

    pub fn finish(&self, started: Duration) {
        self.run_time.record(clock::now() - started);
    }
}
