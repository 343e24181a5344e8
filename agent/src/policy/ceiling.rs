//! The ceiling, for when blocked jobs queue for something that more threads cannot speed up.

use super::elsewhere::{Cpus, Elsewhere};
use super::sample::{Limits, Sample, fade};
use super::search::{Position, Search};
use super::silence::Silence;
use super::tuning::{FREE_PER_CPU, LONG_MEMORY, STUCK, STUCK_ELSEWHERE};
use super::window::Wanted;
use std::time::Duration;

/// What is learnt while a queue stands, and forgotten when the pool catches up.
#[derive(Clone, Debug, Default)]
pub(super) struct Ceiling {
    search: Search,
    silence: Silence,
    /// Room above what was in flight when the pool last did well, and the most that it lately had.
    presumed: usize,
    usual: f64,
    /// Silence has raised the ceiling although the CPUs were busy.
    probed: bool,
    /// The jobs in flight at the last sample, unless it was the window that limited them.
    held: Option<usize>,
}

impl Ceiling {
    pub fn update(
        &mut self,
        elapsed: Duration,
        sample: &Sample,
        limits: &Limits,
        wanted: &Wanted,
        cpus: Cpus,
        elsewhere: &mut Elsewhere,
    ) -> usize {
        let (busy, target, cpus_busy) = (sample.census.busy(), limits.target, cpus == Cpus::Busy);
        let at = Position { busy, target, cpus_busy };
        self.learn(elapsed, sample, wanted, at);
        if cpus_busy && self.search.level() >= Some(FREE_PER_CPU * target) {
            elsewhere.presume_unrelated(); // More threads have helped, again and again.
        }

        let patience = match (cpus_busy, self.probed && elsewhere.followed_growth()) {
            (false, _) => self.silence.patience(&self.search),
            (true, false) => STUCK,
            (true, true) => STUCK_ELSEWHERE,
        };
        if self.silence.update(elapsed, sample, busy >= self.height(at)) >= patience {
            self.search.break_silence(at);
            self.silence.restart();
            if cpus_busy {
                // If the added jobs add runnable threads, the CPUs will still be seen as theirs.
                elsewhere.presume_unrelated();
                self.probed = true;
            }
        }
        match cpus == Cpus::Suspect && self.search.level().is_none() {
            true => self.height(at).min(busy.max(target)), // Wait and see.
            false => self.height(at),
        }
    }

    fn learn(&mut self, elapsed: Duration, sample: &Sample, wanted: &Wanted, at: Position) {
        // A load that comes in phases should not have to prove its need in each.
        self.usual = fade(self.usual, elapsed, LONG_MEMORY);
        self.search.age(elapsed);

        let room = wanted.window.saturating_sub(sample.census.in_window());
        let binds = self.search.level().is_some_and(|level| at.busy >= level);
        // While the pool grows, the jobs that hardly block run ahead and flatter it.
        let held = (room > 0 || binds).then_some(at.busy);
        let is_level = std::mem::replace(&mut self.held, held) == Some(at.busy);
        if !at.cpus_busy && (sample.keeps_up() || !(wanted.starved || binds)) {
            *self = Self {
                search: if sample.keeps_up() { Search::default() } else { self.search.successor() },
                presumed: at.busy + room.max(at.busy),
                usual: self.usual.max(at.busy as f64),
                ..Self::default()
            };
        } else if (is_level || at.cpus_busy) && at.busy <= self.height(at) {
            self.search.measure(elapsed, sample, at);
        }
    }

    fn height(&self, at: Position) -> usize {
        match self.search.level() {
            Some(level) => level.max(at.target),
            None if at.cpus_busy => at.free(),
            None => at.free().max(self.presumed).max(self.usual as usize),
        }
    }
}
