#![doc = include_str!("README.md")]

mod awaiters;
mod back_end;
mod budget;
mod cadence;
mod cohort;
mod imbalance;
mod mean;
mod overtaking;
mod pacing;
mod reason;
mod resources;
mod rivals;
mod sample;
#[cfg(test)]
mod tests;
mod window;

pub use awaiters::{ABANDONED_RESULT, LATE_RESULT};
pub use budget::{Budget, Demand};
pub use cadence::{Cadence, DOZE_AFTER, Urgency, doze, reads_per_sample};
pub use cohort::{Cohort, Lap};
pub use imbalance::{Delays, Imbalance};
pub use overtaking::LONG_JOB;
pub use reason::{Comparison, LimitReason, Measurement, Shortage, WindowReason};
pub use sample::{
    Awaiting, Census, Computing, Firmness, KindId, KindSample, Limits, Readings, Refused, Resource,
    Sample, Usage,
};

use back_end::Ruling;
use std::time::Duration;

/// If a CPU ends a job more often than this, waking a worker or counting a place for each is a burden.
const BRIEF_JOB: Duration = Duration::from_micros(50);

/// Near enough: a job may just have ended, with the next yet to start.
fn is_at_limit(in_flight: usize, limit: usize) -> bool {
    10 * in_flight >= 9 * limit
}

/// What a pool may do until the next sample.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Decision {
    /// How many jobs may be in flight, not counting those that are excused.
    pub window: usize,
    /// How many may be in flight at all, for the sake of descriptors, memory or threads.
    pub ceiling: Option<usize>,
    /// How many of each kind may be, in the order of the sample.
    pub limits: Vec<Option<usize>>,
    /// Whether a kind that has had no job yet must wait for a sample, since threads are scarce.
    pub holds_new_kinds: bool,
    /// Why the window is as it is.
    pub window_reason: WindowReason,
    /// Why each limit is.
    pub limit_reasons: Vec<LimitReason>,
    /// Whether each kind's cohort is over, so that the next jobs that it starts should make a new one.
    pub next_cohorts: Vec<bool>,
    /// A job of this age that is seen blocked is excused.
    pub excuse_after: Duration,
    /// How many of the long jobs in the window to excuse.
    pub overtake: usize,
    /// Whether one more job may start, beyond the window, because an urgent one is queued.
    pub admit_urgent: bool,
    /// Whether each queued job should wake a worker at once. Otherwise each worker wakes the next,
    /// which is cheaper, but makes their waits for a CPU add up.
    pub eager: bool,
    /// Whether the next sample needs the CPUs' idle time.
    pub watch_idle: bool,
    /// Whether it needs to say what the process computes.
    pub watch_computing: bool,
    /// Whether it needs fresh [`Readings`], whatever those cost.
    pub watch_resources: bool,
    /// How soon the next sample should come.
    pub urgency: Urgency,
}

impl Decision {
    /// What holds before any sample.
    pub fn initial(target: usize) -> Self {
        Self { window: target, ..Self::default() }
    }
}

/// One pool's memory of earlier samples.
#[derive(Clone, Debug, Default)]
pub struct Controller {
    sampled: Duration,
    window: window::Window,
    back_ends: back_end::BackEnds,
    overtaking: overtaking::Overtaking,
    rivals: rivals::Rivals,
    pacing: pacing::Pacing,
    awaiters: awaiters::Awaiters,
    resources: resources::Resources,
    /// The jobs that are on a CPU or waiting for one.
    awake: mean::Mean,
}

impl Controller {
    /// Notes what is in use while the pool has no job.
    pub fn anchor(&mut self, now: Duration, readings: Readings) {
        self.resources.update(now, &Sample { readings, ..Sample::default() }, &Limits::default());
    }

    /// Decides. `now` never goes backwards.
    pub fn decide(&mut self, now: Duration, sample: &Sample, limits: &Limits) -> Decision {
        let elapsed = now - std::mem::replace(&mut self.sampled, now);
        self.pacing.update(elapsed, sample, limits);
        let wanted = self.window.update(elapsed, sample, limits, &self.pacing);
        let rulings = self.back_ends.update((now, elapsed), sample, limits);
        let mut most = Vec::from_iter(rulings.iter().map(|ruling| ruling.limit));
        let passing = self.overtaking.update(elapsed, sample, limits);
        self.awaiters.observe(elapsed, sample);
        let offer = rivals::Offer { window: wanted.window, has_slack: !self.awaiters.are_busy() };
        let spare = self.rivals.update((now, elapsed), sample, limits, offer, &mut most);
        let room = passing.room * self.pacing.runnable(limits.share as f64, 0.0).round() as usize;
        // Places that no known kind can use would let a new one start a crowd before it has a limit.
        let usable = self.back_ends.ceiling().map_or(usize::MAX, |jobs| jobs + limits.target);
        let (widest, census) = (usable.min(wanted.window + room.max(spare.into())), &sample.census);
        let narrowed = self.awaiters.most_jobs(sample, limits, wanted.blocked);
        let sleepers = || self.rivals.sleepers(sample, limits);
        let window = narrowed.map_or(widest, |narrowed| widest.min(narrowed + sleepers()));
        let gives_way = window < widest;
        let resources = self.resources.update(now, sample, limits);

        let awake = self.awake.add(census.awake(), elapsed).min(census.awake()).round() as usize;
        let may_grow = resources.shortage.is_none();
        let opens =
            may_grow && (wanted.is_short || wanted.is_starved) && window > census.in_window();
        let climbs = may_grow && awake < limits.target && self.back_ends.is_climbing();
        let is_brief =
            elapsed * (limits.target as u32) < BRIEF_JOB.mul_f64(sample.completed as f64);
        let reason = |(ruling, &most): (&Ruling, _)| {
            if most == ruling.limit { ruling.reason } else { LimitReason::Rivals }
        };
        Decision {
            window,
            window_reason: match resources.shortage {
                Some(shortage) => WindowReason::Shortage(shortage),
                None if gives_way => WindowReason::Awaiters,
                None => wanted.reason,
            },
            ceiling: resources.ceiling.into_iter().chain(self.back_ends.most_in_flight()).min(),
            holds_new_kinds: self.back_ends.holds_new_kinds(),
            watch_resources: resources.is_near,
            limit_reasons: rulings.iter().zip(&most).map(reason).collect(),
            limits: most,
            next_cohorts: rulings.iter().map(|ruling| ruling.is_cohort_over).collect(),
            excuse_after: wanted.excuse_after,
            overtake: passing.overtake,
            admit_urgent: (passing.urgent || (gives_way && sample.urgent))
                && census.in_window() < window + limits.target,
            eager: window > limits.target && !is_brief,
            watch_idle: wanted.watch_idle,
            watch_computing: self.back_ends.may_grow(limits.target),
            urgency: Urgency {
                news: opens || climbs || sample.urgent,
                // A pool that is too small leaves CPU time unused, even if this sample missed that.
                idle_cpu: (wanted.is_starved || awake < limits.cpus) && limits.quota.is_none(),
                gives_way,
            },
        }
    }

    /// What the pool asks of the process's [`Budget`].
    pub fn demand(&self, sample: &Sample) -> Demand {
        let only_sleeps = sample.census.asleep() >= 1.0 && self.awake.0.round() == 0.0;
        match sample.backlog && !only_sleeps {
            true => Demand::All,
            false => Demand::Using(sample.census.awake()),
        }
    }
}
