//! Sums over a stretch of time, from which Little's law gives the mean wait of a job.

use crate::policy::mean::fade;
use std::time::Duration;

/// All times are in seconds. Tallies of several kinds, or of several stretches, can be added.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub time: f64,
    pub completed: f64,
    /// The integral over that time of the number of blocked jobs, and of the sum of their ages.
    pub blocked_for: f64,
    pub ages: f64,
}

impl Tally {
    /// Adds a later stretch.
    pub fn then(self, later: Self) -> Self {
        Self { time: self.time + later.time, ..self.beside(later) }
    }

    /// Adds another kind's tally of the same stretch.
    pub fn beside(self, other: Self) -> Self {
        Self {
            time: self.time.max(other.time),
            completed: self.completed + other.completed,
            blocked_for: self.blocked_for + other.blocked_for,
            ages: self.ages + other.ages,
        }
    }

    pub fn faded(self, elapsed: Duration, constant: Duration) -> Self {
        self.scaled(fade(1.0, elapsed, constant))
    }

    /// The same figures, from this share of the time.
    pub fn scaled(self, share: f64) -> Self {
        let [time, completed, blocked_for, ages] =
            [self.time, self.completed, self.blocked_for, self.ages].map(|sum| sum * share);
        Self { time, completed, blocked_for, ages }
    }

    /// Completions a second.
    pub fn rate(self) -> f64 {
        self.completed / self.time.max(f64::EPSILON)
    }

    /// The mean number of blocked jobs.
    pub fn blocked(self) -> f64 {
        self.blocked_for / self.time.max(f64::EPSILON)
    }

    /// For how long the mean job is blocked.
    pub fn wait(self) -> f64 {
        self.blocked_for / self.completed.max(1.0)
    }

    /// For how long the jobs that a sample finds blocked are blocked in all, which is twice their
    /// mean age. Samples find long waits more often than short ones, so if a tenth of the jobs wait
    /// for 200 ms and the others not at all, this is 200 ms although [`Tally::wait`] is 20.
    pub fn turnover(self) -> f64 {
        2.0 * self.ages / self.blocked_for.max(f64::EPSILON)
    }

    /// The variance of a job's wait, over the square of the mean wait.
    pub fn unevenness(self) -> f64 {
        (self.turnover() / self.wait().max(f64::EPSILON) - 1.0).max(0.0)
    }

    /// The standard error of the logarithm of the rate or the wait, for jobs of this unevenness.
    pub fn error(self, unevenness: f64) -> f64 {
        // Even jobs vary a little, and those that straddle the start or the end add to the error.
        let jobs = self.completed.max(1.0);
        ((unevenness + 0.1 + (self.blocked() / jobs).min(1.0) / 2.0) / jobs).sqrt()
    }
}
