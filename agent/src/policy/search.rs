//! The search for the fewest jobs in flight that give the full rate of completions.

use super::round::{Measure, Round};
use super::sample::{Sample, fade};
use super::tuning::{FREE_PER_CPU, HEADROOM, LONG_MEMORY, MOMENT, NOTABLE, SEVERAL, STUCK};
use std::time::Duration;

/// The fewest completions whose rate is good to one part in [`SEVERAL`].
const FEWEST: usize = (SEVERAL * SEVERAL) as usize;

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
enum Phase {
    /// The level doubles for as long as the rate changes.
    #[default]
    Climb,
    /// It stays for so many more rounds, unless the rate changes.
    Hold(u32),
    /// It halves for as long as the rate holds.
    Descend,
}

/// Where the pool stands.
#[derive(Clone, Copy, Debug)]
pub(super) struct Position {
    /// The jobs in flight.
    pub busy: usize,
    pub target: usize,
    /// Whether the CPUs are busy with work that the jobs have caused elsewhere.
    pub cpus_busy: bool,
}

impl Position {
    /// How many jobs in flight need no justification.
    pub fn free(self) -> usize {
        self.target * if self.cpus_busy { 1 } else { FREE_PER_CPU }
    }

    /// Where a descent ends. One job alone could not show an operator what the others wait for.
    fn lowest(self) -> usize {
        self.target.max(2)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Search {
    /// How many jobs to allow, once there is any evidence.
    level: Option<usize>,
    phase: Phase,
    round: Round,
    /// The rate that rounds are compared with, and how long a job took in the latest.
    rate: Option<f64>,
    job_time: Option<Duration>,
    /// How many descents have found the bottom since the rate last changed.
    descents: u32,
    /// The seconds that a round must last. An uneven rate keeps ending the hold, and each time
    /// lengthens them, until they even it out.
    caution: f64,
}

impl Search {
    pub fn level(&self) -> Option<usize> {
        self.level
    }

    pub fn job_time(&self) -> Option<Duration> {
        self.job_time
    }

    /// The least time from which anything may be concluded.
    pub fn shortest_round(&self) -> Duration {
        Duration::from_secs_f64(self.caution).clamp(MOMENT, STUCK)
    }

    pub fn age(&mut self, elapsed: Duration) {
        self.caution = fade(self.caution, elapsed, LONG_MEMORY);
    }

    /// A search that starts afresh, but is in no more of a hurry than this one.
    pub fn successor(&self) -> Self {
        Self { caution: self.caution, descents: self.descents, ..Self::default() }
    }

    /// Takes a sample throughout which the pool could have had no more jobs in flight.
    pub fn measure(&mut self, elapsed: Duration, sample: &Sample, at: Position) {
        self.round.add(elapsed, sample);
        let expected = self.rate.filter(|_| !at.cpus_busy);
        let Some(Measure { rate, awake }) =
            self.round.finish(self.shortest_round(), self.round_size(at), expected)
        else {
            return;
        };
        self.job_time = Some(Duration::from_secs_f64(at.busy as f64 / rate));
        let before = self.rate.unwrap_or(rate);
        let gain = rate / before;
        let changed = match self.rate {
            // On busy CPUs, jobs beyond the target may have been queueing already.
            None => !at.cpus_busy || at.busy <= at.target,
            // More waiters cannot lower a rate, so the jobs have changed and may need more places.
            Some(_) => gain > NOTABLE || (gain * NOTABLE < 1.0 && !at.cpus_busy),
        };
        match self.phase {
            Phase::Descend if gain * NOTABLE.sqrt() >= 1.0 && at.busy > at.lowest() => {
                self.descend(at)
            }
            // Nothing queues now, so the rate is in proportion to the jobs.
            Phase::Descend => self.settle(at.busy as f64 / gain.clamp(1.0 / HEADROOM as f64, 1.0)),
            _ if changed => self.climb(at, Some(rate)),
            Phase::Climb => {
                self.rate = Some(rate);
                self.hold(at.busy);
            }
            // While the CPUs are the bottleneck, it is for the window to say how many jobs they need.
            Phase::Hold(0) if awake < at.target as f64 => self.descend(at),
            Phase::Hold(rounds) => {
                self.rate = Some(before + (rate - before) / SEVERAL);
                self.phase = Phase::Hold(rounds.saturating_sub(1));
            }
        }
    }

    /// Nothing has completed for a while. The blocked jobs may be waiting for queued ones.
    pub fn break_silence(&mut self, at: Position) {
        self.round = Round::default();
        match self.phase {
            Phase::Descend => self.settle(at.busy as f64),
            Phase::Climb | Phase::Hold(_) => self.climb(at, None),
        }
    }

    /// How many completions make a round.
    fn round_size(&self, at: Position) -> usize {
        match self.phase {
            // Jobs that share busy CPUs end in bunches, which one round would mistake for a rate.
            _ if at.cpus_busy => HEADROOM * at.busy,
            // With no rate to compare, the level will double whatever this round shows.
            Phase::Climb if self.rate.is_none() => FEWEST,
            // CPUs idle for want of an answer, so a rough one will do.
            Phase::Climb => (at.busy / HEADROOM).max(FEWEST),
            Phase::Hold(_) | Phase::Descend => (at.busy / HEADROOM).max(HEADROOM * FEWEST),
        }
    }

    fn climb(&mut self, at: Position, rate: Option<f64>) {
        if self.phase != Phase::Climb {
            self.caution = self.shortest_round().as_secs_f64() * SEVERAL;
        }
        if std::mem::replace(&mut self.rate, rate).is_some() {
            self.descents = 0;
        }
        (self.phase, self.level) = (Phase::Climb, Some(at.free().max(HEADROOM * at.busy)));
    }

    fn descend(&mut self, at: Position) {
        (self.phase, self.level) =
            (Phase::Descend, Some(at.busy.div_ceil(HEADROOM).max(at.lowest())));
    }

    /// Leaves room above what is `needed`, so that a better rate can show.
    fn settle(&mut self, needed: f64) {
        self.descents = self.descents.saturating_add(1);
        self.hold((HEADROOM as f64 * needed).round() as usize);
    }

    /// The last step of a descent costs throughput, so the first two put the next off for longer.
    fn hold(&mut self, level: usize) {
        let rounds = (FEWEST as u32).pow(self.descents.min(2));
        (self.phase, self.level) = (Phase::Hold(rounds), Some(level));
    }
}
