//! When a job with a deadline stops being worth starting.
//!
//! That is at its deadline, unless another job of its kind has just missed its own. Only then is a job
//! that has had to wait dropped sooner, so a load that can be done in time loses nothing to a guess.

use crate::kinds::{KindId, Kinds};
use pwqr_agent::sys::clock;
use std::time::Duration;

/// However long its kind's jobs take, a job has one part in this many of its time to spare. It may be
/// a quick one.
const LEAST_SPARE: u32 = 4;
/// A wait of up to one part in this many does not excuse lateness. That covers the wait in a flood, so
/// jobs that give up at their deadlines still show that their back end is too slow.
const SHORT_WAIT: u32 = 6;

/// Times are by [`clock::now`].
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    kind: KindId,
    /// When the job could first have started, and when it must have ended.
    from: Duration,
    at: Duration,
    /// How many jobs of its kind had ended when it came.
    ended_before: u64,
}

impl Deadline {
    pub fn new(kinds: &Kinds, kind: KindId, from: Duration, at: Duration) -> Self {
        Self { kind, from, at, ended_before: kinds.permits.left(kind) }
    }

    /// The time for waiting and running together.
    fn allowed(&self) -> Duration {
        self.at.saturating_sub(self.from)
    }

    /// If the job starts now and is still in flight after this long, it is *overdue*: late, and not
    /// because of its wait in the queue.
    pub fn overdue_after(&self) -> Duration {
        let allowed = self.allowed();
        self.at.saturating_sub(clock::now()).max(allowed - allowed / SHORT_WAIT)
    }

    pub fn has_passed(&self) -> bool {
        clock::now() >= self.at
    }

    /// `None` if the job is to expire, and otherwise the next moment at which it may have to.
    pub fn next_check(&self, kinds: &Kinds) -> Option<Duration> {
        let (now, misses, allowed) =
            (clock::now(), &kinds.profile(self.kind).misses, self.allowed());
        let spare = allowed.saturating_sub(misses.typical()).max(allowed / LEAST_SPARE);
        let [halfway, last] = [spare / 2, spare].map(|wait| self.from.saturating_add(wait));
        // In a flood some jobs are lost whichever are run. If each that is run had waited until its last
        // moment, any hiccup would lose those too.
        let is_hopeless = || now >= last || (now >= halfway && self.is_in_a_flood(kinds));
        if now.max(self.from) >= self.at || (misses.has_just_missed(now) && is_hopeless()) {
            misses.add_expiry(now, allowed);
            return None;
        }
        [halfway, last, self.at].into_iter().find(|&check| now < check)
    }

    /// Whether more jobs of its kind are queued than have ended while it waited.
    fn is_in_a_flood(&self, kinds: &Kinds) -> bool {
        let counts = kinds.permits.counts(self.kind);
        counts.queued as u64 > 1 + counts.left - self.ended_before
    }

    /// Runs the job, and notes how that went.
    pub fn time<T>(&self, kinds: &Kinds, job: impl FnOnce() -> T) -> T {
        let (began, overdue_after) = (clock::now(), self.overdue_after());
        let value = job();
        let (ended, misses) = (clock::now(), &kinds.profile(self.kind).misses);
        misses.add_end(ended - began, overdue_after);
        if ended > self.at {
            misses.add_miss(ended, self.allowed());
        }
        value
    }
}
