//! Measuring a pool, one round at a time.

use super::sample::Sample;
use super::tuning::NOTABLE;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Round {
    elapsed: Duration,
    completed: usize,
    awake_for: Duration,
}

/// What a round has shown.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measure {
    /// Completions a second.
    pub rate: f64,
    /// The mean number of runnable jobs.
    pub awake: f64,
}

impl Round {
    pub fn add(&mut self, elapsed: Duration, sample: &Sample) {
        self.elapsed += elapsed;
        self.completed += sample.completed as usize;
        self.awake_for += elapsed.mul_f64(sample.census.awake());
    }

    /// Starts the next round, once this one has lasted `time` and more than `jobs` have ended in it.
    /// Fewer will do once they are so late that the rate must be notably below the `expected` one.
    pub fn finish(
        &mut self,
        time: Duration,
        jobs: usize,
        expected: Option<f64>,
    ) -> Option<Measure> {
        let due = expected.map_or(0.0, |rate| rate * self.elapsed.as_secs_f64());
        let jobs = if due > NOTABLE * jobs as f64 { 0 } else { jobs };
        let is_over = self.elapsed >= time && self.completed > jobs;
        let round = is_over.then(|| std::mem::take(self))?;
        Some(Measure {
            rate: round.completed as f64 / round.elapsed.as_secs_f64(),
            awake: round.awake_for.div_duration_f64(round.elapsed),
        })
    }
}
