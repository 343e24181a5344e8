#![doc = include_str!("README.md")]

mod blocked;
mod budget;
mod bunch;
mod cadence;
mod ceiling;
mod cost;
mod elsewhere;
mod imbalance;
mod overtaking;
mod pacing;
mod pause;
mod round;
mod sample;
mod search;
mod silence;
#[cfg(test)]
mod tests;
mod tuning;
mod window;

pub use budget::{Budget, Demand};
pub use cadence::{Cadence, Urgency, reads_per_sample};
pub use imbalance::{Delays, Imbalance};
pub use sample::{Census, Limits, RunQueues, Sample, Target};
pub use tuning::LONG_JOB;

use std::time::Duration;

/// What a pool may do until the next sample.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Decision {
    /// How many jobs may be in flight, not counting those that are excused.
    pub window: usize,
    /// How many may be in flight in all.
    pub ceiling: usize,
    /// A job of this age that is seen blocked is excused.
    pub excuse_after: Duration,
    /// How many of the long jobs in the window to excuse.
    pub overtake: usize,
    /// Whether one more job may start, beyond the window, because an urgent one is queued.
    pub admit_urgent: bool,
    /// Whether each queued job should wake a worker at once. Otherwise each worker wakes the next,
    /// which is cheaper, but makes their waits for a CPU add up.
    pub eager: bool,
    /// Whether idle time from now on means that the window is too small.
    pub watch_idle: bool,
    /// How soon the next sample should come.
    pub urgency: Urgency,
}

impl Decision {
    /// What holds before any sample.
    pub fn initial(target: usize) -> Self {
        let ceiling = tuning::FREE_PER_CPU * target;
        Self {
            window: target,
            ceiling,
            excuse_after: Duration::ZERO,
            overtake: 0,
            admit_urgent: false,
            eager: false,
            watch_idle: false,
            urgency: Urgency::default(),
        }
    }
}

/// One pool's memory of earlier samples.
#[derive(Clone, Debug, Default)]
pub struct Controller {
    sampled: Duration,
    window: window::Window,
    elsewhere: elsewhere::Elsewhere,
    ceiling: ceiling::Ceiling,
    overtaking: overtaking::Overtaking,
    pacing: pacing::Pacing,
}

impl Controller {
    /// Decides. `now` never goes backwards.
    pub fn decide(&mut self, now: Duration, sample: &Sample, limits: &Limits) -> Decision {
        let elapsed = now - std::mem::replace(&mut self.sampled, now);
        self.pacing.update(elapsed, sample, limits);
        let mut wanted = self.window.update(elapsed, sample, limits, &self.pacing);
        let passing = self.overtaking.update(elapsed, sample, limits);
        wanted.window +=
            passing.room * self.pacing.runnable(limits.share as f64, 0.0).round() as usize;
        let cpus = self.elsewhere.update(elapsed, sample, limits);
        let ceiling =
            self.ceiling.update(elapsed, sample, limits, &wanted, cpus, &mut self.elsewhere);

        let (window, census) = (wanted.window, &sample.census);
        let opens = (wanted.idling || wanted.starved)
            && window > census.in_window()
            && ceiling > census.busy();
        // A pool that is too small leaves CPU time unused, even if this sample did not catch that.
        let may_grow = wanted.starved && ceiling > census.busy();
        // On a busy host, the pool's own share of the CPUs goes unused while all its jobs sleep.
        let sleeps = opens && self.elsewhere.only_sleeps();
        let has_time = may_grow || sleeps || self.elsewhere.has_free_cpu(sample, limits);
        Decision {
            window,
            ceiling,
            excuse_after: wanted.excuse_after,
            overtake: passing.overtake,
            admit_urgent: passing.urgent && census.in_window() < window + limits.target,
            eager: window > limits.target && sample.job_time(elapsed, limits).is_some(),
            watch_idle: wanted.watch_idle && ceiling >= window + census.excused,
            urgency: Urgency {
                news: opens || sample.urgent || cpus == elsewhere::Cpus::Suspect,
                idle_cpu: has_time && limits.quota.is_none(),
            },
        }
    }

    /// What the pool asks of the process's [`Budget`].
    pub fn demand(&self, sample: &Sample) -> Demand {
        match sample.backlog && !self.elsewhere.only_sleeps() {
            true => Demand::All,
            false => Demand::Using(sample.census.running + sample.census.overtaken as f64),
        }
    }
}
