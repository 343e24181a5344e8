//! Whether the CPUs idle only because a bunch of jobs is blocked all at once.
//!
//! Jobs that crowd the CPUs take turns and end together, so the next ones block together. Any that
//! are let in meanwhile join the bunch, and make the next crowd larger.

use super::cost::Cost;
use super::sample::Sample;
use super::tuning::{HEADROOM, SEVERAL, STUCK};
use super::window::staffing;
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Bunch {
    /// The most jobs that were runnable at once, fading over many generations of them.
    crowd: f64,
    /// For how much longer the blocked jobs can be expected to wake.
    due: Duration,
}

impl Bunch {
    /// Returns whether so many jobs are about to wake that they will fill the CPUs.
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, cost: &Cost, cpus: f64) -> bool {
        let kept = (-sample.generations() / (HEADROOM as f64 * SEVERAL)).exp();
        self.crowd = (self.crowd * kept).max(sample.census.awake());
        self.due = match sample.completed {
            0 => self.due.saturating_sub(elapsed),
            _ => (cost.block_time() * HEADROOM as u32).min(STUCK),
        };
        let enough = cost.blocked_to_fill(cpus);
        let swings = self.crowd >= HEADROOM as f64 * (cpus + staffing(enough, cpus));
        swings && sample.census.blocked >= enough && !self.due.is_zero() && !sample.ran_dry
    }
}
