//! Whether a kind's newest jobs take longer than they do when nothing queues.
//!
//! A standing queue delays even the quickest jobs, which a few long ones do not. CoDel tells a
//! network's queues by the same sign.

use super::stall::LONG_STALL;
use crate::policy::cohort::Cohort;
use crate::policy::mean::fade;
use std::time::Duration;

/// A kind is slow if fewer than a quarter of a cohort end within this many times the base.
const SLOW: f64 = 1.3;
/// In seconds. A thread that wakes may wait this long for a CPU, however quick its back end is.
const JITTER: f64 = 0.0005;
/// The base moves this share of the way down to a lower median. It rises only with the time constant,
/// or it would follow a queue that builds up little by little.
const DESCENT: f64 = 0.1;
const ASCENT: Duration = Duration::from_secs(5);

/// All times are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Latency {
    /// The median time of the last cohort, and of those that did not queue.
    median: Option<f64>,
    base: Option<f64>,
    is_slow: bool,
    judged_at: Duration,
}

impl Latency {
    /// Returns whether the cohort has told all that it will, so that the next should begin.
    pub fn observe(&mut self, now: Duration, cohort: Cohort) -> bool {
        let median = cohort.median.as_secs_f64();
        let is_exceeded = |base: f64| cohort.quartile.as_secs_f64() > SLOW * base + JITTER;
        self.is_slow = self.base.is_some_and(is_exceeded) || (self.is_slow && !cohort.is_complete);
        // Most of its jobs may be there to stay.
        let is_overdue = median > 2.0 * self.median.unwrap_or(0.0).max(LONG_STALL);
        if !cohort.is_complete && !is_overdue {
            return false;
        }
        let since = now - std::mem::replace(&mut self.judged_at, now);
        let follow = |base: f64| match median < base {
            true => base + DESCENT * (median - base),
            false => base * (median / base).powf(1.0 - fade(1.0, since, ASCENT)),
        };
        (self.median, self.base) = (Some(median), Some(self.base.map_or(median, follow)));
        true
    }

    /// The jobs may have become slower by themselves, so the next cohort is to set the base.
    pub fn rebase(&mut self) {
        (self.base, self.is_slow) = (None, false);
    }

    pub fn is_slow(&self) -> bool {
        self.is_slow
    }

    pub fn median(&self) -> Option<f64> {
        self.median
    }
}
