//! Telling whether a back end is full, from what twice the callers do to their wait.

use super::round::{Round, Seen};
use super::tally::Tally;
use crate::policy::reason::{Comparison, Measurement};

/// The back end is full if the wait grows by this factor when the callers double. A full queue gives 2.
const QUEUEING: f64 = 1.45;
/// A round with this many times the callers of the last is as good as a doubling.
const DOUBLED: f64 = 1.7;
/// Ages are known only roughly, and lag while callers are being added, so they get this much allowance.
const LAG: f64 = 1.2;

/// What a round has shown.
#[derive(Clone, Copy, Debug)]
pub(super) enum Verdict {
    /// There was nothing to compare it with, or no job was waiting.
    Baseline(Tally),
    /// It had too few more callers than the last to tell. That one stays the baseline.
    Undecided(Tally),
    /// Twice the callers did not wait longer.
    Room(Doubling),
    /// They did.
    Full(Doubling),
}

/// A round, and the one before.
#[derive(Clone, Copy, Debug)]
pub(super) struct Doubling {
    pub fewer: Tally,
    pub more: Tally,
}

impl Doubling {
    /// As an operator would want to hear of it.
    pub fn comparison(self, has_gained: bool, kinds: usize) -> Comparison {
        let measure =
            |it: Tally| Measurement { callers: it.blocked().round() as usize, rate: it.rate() };
        Comparison { more: measure(self.more), fewer: measure(self.fewer), has_gained, kinds }
    }

    /// The factor by which the wait has grown. The mean wait also grows if a larger share of the jobs
    /// block, but only a queue makes those that do block older.
    fn growth(self) -> f64 {
        let Self { fewer, more } = self;
        (more.wait() / fewer.wait()).min(LAG * more.turnover() / fewer.turnover())
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Climb {
    round: Round,
    /// The round to compare with.
    baseline: Option<Tally>,
}

impl Climb {
    pub fn has_baseline(&self) -> bool {
        self.baseline.is_some()
    }

    /// Throws the present round away.
    pub fn restart(&mut self, round: Round) {
        self.round = round;
    }

    /// Takes a sample. After a verdict with a new baseline, the callers may double.
    pub fn observe(&mut self, seen: &Seen) -> Option<Verdict> {
        self.round.add(seen);
        let (more, had_queue) = (self.round.tally(), self.round.had_queue());
        let doubling = self.baseline.map(|fewer| Doubling { fewer, more });
        // A round that looks better than the last must not end sooner, since it will be the next baseline.
        let growth = doubling.map_or(1.0, Doubling::growth).max(1.0);
        if !self.round.is_over(seen, growth / QUEUEING) {
            return None;
        }
        self.round = Round::default();
        let verdict = match doubling.filter(|_| had_queue) {
            None => Verdict::Baseline(more),
            Some(doubling) if growth > QUEUEING => return Some(Verdict::Full(doubling)),
            // The baseline stays, or a queue could build up a little at a time.
            Some(Doubling { fewer, .. }) if more.blocked() < DOUBLED * fewer.blocked() => {
                return Some(Verdict::Undecided(fewer));
            }
            Some(doubling) => Verdict::Room(doubling),
        };
        self.baseline = Some(more).filter(|round| round.blocked() >= 1.0);
        Some(verdict)
    }
}
