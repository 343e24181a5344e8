//! Whether a job with a deadline can still end in time.

use crate::kinds::{KindId, Kinds, Limit};
use pwqr_agent::lock;
use pwqr_agent::sys::clock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// A job may spend this share of its spare time in waiting. A long wait shows a busy machine, where the
/// answer will also be slow to reach whoever wants it.
const PATIENCE: f64 = 0.9;
/// Under overload there are more jobs than can be done anyway, so those that are done may as well be
/// well in time. Otherwise each would end just before its deadline, and any hiccup would waste them all.
const OVERLOAD_PATIENCE: f64 = 0.5;

/// Times are by [`clock::now`].
pub(crate) struct Deadline {
    pub kind: KindId,
    /// When the job could first have started, and when it must have ended.
    from: Duration,
    at: Duration,
    /// It has been chosen to test its kind's estimate, which therefore does not apply to it.
    is_test: AtomicBool,
}

impl Deadline {
    pub fn new(kind: KindId, from: Duration, at: Duration) -> Self {
        Self { kind, from, at, is_test: false.into() }
    }

    /// The time for waiting and running together.
    pub fn allowed(&self) -> Duration {
        self.at.saturating_sub(self.from)
    }

    pub fn has_passed(&self) -> bool {
        clock::now() >= self.at
    }

    /// `None` if it is too late to start the job, and otherwise the moment from which it may be.
    pub fn last_start(&self, kinds: &Kinds) -> Option<Duration> {
        let (now, mut recent) = (clock::now(), lock(kinds.recent(self.kind)));
        // The limit has been cut, perhaps because the jobs in flight were slowing each other down.
        let is_far_above = |limit: Limit| kinds.places.in_flight(self.kind) * 2 / 3 > limit.jobs();
        if kinds.places.limit(self.kind).is_some_and(is_far_above) {
            recent.start_afresh(now);
        }
        let allowed = self.allowed();
        let needed = recent.needed(allowed).filter(|_| !recent.has_hung(now, allowed));
        let last = needed.and_then(|needed| {
            let after = |share| self.from.saturating_add((allowed - needed).mul_f64(share));
            match after(OVERLOAD_PATIENCE) {
                first if now < first => Some(first),
                // Only the later half of its wait counts, or a single burst would pass for a flood.
                _ if recent.is_overloaded(now, (now - self.from) / 2) => None,
                _ => Some(after(PATIENCE)).filter(|&last| now < last),
            }
        });
        let as_test = || {
            let is_test = self.is_test.load(Relaxed) || recent.wants_test(now);
            self.is_test.store(is_test, Relaxed);
            is_test.then_some(self.at)
        };
        let last = (now.max(self.from) < self.at).then(|| last.or_else(as_test)).flatten();
        if last.is_none() {
            kinds.misses(self.kind).add_expiry();
        }
        last
    }
}
