//! How many blocked jobs the window allows for: the mean of what samples show.
//!
//! That mean feeds back on itself. A narrower window starts fewer jobs, so fewer are blocked, but
//! the CPUs feel it only when those would have woken. If the mean moved faster than that, it would
//! swing ever wider between idle CPUs and a crowd of runnable threads. So while jobs flow through
//! their blocks, the jobs set its pace rather than the clock.

use super::sample::{Mean, Sample};
use super::tuning::HEADROOM;
use std::mem::replace;
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Blocked {
    mean: Mean,
    /// What the last sample showed.
    was_idling: bool,
}

impl Blocked {
    /// `could_have_run` is how many jobs the CPUs had time for since the last sample. `flows` says
    /// that jobs keep blocking and ending, and `idling` that the window keeps one from a CPU.
    pub fn update(
        &mut self,
        elapsed: Duration,
        sample: &Sample,
        could_have_run: f64,
        flows: bool,
        idling: bool,
    ) -> f64 {
        let was_idling = replace(&mut self.was_idling, idling);

        let (before, wanted) = (self.mean.0, self.follow(elapsed, sample, idling));
        let generations = sample.completed as f64 / before.max(1.0);
        let step = (sample.census.blocked - before).abs() * generations / HEADROOM as f64;
        let has_stopped = sample.ran_dry || (sample.census.blocked == 0.0 && sample.completed > 0);
        self.mean.0 = match (flows && !has_stopped, idling, was_idling) {
            (true, false, _) => wanted.clamp(before - step, before + step),
            // The jobs that were let in last time have not helped, so they block before they run.
            (true, true, true) => wanted.min(before + step.max(could_have_run)),
            (true, true, false) | (false, ..) => wanted,
        };
        self.mean.0
    }

    /// The mean evens out noise, but does not lag behind a change that cannot be noise.
    fn follow(&mut self, elapsed: Duration, sample: &Sample, idling: bool) -> f64 {
        let (now, mean) = (sample.census.blocked, self.mean.add(sample.census.blocked, elapsed));
        match () {
            () if idling => mean.max(mean.midpoint(now)),
            () if sample.ran_dry => mean,
            // Three standard deviations: the jobs have woken together, or been excused.
            () if now < mean - 3.0 * (mean + sample.census.variance()).sqrt() => now,
            () => mean.min(sample.census.in_window() as f64),
        }
    }
}
