//! When to sample.

use super::awaiters::LATE_RESULT;
use super::mean::{SMOOTHING, Streak};
use std::time::Duration;

/// See [`reads_per_sample`].
const READS_PER_SAMPLE: usize = 16;
/// Sampling may use one part in this many of a CPU, and of one that would otherwise idle.
const COST_DIVISOR: u32 = 100;
const IDLE_COST_DIVISOR: u32 = 4;
/// The same while the pool gives way, when a CPU might fall idle.
const GIVING_WAY_COST_DIVISOR: u32 = 20;
/// Without news, the time between samples stretches up to this many times, within [`CALMING`].
const MAX_STRETCH: u32 = 32;
const CALMING: Duration = Duration::from_millis(100);
/// The most time without samples that may pay for later ones.
const CREDIT: Duration = Duration::from_millis(200);

/// Once nothing has happened for this long, samples thin out until they use one part in so many of a CPU.
pub const DOZE_AFTER: Duration = Duration::from_millis(100);
const DOZE_COST_DIVISOR: u32 = 2500;
/// Roughly what the agent spends on waking up, which its clock does not show as part of a sample.
const WAKE_COST: Duration = Duration::from_micros(50);

/// The most threads of one stratum that a pool's sample reads. More are read in rotation.
pub fn reads_per_sample(target: usize) -> usize {
    READS_PER_SAMPLE.max(target / 4)
}

/// The least pause after a sample that took `cost`, when every job has been asleep for `still_for` and
/// none has started or ended. The agent is told at once if a thread changes its state meanwhile.
pub fn doze(still_for: Duration, cost: Duration) -> Duration {
    (still_for.saturating_sub(DOZE_AFTER) / 4).min((cost + WAKE_COST) * DOZE_COST_DIVISOR)
}

/// What a sample means for the time of the next.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Urgency {
    /// It called for action.
    pub news: bool,
    /// CPU time that the pool could have goes unused, so samples take nothing from its jobs.
    pub idle_cpu: bool,
    /// The pool has left its CPUs to other threads, which may be done with them at any moment.
    pub gives_way: bool,
}

/// Spaces samples out while they bring no news, and keeps them within their share of a CPU.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cadence {
    quiet: Streak,
    /// When the samples so far will have been paid for. A little credit is saved up, so that a
    /// change can be followed closely.
    paid_up: Duration,
}

impl Cadence {
    /// The pause after a sample that took `cost` of CPU time.
    pub fn next(
        &mut self,
        now: Duration,
        interval: Duration,
        urgency: Urgency,
        cost: Duration,
    ) -> Duration {
        let quiet = self.quiet.update(!urgency.news, now).unwrap_or_default();
        let stretch = quiet.div_duration_f64(CALMING).min(1.0) * f64::from(MAX_STRETCH);
        let pause = interval.mul_f64(stretch.max(1.0));
        if urgency.gives_way {
            return interval.min(LATE_RESULT).max(cost * GIVING_WAY_COST_DIVISOR);
        }
        if urgency.idle_cpu {
            // Such time is still paid for in power, so without news even that share is not used.
            let thrift = stretch.clamp(1.0, f64::from(IDLE_COST_DIVISOR));
            return pause.max((cost * IDLE_COST_DIVISOR).mul_f64(thrift));
        }
        // A costly sample may take half as much again, so that the means keep up with the load.
        let price = (cost * COST_DIVISOR).min(SMOOTHING.max(cost * COST_DIVISOR * 2 / 3));
        // Samples that were asked for in between must not put the next one off for ever.
        self.paid_up = self.paid_up.clamp(now.saturating_sub(CREDIT), now) + price;
        pause.max(self.paid_up.saturating_sub(now))
    }
}
