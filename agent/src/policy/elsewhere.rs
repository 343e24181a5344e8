//! Whether blocked jobs are waiting for CPU work that is done elsewhere, such as in a child process.

use super::sample::{Limits, Mean, Sample};
use std::time::Duration;

/// The threads on the machine that matter.
#[derive(Clone, Copy, Debug, Default)]
struct Threads<T> {
    /// The pool's, in jobs.
    awake: T,
    asleep: T,
    /// Runnable ones that are not the pool's.
    others: T,
}

/// What the CPUs that the pool leaves free are doing.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) enum Cpus {
    /// Nothing, or unrelated work.
    #[default]
    Available,
    /// They look busy with the jobs' own work, but it is too soon to tell.
    Suspect,
    Busy,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Elsewhere {
    mean: Threads<Mean>,
    /// Those of the others that would be there without the pool's jobs.
    background: f64,
}

impl Elsewhere {
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, limits: &Limits) -> Cpus {
        let census = &sample.census;
        let others = match census.unread {
            0 => (sample.machine.runnable as f64 - census.awake()).max(0.0),
            // Any of them may be the pool's own, unread.
            _ => self.background,
        };
        let now = Threads { awake: census.awake(), asleep: census.asleep(), others };
        let mean = Threads {
            awake: self.mean.awake.add(now.awake, elapsed),
            asleep: self.mean.asleep.add(now.asleep, elapsed),
            others: self.mean.others.add(now.others, elapsed),
        };
        if sample.ran_dry {
            // If the jobs' own work filled the CPUs, the queue would soon stand.
            self.background = Mean(self.background).add(mean.others, elapsed);
        }
        // A blocked job accounts for between none and one of the others, give or take rounding.
        self.background = self.background.clamp(mean.others - mean.asleep, mean.others + 0.5);

        let fills_cpus = |Threads { awake, asleep, others }: Threads<f64>| {
            let (caused, target) = ((others - self.background).min(asleep), limits.target as f64);
            let machine_is_full = (others + awake).round() >= sample.machine.cpus as f64;
            // Within an affinity mask or a quota, the pool's CPUs fill before the machine does.
            let ours_are_full = (caused + awake).round() >= target && 2.0 * caused >= asleep;
            awake.round() < target && caused.round() > 0.0 && (machine_is_full || ours_are_full)
        };
        match (fills_cpus(now), fills_cpus(mean)) {
            (_, true) if !sample.ran_dry => Cpus::Busy,
            (false, false) => Cpus::Available,
            _ => Cpus::Suspect,
        }
    }

    /// Whether the process has a CPU that nobody is using, now or on average.
    pub fn has_free_cpu(&self, sample: &Sample, limits: &Limits) -> bool {
        let runnable = (self.mean.others.0 + self.mean.awake.0).round() as usize;
        let ours = self.mean.awake.0.min(sample.census.awake()).round() as usize;
        runnable.min(sample.machine.runnable) < sample.machine.cpus && ours < limits.cpus
    }

    /// Whether the pool uses next to no CPU time although it has jobs in flight.
    pub fn only_sleeps(&self) -> bool {
        self.mean.asleep.0.round() > 0.0 && self.mean.awake.0.round() == 0.0
    }

    /// Takes all that runs now to be unrelated, so that only what further jobs add counts.
    pub fn presume_unrelated(&mut self) {
        self.background = self.mean.others.0;
    }

    /// Whether doubling the blocked jobs since then has brought about as many runnable threads.
    pub fn followed_growth(&self) -> bool {
        self.mean.others.0 - self.background > self.mean.asleep.0 / 3.0
    }
}
