//! Spending a CPU quota evenly. The kernel would let the process run flat out and then stop it, in
//! the middle of its jobs, for the rest of each period.

use super::sample::{Limits, Sample};
use super::tuning::{BEYOND_HELP, MOMENT, QUOTA_SHARE};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Pacing {
    /// The quota in CPUs, while it binds.
    cpus: Option<f64>,
    /// How far the process's CPU clock is ahead of it, in [`MOMENT`]s.
    ahead: f64,
}

impl Pacing {
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, limits: &Limits) {
        self.cpus = limits.quota.map(|quota| QUOTA_SHARE * quota.cpus());
        if let Some(cpus) = self.cpus {
            let used = sample.cpu_used.as_secs_f64() / cpus;
            let change = (used - elapsed.as_secs_f64()) / MOMENT.as_secs_f64();
            // A small quota is sampled rarely, and needs more credit to bridge the gaps.
            let credit = (BEYOND_HELP / 2.0 / cpus).clamp(1.0, BEYOND_HELP);
            self.ahead = (self.ahead + change).clamp(-credit, BEYOND_HELP);
        }
    }

    /// How many runnable threads the quota pays for, out of `share` and `slack`.
    pub fn runnable(&self, share: f64, slack: f64) -> f64 {
        match self.cpus.filter(|_| self.ahead < BEYOND_HELP) {
            Some(cpus) => share.min(cpus - self.ahead) + slack * (-self.ahead).clamp(0.0, 1.0),
            None => share + slack,
        }
    }
}
