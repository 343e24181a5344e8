//! How long a kind's recent jobs took, and from that how late a job with a deadline may start.

use super::usual::Usual;
use smallvec::SmallVec;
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
/// It is an overload if jobs come this much faster than they end, and at least so many have come.
const OVERLOAD: f64 = 1.2;
const FEWEST_ARRIVALS: usize = 8;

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
    is_testing: bool,
    /// Jobs that began before this say nothing of the next.
    valid_from: Duration,
    /// Jobs with deadlines are all timed, so once there are such, samples would count some twice.
    has_deadlines: bool,
    /// When the latest of those came, oldest first.
    arrivals: VecDeque<Duration>,
    overloaded_until: Duration,
    /// When the first few of them began, of those that have begun since one last ended.
    unanswered: SmallVec<[Duration; FEWEST_JOBS]>,
    usual: Usual,
}

impl Recent {
    /// For a job that was timed as one of a sample.
    pub fn add_sample(&mut self, now: Duration, took: Duration) {
        if !self.has_deadlines {
            self.add(now, took);
        }
    }

    /// A job with a deadline has begun.
    pub fn add_start(&mut self, now: Duration) {
        if self.unanswered.len() < FEWEST_JOBS {
            self.unanswered.push(now);
        }
    }

    /// One has ended, however it did.
    pub fn add_end(&mut self) {
        self.unanswered.clear();
    }

    /// Whether some jobs have been running for longer than `allowed`, and none has ended since they began.
    /// Their back end has then hung, and its jobs will not end soon enough to show that in their times.
    pub fn has_hung(&self, now: Duration, allowed: Duration) -> bool {
        self.unanswered
            .get(FEWEST_JOBS - 1)
            .is_some_and(|&began| now.saturating_sub(began) > allowed)
    }

    pub fn add_deadline_job(&mut self, now: Duration, took: Duration, allowed: Duration) {
        self.has_deadlines = true;
        if std::mem::take(&mut self.is_testing) && took <= allowed {
            self.start_afresh(now - took);
        }
        self.add(now, took);
    }

    fn add(&mut self, now: Duration, took: Duration) {
        self.runs.retain(|run| now < run.ended + LEAST_MEMORY.max(MEMORY * run.took));
        if self.runs.len() == MOST_JOBS {
            self.runs.pop_front();
        }
        self.runs.push_back(Run { ended: now, took });
        self.tested = now;
        self.usual.add(now, took);
    }

    /// Leaves the jobs that began before `time` out of the estimate.
    pub fn start_afresh(&mut self, time: Duration) {
        self.valid_from = self.valid_from.max(time);
    }

    /// How long its jobs have taken over the last minutes, leaving out a recent outage.
    pub fn usual(&self) -> Option<Duration> {
        self.usual.get()
    }

    /// The time to allow for a job that has `allowed` in all. Jobs that took longer than that are left
    /// out: no early start would save one like them, and they should not condemn the others. `None` if
    /// they all did.
    pub fn needed(&self, allowed: Duration) -> Option<Duration> {
        let valid = self.runs.iter().filter(|run| run.ended >= self.valid_from + run.took);
        let times = valid.map(|run| run.took);
        if times.clone().count() < FEWEST_JOBS {
            return Some(Duration::ZERO);
        }
        let mut fitting = SmallVec::<[_; MOST_JOBS]>::from_iter(times.filter(|&it| it <= allowed));
        let rank = ((fitting.len() as f64 * CONFIDENCE).ceil() as usize).checked_sub(1)?;
        Some(*fitting.select_nth_unstable(rank).1)
    }

    pub fn add_arrival(&mut self, now: Duration) {
        if self.arrivals.len() == MOST_JOBS {
            self.arrivals.pop_front();
        }
        self.arrivals.push_back(now);
    }

