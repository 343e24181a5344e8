//! How many jobs are usefully in flight, measured in rounds.
//!
//! By Little's law, the jobs that are usefully blocked number the rate of completions times the
//! time that a job blocks for when it need not queue. Any more only wait for each other.

use super::sample::Sample;
use super::tuning::{HEADROOM, MEMORY, MOMENT, NOTABLE, SETTLED, STUCK};
use std::time::Duration;

/// Sums over one round, which lasts until the jobs in flight have been replaced.
#[derive(Clone, Copy, Debug, Default)]
struct Round {
    elapsed: Duration,
    completed: usize,
    blocks: usize,
    blocked_for: Duration,
    awake_for: Duration,
}

/// What a round has shown.
#[derive(Clone, Copy, Debug)]
struct Measure {
    /// Completions a second.
    rate: f64,
    /// How long a job blocked for.
    block_time: Duration,
    /// The mean number of runnable jobs.
    awake: f64,
}

/// Whether the baseline includes queueing that fewer jobs would avoid.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Doubt {
    /// It may. The pool has not grown for so many rounds.
    Open(usize),
    /// The pool is trying half as many.
    OnTrial,
    None,
}

impl Default for Doubt {
    fn default() -> Self {
        Self::Open(0)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Rounds {
    round: Round,
    /// The time and the completions of all earlier rounds.
    elapsed: Duration,
    completed: usize,
    latest: Option<Measure>,
    /// The round that is taken to have had no queueing.
    baseline: Option<Measure>,
    doubt: Doubt,
}

impl Rounds {
    /// At the end of a round, returns how many jobs to allow.
    pub fn update(
        &mut self,
        elapsed: Duration,
        sample: &Sample,
        target: usize,
        floor: usize,
        cpus_busy: bool,
    ) -> Option<usize> {
        let busy = sample.census.busy();
        let has_grown = self.latest.is_none_or(|it| busy as f64 > it.in_flight() * NOTABLE);
        let round = self.round.add(elapsed, sample);
        let is_over = match cpus_busy {
            // Jobs that share busy CPUs end in bunches, which one round would mistake for a rate.
            true => round.completed > HEADROOM * busy,
            false if has_grown => round.has_replaced((busy / HEADROOM).max(floor.min(busy))),
            false => round.has_replaced(busy),
        };
        if !is_over || round.elapsed < MOMENT {
            return None;
        }
        let round = std::mem::take(&mut self.round);
        let latest = *self.latest.insert(round.measure());
        // More jobs in a queue leave its rate as it was. If that falls, the jobs have changed.
        let expected = latest.rate * self.elapsed.as_secs_f64();
        let changed = !cpus_busy && expected * NOTABLE < self.completed as f64;
        self.elapsed += round.elapsed;
        self.completed += round.completed;
        let at_floor = latest.blocked(latest).round() <= floor as f64;
        if cpus_busy && !at_floor && self.baseline.is_none() {
            return None; // These jobs may have been queueing already.
        }

        let baseline = self.baseline.get_or_insert(latest);
        let faster = latest.block_time.mul_f64(NOTABLE) < baseline.block_time;
        self.doubt = match self.doubt {
            _ if at_floor => Doubt::None,
            Doubt::OnTrial if faster => Doubt::OnTrial,
            Doubt::OnTrial => Doubt::None,
            _ if changed => Doubt::Open(0),
            Doubt::None => Doubt::None,
            Doubt::Open(_) if has_grown => Doubt::Open(0),
            Doubt::Open(rounds) if rounds + 1 < SETTLED => Doubt::Open(rounds + 1),
            Doubt::Open(_) => Doubt::OnTrial,
        };
        let halves = self.doubt == Doubt::OnTrial;
        if at_floor || changed || halves || latest.block_time < baseline.block_time {
            *baseline = latest;
        }
        let needed = HEADROOM as f64 * latest.blocked(*baseline) + latest.awake;
        // Jobs that fill the CPUs are of use, whatever the baseline says.
        let least = if latest.awake >= target as f64 { busy } else { 0 };
        Some(if halves { busy / HEADROOM } else { least.max(needed.round() as usize) })
    }

    /// How long a job blocked for in the latest round.
    pub fn block_time(&self) -> Option<Duration> {
        self.latest.map(|latest| latest.block_time)
    }

    /// After a silence, leaves out what has happened since the latest round.
    pub fn restart(&mut self) {
        self.round = Round::default();
        if self.elapsed < MEMORY {
            // The rounds so far were too short for the slow jobs to show.
            (self.baseline, self.doubt) = (None, Doubt::default());
        }
    }
}

impl Round {
    fn add(&mut self, elapsed: Duration, sample: &Sample) -> &Self {
        let census = &sample.census;
        self.elapsed += elapsed;
        self.completed += sample.completed as usize;
        self.blocks += census.new_blocks + census.new_hints;
        self.blocked_for += elapsed.mul_f64(census.asleep());
        self.awake_for += elapsed.mul_f64(census.awake());
        self
    }

    /// Jobs that never block replace nobody. But samples may miss the blocks.
    fn has_replaced(&self, jobs: usize) -> bool {
        self.completed > jobs && (self.blocks >= jobs || self.elapsed >= STUCK)
    }

    fn measure(self) -> Measure {
        Measure {
            rate: self.completed as f64 / self.elapsed.as_secs_f64(),
            block_time: self.blocked_for.div_f64(self.completed as f64),
            awake: self.awake_for.div_duration_f64(self.elapsed),
        }
    }
}

impl Measure {
    /// How many jobs would be blocked at this rate, if each blocked for as long as in `other`.
    fn blocked(self, other: Self) -> f64 {
        self.rate * other.block_time.as_secs_f64()
    }

    fn in_flight(self) -> f64 {
        self.blocked(self) + self.awake
    }
}
