//! What a job costs, in CPU time and in time blocked.

use super::sample::{Meanwhile, Sample};
use super::tuning::SEVERAL;
use std::time::Duration;

/// Sums over several generations of jobs. They fade as jobs end rather than with time, so that they
/// cover a whole swing of the load however long it takes.
#[derive(Clone, Debug, Default)]
pub(super) struct Cost {
    blocked_for: Duration,
    ran_for: Duration,
    completed: f64,
}

impl Cost {
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, meanwhile: Meanwhile) {
        let kept = (-sample.generations() / SEVERAL).exp();
        self.blocked_for = self.blocked_for.mul_f64(kept) + elapsed.mul_f64(meanwhile.blocked);
        self.ran_for = self.ran_for.mul_f64(kept) + elapsed.mul_f64(meanwhile.on_cpu);
        self.completed = self.completed * kept + sample.completed as f64;
    }

    pub fn cpu_time(&self) -> Duration {
        self.ran_for.div_f64(self.completed.max(1.0))
    }

    pub fn block_time(&self) -> Duration {
        self.blocked_for.div_f64(self.completed.max(1.0))
    }

    /// How many blocked jobs go with this many busy CPUs, by Little's law.
    pub fn blocked_to_fill(&self, cpus: f64) -> f64 {
        cpus * self.blocked_for.div_duration_f64(self.ran_for.max(Duration::from_nanos(1)))
    }
}
