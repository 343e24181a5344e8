//! Keeping the pipeline full when every job blocks before it computes.
//!
//! Starting jobs only while a CPU is free makes such a load move in waves: hundreds start during
//! the first one's sleep, all wake together, and none starts until they are through, so the CPUs
//! idle for one sleep in every wave. The cure is a steady number in flight: as many as are asleep
//! on average, and enough more to keep the CPUs fed.

use super::Sample;
use std::time::Duration;

/// The share of jobs that must block, to start and to go on. With fewer, the others fill the gaps.
const SHARE_TO_START: f64 = 0.8;
const SHARE_TO_KEEP: f64 = 0.65;
/// A measurement spans this many completions, and this many for each sleeper: a job blocks before
/// it completes, so the two counts agree only over several rounds.
const MIN_JOBS: u64 = 64;
const ROUNDS: f64 = 4.0;
/// Measurements in a row that must agree, so that one burst of unblocking is not a pattern.
const STREAK: u32 = 2;
/// With no completion for this long the pattern has ended, and must not limit growth.
const STALL: Duration = Duration::from_millis(50);
/// The weight of a new sample in the mean.
const SMOOTHING: f64 = 0.125;
/// Runnable threads for each unit of the target, which absorbs the jitter in when they wake.
const RUNNABLE: usize = 3;

#[derive(Clone, Debug, Default)]
pub(super) struct Pipeline {
    /// The counters when the measurement began.
    completed: u64,
    blocks: u64,
    /// The latest count of completions, and when it was first seen.
    progress: (u64, Duration),
    streak: u32,
    mean_asleep: f64,
}

impl Pipeline {
    /// Returns [`Load::pipeline`](super::Load::pipeline).
    pub(super) fn update(&mut self, now: Duration, sample: &Sample) -> usize {
        if self.progress.0 != sample.completed {
            self.progress = (sample.completed, now);
        }
        let flowing = sample.backlog && sample.load.covers_cpus() && now - self.progress.1 < STALL;
        self.mean_asleep += SMOOTHING * (sample.asleep as f64 - self.mean_asleep);
        let done = sample.completed - self.completed;
        if !flowing || done >= MIN_JOBS.max((ROUNDS * self.mean_asleep) as u64) {
            let share = if self.streak < STREAK { SHARE_TO_START } else { SHARE_TO_KEEP };
            let blocking = flowing && (sample.blocks - self.blocks) as f64 >= share * done as f64;
            self.streak = if blocking { self.streak.saturating_add(1) } else { 0 };
            (self.completed, self.blocks) = (sample.completed, sample.blocks);
        }
        if self.streak < STREAK {
            0
        } else {
            self.mean_asleep as usize + RUNNABLE * sample.load.target
        }
    }
}
