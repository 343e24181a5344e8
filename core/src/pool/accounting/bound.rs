//! Sharing `max-queued` among kinds, so that one whose back end is slow cannot fill the queue.
//!
//! A kind whose jobs are waiting for its limit may queue at most [`SHARE`] jobs for each place that
//! remains free, as a network switch shares its buffer. One such kind leaves a fifth of the queue to
//! the others. A flood can fill the queue before its kind has any limit, so held jobs beyond that
//! share do not count against other kinds. The queue may then exceed the bound by a fifth.

use crate::kinds::{KindId, Kinds};

const SHARE: u64 = 4;

/// The queue's length, and the bound on it.
#[derive(Clone, Copy)]
pub(crate) struct Depth {
    pub queued: u64,
    pub max: u64,
}

impl Depth {
    /// The most jobs that one kind may have waiting for its limit.
    fn share(self) -> u64 {
        self.max - self.max.div_ceil(SHARE + 1)
    }

    /// How many more jobs fit, whatever their kinds.
    pub fn sure_room(self) -> u64 {
        self.share().saturating_sub(self.queued)
    }

    pub fn has_room_for(self, kind: KindId, kinds: &Kinds) -> bool {
        if self.sure_room() > 0 {
            return true;
        }
        let (own, free) = (kinds.permits.counts(kind), self.max.saturating_sub(self.queued));
        if own.held() > 0 {
            return free > 0 && (own.queued as u64) < SHARE * free;
        }
        let excused = (kinds.held() as u64).min(self.max).saturating_sub(self.share());
        self.queued.saturating_sub(excused) < self.max
    }
}
