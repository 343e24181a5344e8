//! Giving way to an async executor that is behind.
//!
//! The kernel shares the CPUs by thread, so a full pool leaves an executor only a part of them. If that
//! is too little, requests grow old before they reach the pool, and its results grow old after they leave.
//! More jobs are then of no use. So while a result is late in being collected, the executor's runnable
//! threads count against the pool's share of the CPUs.

use super::mean::Mean;
use super::sample::{Awaiting, Limits, Sample};
use super::window::staffing;
use std::time::Duration;

/// A result is late if the task that it woke has not collected it within about one time slice.
pub const LATE_RESULT: Duration = Duration::from_millis(3);
/// The pool stops giving way for a result that has waited this long, so that it never stops altogether.
pub const ABANDONED_RESULT: Duration = Duration::from_millis(30);

impl Awaiting {
    /// Whether the result is late, and not yet abandoned.
    pub(crate) fn is_late(self) -> bool {
        (LATE_RESULT..ABANDONED_RESULT).contains(&self.lag)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Awaiters {
    runnable: Mean,
}

impl Awaiters {
    pub fn observe(&mut self, elapsed: Duration, sample: &Sample) {
        self.runnable.add(sample.awaiting.runnable as f64, elapsed);
    }

    /// Whether one of their threads is usually runnable, and so would take a CPU that a job left.
    pub fn are_busy(&self) -> bool {
        self.runnable.0.round() >= 1.0
    }

    /// The widest window that leaves their threads enough CPUs, if they are behind. `blocked` is the
    /// window's mean of the blocked jobs.
    pub fn most_jobs(&self, sample: &Sample, limits: &Limits, blocked: f64) -> Option<usize> {
        // A task may just be attending to something else. Its thread then has time to spare, and is
        // runnable only now and then.
        let runnable = self.runnable.0.min(sample.awaiting.runnable as f64).round();
        if runnable == 0.0 || !sample.awaiting.is_late() {
            return None;
        }
        let left = (limits.share as f64 - runnable - sample.census.overtaken as f64).max(0.0);
        let blocked = blocked.min(sample.census.blocked);
        Some((blocked + left + staffing(blocked, left)).round() as usize)
    }
}