    /// Whether jobs have been coming faster than they end, within the last `period`. They come and end
    /// in bunches, so a yes stands for one more period.
    pub fn is_overloaded(&mut self, now: Duration, period: Duration) -> bool {
        if self.is_falling_behind(now - period) {
            self.overloaded_until = now + period;
        }
        now < self.overloaded_until
    }

    fn is_falling_behind(&self, since: Duration) -> bool {
        // The two are compared over a time for which neither has been forgotten.
        let complete_from = |oldest: Option<Duration>, len| oldest.filter(|_| len == MOST_JOBS);
        let arrivals = complete_from(self.arrivals.front().copied(), self.arrivals.len());
        let ends = complete_from(self.runs.front().map(|run| run.ended), self.runs.len());
        let since = since.max(arrivals.max(ends).unwrap_or_default());
        let came = self.arrivals.iter().filter(|&&at| at >= since).count();
        let ended = self.runs.iter().filter(|run| run.ended >= since).count();
        came >= FEWEST_ARRIVALS && came as f64 > OVERLOAD * ended as f64
    }

    /// Whether one job should run although the estimate is against it, so that it can be corrected.
    pub fn wants_test(&mut self, now: Duration) -> bool {
        let is_stale = now >= self.tested + STALE;
        if is_stale {
            (self.tested, self.is_testing) = (now, true);
        }
        is_stale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const START: Duration = Duration::from_secs(60);

    fn of(millis: impl IntoIterator<Item = u32>) -> Recent {
        let mut recent = Recent::default();
        millis.into_iter().for_each(|took| recent.add_sample(START, took * MS));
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
    fn a_few_overdue_jobs_show_a_hang_until_any_job_ends() {
        let mut recent = Recent::default();
        (0..2).for_each(|ms| recent.add_start(ms * MS));
        assert!(!recent.has_hung(START, 200 * MS));
        (2..100).for_each(|ms| recent.add_start(ms * MS));
        assert_eq!([202, 203].map(|ms| recent.has_hung(ms * MS, 200 * MS)), [false, true]);
        recent.add_end();
        assert!(!recent.has_hung(START, 200 * MS));
    }

    #[test]
    fn a_flood_is_an_overload_and_a_single_burst_is_not() {
        // One job ends in each millisecond.
        let is_overloaded = |arrivals: fn(u32) -> u32| {
            let mut recent = Recent::default();
            for ms in 0..100 {
                (0..arrivals(ms)).for_each(|_| recent.add_arrival(ms * MS + MS / 10));
                recent.add_deadline_job(ms * MS, MS, MS);
            }
            [100, 149, 200].map(|ms| recent.is_overloaded(ms * MS, 50 * MS))
        };
        assert_eq!(is_overloaded(|_| 2), [true, true, false]);
        assert_eq!(is_overloaded(|_| 1), [false; 3]);
        assert_eq!(is_overloaded(|ms| if ms == 0 { 1000 } else { 0 }), [false; 3]);
    }

    #[test]
    fn an_estimate_that_no_job_tests_is_put_to_one_at_a_time_and_then_forgotten() {
        let mut recent = of([190; 32]);
        assert_eq!(
            [499, 500, 501, 1000].map(|ms| recent.wants_test(START + ms * MS)),
            [false, true, false, true]
        );
        (0..3).for_each(|_| recent.add_deadline_job(START + 1001 * MS, MS, 200 * MS));
        assert_eq!(recent.needed(200 * MS), Some(MS));
    }

    #[test]
    fn a_test_that_fails_leaves_the_estimate_and_a_fresh_start_does_not() {
        let mut recent = of([300; 32]);
        assert!(recent.wants_test(START + 500 * MS));
        recent.add_deadline_job(START + 800 * MS, 300 * MS, 200 * MS);
        assert_eq!(recent.needed(200 * MS), None);
        recent.start_afresh(START + 800 * MS);
        (0..3).for_each(|_| recent.add_deadline_job(START + 900 * MS, 300 * MS, 200 * MS));
        assert_eq!(recent.needed(200 * MS), Some(Duration::ZERO));
    }
}
