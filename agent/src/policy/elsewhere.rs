//! Whether blocked jobs are waiting for CPU work that is done elsewhere, such as in a child process.

use super::sample::{Limits, Mean, Sample};
use super::tuning::{MEMORY, MOMENT};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Elsewhere {
    /// Runnable threads that are not the pool's.
    others: Mean,
    asleep: Mean,
    awake: Mean,
    /// Those of `others` that would be there without the pool's jobs.
    background: f64,
    /// On average, and in the latest sample alone.
    fills_cpus: bool,
    may_fill_cpus: bool,
    has_free_cpu: bool,
}

impl Elsewhere {
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, limits: &Limits) {
        let (census, target) = (&sample.census, limits.target as f64);
        let others = match census.unread {
            0 => (sample.machine.runnable as f64 - census.awake()).max(0.0),
            // Any of them may be the pool's own, unread.
            _ => self.background,
        };
        let now = (others, census.asleep(), census.awake());
        let mean = (
            self.others.add(now.0, elapsed),
            self.asleep.add(now.1, elapsed),
            self.awake.add(now.2, elapsed),
        );
        if sample.ran_dry {
            // If the jobs' own work filled the CPUs, the queue would soon stand.
            self.background +=
                (mean.0 - self.background) * elapsed.min(MOMENT).div_duration_f64(MEMORY);
        }
        // A blocked job accounts for one other thread at most, and, give or take noise, for none at least.
        self.background = self.background.clamp(mean.0 - mean.1, mean.0 + 0.5);

        let fills_cpus = |(others, asleep, awake): (f64, f64, f64)| {
            let caused = (others - self.background).min(asleep);
            let machine_is_full = (others + awake).round() >= sample.machine.cpus as f64;
            // Within an affinity mask or a quota, the pool's CPUs fill before the machine does.
            let ours_are_full = (caused + awake).round() >= target && 2.0 * caused >= asleep;
            awake.round() < target && caused.round() > 0.0 && (machine_is_full || ours_are_full)
        };
        self.fills_cpus = fills_cpus(mean) && !sample.ran_dry;
        self.may_fill_cpus = (fills_cpus(now) || fills_cpus(mean)) && !self.fills_cpus;
        let runnable = (mean.0 + mean.2).round().min(sample.machine.runnable as f64);
        let ours = mean.2.min(now.2).round();
        self.has_free_cpu = runnable < sample.machine.cpus as f64 && ours < limits.cpus as f64;
    }

    /// Whether the CPUs that the pool leaves free are busy with what may be its jobs' work.
    pub fn fills_cpus(&self) -> bool {
        self.fills_cpus
    }

    /// Whether it looks so now, but is too soon to tell.
    pub fn may_fill_cpus(&self) -> bool {
        self.may_fill_cpus
    }

    /// Whether the machine has a CPU that nobody is using.
    pub fn has_free_cpu(&self) -> bool {
        self.has_free_cpu
    }

    /// Whether the half of the blocked jobs that were added last have brought runnable threads.
    pub fn followed_growth(&self) -> bool {
        self.others.0 - self.background > self.asleep.0 / 3.0
    }

    /// Takes all that runs now to be unrelated, so that only what further jobs add counts.
    pub fn presume_unrelated(&mut self) {
        self.background = self.others.0;
    }
}
