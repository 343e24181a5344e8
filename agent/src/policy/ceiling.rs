//! The ceiling, for when blocked jobs queue for something that more threads cannot speed up.

use super::elsewhere::{Cpus, Elsewhere};
use super::rounds::Rounds;
use super::sample::{Limits, Sample, fade};
use super::silence::Silence;
use super::tuning::{FREE_PER_CPU, HEADROOM, SEVERAL, STUCK, STUCK_ELSEWHERE};
use super::window::Wanted;
use std::time::Duration;

/// What is learnt while a queue stands, and forgotten when the pool catches up.
#[derive(Clone, Debug, Default)]
pub(super) struct Ceiling {
    rounds: Rounds,
    silence: Silence,
    /// Room above what was in flight when the pool last kept up, and the most that it lately had.
    presumed: usize,
    usual: f64,
    /// Room above what completions, or the lack of any, have shown to be needed.
    proven: usize,
    /// Silence has raised the ceiling although the CPUs were busy.
    probed: bool,
    /// The jobs in flight at the last sample, if the window had room for more.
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
        let (busy, cpus_busy) = (sample.census.busy(), cpus == Cpus::Busy);
        let floor = limits.target * if cpus_busy { 1 } else { FREE_PER_CPU };
        let room = wanted.window.saturating_sub(sample.census.in_window());
        // A load that comes in phases should not have to prove its need in each.
        self.usual = fade(self.usual, elapsed, STUCK.mul_f64(SEVERAL));
        let keeps_up = sample.ran_dry || sample.queued <= busy;
        // While the pool grows, the jobs that hardly block run ahead and flatter it.
        let is_level = std::mem::replace(&mut self.held, (room > 0).then_some(busy)) == Some(busy);
        if (keeps_up || !wanted.starved) && !cpus_busy {
            let (presumed, usual) = (busy + room.max(busy), self.usual.max(busy as f64));
            *self = Self { presumed, usual, ..Self::default() };
        } else if (is_level || cpus_busy)
            && let Some(needed) =
                self.rounds.update(elapsed, sample, limits.target, floor, cpus_busy)
        {
            (self.proven, self.presumed) = (needed, 0);
        }
        if cpus_busy && self.proven >= FREE_PER_CPU * limits.target {
            elsewhere.presume_unrelated(); // More threads have helped, again and again.
        }
        let presumed = if cpus_busy { 0 } else { self.presumed.max(self.usual as usize) };
        let ceiling = floor.max(self.proven).max(presumed);

        // The blocked jobs may be waiting for queued ones.
        let silence = self.silence.update(elapsed, sample, busy >= ceiling);
        let patience = match (cpus_busy, self.probed && elsewhere.followed_growth()) {
            (false, _) => self.silence.patience(self.rounds.block_time()),
            (true, false) => STUCK,
            (true, true) => STUCK_ELSEWHERE,
        };
        if silence >= patience {
            self.proven = HEADROOM * busy;
            self.silence.restart();
            if cpus_busy {
                // If the added jobs add runnable threads, the CPUs will still be seen as theirs.
                elsewhere.presume_unrelated();
                self.probed = true;
            } else {
                self.rounds.restart();
            }
        }
        let wait_and_see = (cpus == Cpus::Suspect).then_some(busy.max(limits.target));
        ceiling.min(wait_and_see.unwrap_or(usize::MAX)).max(self.proven)
    }
}
