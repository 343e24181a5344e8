//! Waiting for jobs to end: for all of them, or in a *flush* for those that were accepted so far.
//!
//! A waiter sets its [`Event`] bit and then reads the ledger; a worker writes the ledger and then
//! reads the bits. All four are `SeqCst`, so one of the two sees the other. The waiter holds the
//! lock from its write until it sleeps, and the worker takes the lock to notify.

use super::bound::Ticket;
use crate::SubmitError;
use crate::ledger::{Ledger, Outcome, Taken};
use crate::lock::{Guard, Lock, Locking};
use crate::pool::job::FlushId;
use crossbeam_utils::CachePadded;
use pwqr_agent::shim::Ordering::{Relaxed, SeqCst};
use pwqr_agent::shim::{AtomicBool, AtomicU32, seq_cst_order};
use std::sync::Arc;

/// What a waiter wants to hear of; a bit in [`Waits::listeners`].
#[derive(Clone, Copy)]
enum Event {
    Finished = 1,
    RanDry = 1 << 1,
}

struct Flush {
    id: FlushId,
    /// Unfinished jobs that were accepted after it began.
    later: u64,
}

#[derive(Default)]
struct State {
    flushes: Vec<Flush>,
    last_flush: FlushId,
    /// How often the pool has been seen idle. A waiter may run only after it is busy again.
    idle_sightings: u64,
}

pub(crate) struct Waits {
    ledger: Arc<Ledger>,
    listeners: AtomicU32,
    /// While set, every job is accepted under the lock and gets a [`FlushId`].
    flushing: AtomicBool,
    state: CachePadded<Lock<State>>,
}

impl Waits {
    pub fn new(ledger: Arc<Ledger>, locking: Locking) -> Self {
        let state = Lock::new(locking, State::default()).into();
        Self { ledger, listeners: AtomicU32::new(0), flushing: AtomicBool::new(false), state }
    }

    /// Has `accept` accept a job, in such a way that no flush which has begun waits for it.
    #[inline(always)]
    pub fn accept(
        &self,
        accept: impl FnOnce() -> Result<Ticket, SubmitError>,
    ) -> Result<Ticket, SubmitError> {
        // A submitter that misses `flushing` is concurrent with the flush, which may wait for it.
        if self.flushing.load(Relaxed) { self.accept_during_flush(accept) } else { accept() }
    }

    #[cold]
    fn accept_during_flush(
        &self,
        accept: impl FnOnce() -> Result<Ticket, SubmitError>,
    ) -> Result<Ticket, SubmitError> {
        let mut state = self.state.lock();
        let ticket = accept()?;
        state.flushes.iter_mut().for_each(|flush| flush.later += 1);
        let newest = state.flushes.last().map(|flush| flush.id);
        Ok(Ticket { receipt: ticket.receipt.after_flush(newest), ..ticket })
    }

    /// A job has ended, and its closure is gone.
    #[inline(always)]
    pub fn finish(&self, job: Taken, outcome: Outcome, after: Option<FlushId>) {
        match after {
            None => {
                self.ledger.finish(job, outcome);
                self.announce(Event::Finished);
            }
            Some(after) => self.finish_during_flush(job, outcome, after),
        }
    }

    #[cold]
    fn finish_during_flush(&self, job: Taken, outcome: Outcome, after: FlushId) {
        let mut state = self.state.lock();
        self.ledger.finish(job, outcome);
        let began_before = state.flushes.iter_mut().filter(|flush| !flush.id.is_after(after));
        began_before.for_each(|flush| flush.later -= 1);
        // Only a flush that began after this job was accepted is waiting for it.
        if state.flushes.last().is_some_and(|flush| flush.id.is_after(after)) {
            self.state.notify_all();
        }
    }

    /// A thread that has finished jobs is not going on to another.
    pub fn ran_dry(&self) {
        self.announce(Event::RanDry);
    }

    #[inline]
    fn announce(&self, event: Event) {
        seq_cst_order(); // The worker's fence.
        if self.listeners.load(SeqCst) & event as u32 != 0 {
            self.wake_listeners();
        }
    }

    #[cold]
    fn wake_listeners(&self) {
        let mut state = self.state.lock();
        state.idle_sightings += u64::from(self.ledger.unfinished() == 0);
        self.listeners.store(0, SeqCst);
        self.state.notify_all();
    }

    fn wait<'a>(
        &self,
        mut state: Guard<'a, State>,
        event: Event,
        done: impl Fn(&State) -> bool,
    ) -> Guard<'a, State> {
        while !done(&state) {
            self.listeners.fetch_or(event as u32, SeqCst);
            seq_cst_order(); // The waiter's fence.
            if done(&state) {
                break;
            }
            state = state.wait();
        }
        state
    }

    /// Waits for a moment with no job left. Such a moment releases all who were waiting for one.
    pub fn wait_idle(&self) {
        let state = self.state.lock();
        let before = state.idle_sightings;
        let mut state = self.wait(state, Event::RanDry, |state| {
            state.idle_sightings != before || self.ledger.unfinished() == 0
        });
        if state.idle_sightings == before {
            // The worker has yet to announce it, and by then the caller may have submitted more.
            state.idle_sightings += 1;
            self.state.notify_all();
        }
    }

    /// Waits for the jobs accepted so far, and for no later one.
    pub fn flush(&self) {
        let mut state = self.state.lock();
        if self.ledger.unfinished() == 0 {
            return;
        }
        let id = state.last_flush.advance();
        state.flushes.push(Flush { id, later: 0 });
        self.flushing.store(true, Relaxed);
        let position = |state: &State| {
            state.flushes.iter().position(|flush| flush.id == id).expect("pushed above")
        };
        let mut state = self.wait(state, Event::Finished, |state| {
            self.ledger.unfinished() == state.flushes[position(state)].later
        });
        let index = position(&state);
        state.flushes.remove(index);
        self.flushing.store(!state.flushes.is_empty(), Relaxed);
    }

    #[cfg(all(test, pwqr_loom))]
    pub fn is_awaited(&self) -> bool {
        self.listeners.load(SeqCst) != 0
    }

    pub fn lock_acquisitions(&self) -> u64 {
        self.state.acquisitions()
    }
}
