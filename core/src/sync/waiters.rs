//! Which of a condition variable's waiters have been notified.
//!
//! The kernel does not always say: a waiter that it has moved to the mutex, and whose time runs out
//! there, hears only of the timeout. So each notification leaves a permit, which a waiter claims.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

#[derive(Clone, Copy)]
struct Counts {
    waiters: u32,
    /// At most one for each waiter.
    permits: u32,
}

#[derive(Debug, Default)]
pub(super) struct Waiters(AtomicU64);

impl Waiters {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Returns whether there was a change.
    fn update(&self, change: impl Fn(Counts) -> Option<Counts>) -> bool {
        let unpack = |word: u64| Counts { waiters: (word >> 32) as u32, permits: word as u32 };
        let pack = |Counts { waiters, permits }| {
            u64::from(waiters) << 32 | u64::from(permits.min(waiters))
        };
        self.0.fetch_update(SeqCst, SeqCst, |word| change(unpack(word)).map(pack)).is_ok()
    }

    pub fn is_empty(&self) -> bool {
        self.0.load(SeqCst) == 0
    }

    pub fn enter(&self) {
        self.update(|now| Some(Counts { waiters: now.waiters + 1, ..now }));
    }

    /// Returns whether anybody is waiting.
    pub fn permit(&self, count: u32) -> bool {
        let add = |now: Counts| Counts { permits: now.permits.saturating_add(count), ..now };
        self.update(|now| (now.waiters > 0).then(|| add(now)))
    }

    /// Leaves with a permit, if there is one.
    pub fn claim(&self) -> bool {
        let claim = |Counts { waiters, permits }| {
            Some(Counts { waiters: waiters - 1, permits: permits.checked_sub(1)? })
        };
        self.update(claim)
    }

    /// Leaves without.
    pub fn leave(&self) {
        self.update(|now| Some(Counts { waiters: now.waiters - 1, ..now }));
    }
}
