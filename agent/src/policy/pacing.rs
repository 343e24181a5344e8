//! Spending a CPU quota evenly. The kernel would let the cgroup run flat out and then stop it, in
//! the middle of its jobs, for the rest of each period.

use super::sample::{Limits, Sample};
use std::time::Duration;

/// The share of a quota to use. The rest absorbs what is in flight when the pool slows down.
const QUOTA_SHARE: f64 = 0.99;
/// Each time that the cgroup gets this far ahead of its quota, one thread fewer may run.
const STEP: Duration = Duration::from_millis(10);
/// The most steps that the cgroup counts as being ahead, or behind.
const MOST_STEPS: f64 = 3.0;
/// Others in the cgroup may be the ones who spend the quota, so the pool always keeps this much of
/// a thread, or of a quota below one CPU.
const FLOOR: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub(super) struct Pacing {
    /// The quota in CPUs, while it binds.
    cpus: Option<f64>,
    /// How far the cgroup's use is ahead of it, in [`STEP`]s.
    ahead: f64,
}

impl Pacing {
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, limits: &Limits) {
        self.cpus = limits.quota.map(|quota| QUOTA_SHARE * quota.cpus());
        if let Some(cpus) = self.cpus {
            let used = sample.cpu_used.as_secs_f64() / cpus;
            let change = (used - elapsed.as_secs_f64()) / STEP.as_secs_f64();
            // A small quota is sampled rarely, and needs more credit to bridge the gaps.
            let credit = (MOST_STEPS / 2.0 / cpus).clamp(1.0, MOST_STEPS);
            self.ahead = (self.ahead + change).clamp(-credit, MOST_STEPS);
        }
    }

    /// How many runnable threads the quota pays for, out of `share` and `slack`.
    pub fn runnable(&self, share: f64, slack: f64) -> f64 {
        let Some(cpus) = self.cpus else { return share + slack };
        let paid = (cpus - self.ahead).max(FLOOR * cpus.min(1.0));
        share.min(paid) + slack * (-self.ahead).clamp(0.0, 1.0)
    }
}
