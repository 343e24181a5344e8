//! A worker's own queue, and what else it remembers from one pop to the next.

use super::popped::Origin;
use super::turns::Turns;
use crate::kinds::KindId;
use crate::pool::job::Entry;
use crossbeam_deque::{Steal, Stealer, Worker};
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

pub(crate) struct Local {
    pub(super) jobs: Worker<Entry>,
    pub(super) stealer: Arc<Stealer<Entry>>,
    /// Whether other workers can find `stealer`, as they can whenever `jobs` is not empty.
    pub(super) listed: Cell<bool>,
    /// Whether this worker has done something that may have hidden a job from the others.
    pub(super) moved: Cell<bool>,
    pub(super) turns: RefCell<Turns>,
    pub(super) steals: Cell<usize>,
    /// The index of the kind whose turn is next.
    pub(super) next_kind: Cell<usize>,
    /// How many collisions there were at the shared queue, and in which tick.
    pub(super) collisions: Cell<(u32, Duration)>,
}

impl Local {
    pub fn new() -> Self {
        let jobs = Worker::new_lifo();
        Self {
            stealer: Arc::new(jobs.stealer()),
            jobs,
            listed: Cell::new(false),
            moved: Cell::new(false),
            turns: RefCell::default(),
            steals: Cell::new(0),
            next_kind: Cell::new(0),
            collisions: Cell::default(),
        }
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Whether it has moved a job since the last call, so that its worker must act as that job's submitter.
    #[inline(always)]
    pub fn take_moved(&self) -> bool {
        self.moved.take()
    }

    pub fn restart_turns(&self, tick: Duration) {
        self.turns.replace(Turns::after_waking(tick));
    }

    /// A job that was popped has not run after all, and must not use up its kind's turn.
    pub fn keep_turn(&self, kind: KindId, origin: Origin) {
        if origin.is_own_line {
            self.next_kind.set(kind.index());
        }
    }

    #[inline(always)]
    pub(super) fn pop(&self) -> Option<Entry> {
        match self.listed.get() {
            false => None,
            true if self.turns.borrow().wants_newest(self.jobs.len()) => self.jobs.pop(),
            true => persist(|| self.stealer.steal()),
        }
    }

    /// Takes off the newest entries for as long as they are stale, as they are when a job has
    /// joined its children. Returns whether a live one was out of the queue for a moment.
    #[inline]
    pub fn trim(&self) -> bool {
        while let Some(entry) = self.jobs.pop() {
            if !entry.is_stale() {
                self.jobs.push(entry);
                return true;
            }
            entry.discard();
        }
        false
    }
}

/// Tries again for as long as `steal` collides with another thread.
#[inline]
pub(crate) fn persist(mut steal: impl FnMut() -> Steal<Entry>) -> Option<Entry> {
    loop {
        match steal() {
            Steal::Success(entry) => return Some(entry),
            Steal::Empty => return None,
            Steal::Retry => {}
        }
    }
}
