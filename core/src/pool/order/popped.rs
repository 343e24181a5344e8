//! A job that a worker has just taken from the queue, with all that is needed to put it back.

use super::lanes::Lane;
use crate::kinds::{KindId, Permit};
use crate::pool::job::Entry;

/// Where a job was.
#[derive(Clone, Copy, Default)]
pub(crate) struct Origin {
    /// If it was in one.
    pub(super) lane: Option<Lane>,
    /// Whether it was in its kind's own line.
    pub(super) is_own_line: bool,
}

#[must_use]
pub(crate) struct Popped<'a> {
    pub(super) entry: Entry,
    pub(super) origin: Origin,
    /// One that was taken for it before it was popped.
    pub(super) permit: Option<Permit<'a>>,
}

impl Popped<'_> {
    /// From an inbox or a worker's own queue.
    #[inline(always)]
    pub(super) fn new(entry: Entry) -> Self {
        Self { entry, origin: Origin::default(), permit: None }
    }

    pub(super) fn from_lane((entry, lane): (Entry, Lane)) -> Self {
        Self { origin: Origin { lane: Some(lane), is_own_line: false }, ..Self::new(entry) }
    }

    #[inline(always)]
    pub fn kind(&self) -> KindId {
        self.entry.receipt.kind()
    }

    #[inline(always)]
    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// For a job that will not run now.
    #[inline(always)]
    pub fn without_permit(self) -> Entry {
        self.permit.into_iter().for_each(Permit::give_back);
        self.entry
    }
}
