//! Whether the CPUs idle only because a bunch of jobs is blocked all at once.
//!
//! Jobs that outlast a time slice take turns on the CPUs and end together, so the next ones block
//! together. Any that are let in meanwhile join the bunch, and make the next one larger.

use super::sample::{Meanwhile, Sample};
use super::tuning::{HEADROOM, LONG_JOB, SEVERAL, STUCK};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Bunch {
    /// Sums over several generations of jobs. They fade as jobs end rather than with time, so that
    /// they cover a whole swing however long it takes.
    blocked_for: Duration,
    ran_for: Duration,
    completed: f64,
    /// For how much longer the blocked jobs can be expected to wake.
    due: Duration,
}

impl Bunch {
    /// Returns whether so many jobs are about to wake that they will fill the CPUs.
    pub fn update(
        &mut self,
        elapsed: Duration,
        sample: &Sample,
        meanwhile: Meanwhile,
        cpus: f64,
    ) -> bool {
        let (census, completed) = (&sample.census, sample.completed as f64);
        let generations = completed / (census.in_window() as f64 + completed).max(1.0);
        let kept = (-generations / SEVERAL).exp();
        self.blocked_for = self.blocked_for.mul_f64(kept) + elapsed.mul_f64(meanwhile.blocked);
        self.ran_for = self.ran_for.mul_f64(kept) + elapsed.mul_f64(meanwhile.on_cpu);
        self.completed = self.completed * kept + completed;
        self.due = match sample.completed {
            0 => self.due.saturating_sub(elapsed),
            _ => self.blocked_for.mul_f64(HEADROOM as f64 / self.completed).min(STUCK),
        };
        let take_turns = self.ran_for >= LONG_JOB.mul_f64(self.completed);
        let fill_cpus = self.ran_for.mul_f64(census.blocked) >= self.blocked_for.mul_f64(cpus);
        take_turns && fill_cpus && !self.due.is_zero() && !sample.ran_dry
    }
}
