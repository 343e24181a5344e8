//! How long a kind's recent jobs took, and from that how late a job with a deadline may start.

use std::collections::VecDeque;
use std::time::Duration;

/// The most jobs that are remembered, and the fewest that say anything.
const MOST_JOBS: usize = 32;
const FEWEST_JOBS: usize = 3;
/// A job is forgotten once a later one ends this many of its own lengths after it, or a second.
const MEMORY: u32 = 10;
const LEAST_MEMORY: Duration = Duration::from_secs(1);
/// A job is allowed as long as this share of the recent ones took.
const CONFIDENCE: f64 = 0.9;
/// If none has ended for this long, the estimate may be what keeps them from starting.
const STALE: Duration = Duration::from_millis(500);
/// A kind is overloaded once this many of its jobs have expired, each within this time of the last.
const OVERLOAD_JOBS: u32 = 8;
const OVERLOAD_GAP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Run {
    ended: Duration,
    took: Duration,
}

#[derive(Default)]
pub(crate) struct Recent {
    /// Oldest first.
    runs: VecDeque<Run>,
    /// When a job last ended, or was let in to test the estimate.
    tested: Duration,
    /// Jobs with deadlines are all timed, so once there are such, samples would count some twice.
    has_deadlines: bool,
    /// How many have expired in close succession, and when the last did.
    expiries: u32,
    expired: Duration,
}

impl Recent {
    /// For a job that was timed as one of a sample.
    pub fn add_sample(&mut self, now: Duration, took: Duration) {
        if !self.has_deadlines {
            self.add(now, took);
        }
    }

    pub fn add_deadline_job(&mut self, now: Duration, took: Duration) {
        self.has_deadlines = true;
        self.add(now, took);
    }

    fn add(&mut self, now: Duration, took: Duration) {
        self.runs.retain(|run| now < run.ended + LEAST_MEMORY.max(MEMORY * run.took));
        if self.runs.len() == MOST_JOBS {
            self.runs.pop_front();
        }
        self.runs.push_back(Run { ended: now, took });
        self.tested = now;
    }

    /// The time to allow for a job that has `allowed` in all. Jobs that took longer than that are left
    /// out: no early start would save one like them, and they should not condemn the others. `None` if
    /// they all did.
    pub fn needed(&self, allowed: Duration) -> Option<Duration> {
        if self.runs.len() < FEWEST_JOBS {
            return Some(Duration::ZERO);
        }
        let mut fitting =
            Vec::from_iter(self.runs.iter().map(|run| run.took).filter(|&took| took <= allowed));
        let rank = ((fitting.len() as f64 * CONFIDENCE).ceil() as usize).checked_sub(1)?;
        Some(*fitting.select_nth_unstable(rank).1)
    }

    pub fn add_expiry(&mut self, now: Duration) {
        let earlier = if now < self.expired + OVERLOAD_GAP { self.expiries } else { 0 };
        (self.expiries, self.expired) = (earlier.saturating_add(1), now);
    }

    pub fn is_overloaded(&self, now: Duration) -> bool {
        self.expiries >= OVERLOAD_JOBS && now < self.expired + OVERLOAD_GAP
    }

    /// Whether one job should run although the estimate is against it, so that it can be corrected.
    pub fn wants_test(&mut self, now: Duration) -> bool {
        let is_stale = now >= self.tested + STALE;
        if is_stale {
            self.tested = now;
        }
        is_stale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn of(millis: impl IntoIterator<Item = u32>) -> Recent {
        let mut recent = Recent::default();
        millis.into_iter().for_each(|took| recent.add_sample(Duration::ZERO, took * MS));
        recent
    }

    #[test]
    fn a_job_is_allowed_what_nine_in_ten_took_of_those_that_could_be_in_time() {
        assert_eq!(of(1..=20).needed(200 * MS), Some(18 * MS));
        assert_eq!(of([1, 1000, 2, 1000]).needed(200 * MS), Some(2 * MS));
        assert_eq!(of([300; 3]).needed(200 * MS), None);
        assert_eq!(of([300; 2]).needed(200 * MS), Some(Duration::ZERO));
    }

    #[test]
    fn only_a_steady_run_of_expiries_is_an_overload() {
        let mut recent = Recent::default();
        (0..20).for_each(|job| recent.add_expiry(job * 150 * MS));
        assert!(!recent.is_overloaded(2851 * MS));
        (0..8).for_each(|job| recent.add_expiry((5000 + job * 50) * MS));
        assert_eq!([5351, 5450].map(|ms| recent.is_overloaded(ms * MS)), [true, false]);
    }

    #[test]
    fn an_estimate_that_no_job_tests_is_put_to_one_at_a_time_and_then_forgotten() {
        let mut recent = of([190; 32]);
        assert_eq!(
            [499, 500, 501, 1000].map(|ms| recent.wants_test(ms * MS)),
            [false, true, false, true]
        );
        (0..3).for_each(|_| recent.add_deadline_job(2000 * MS, MS));
        assert_eq!(recent.needed(200 * MS), Some(MS));
    }
}
