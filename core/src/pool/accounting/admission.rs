//! The admission queue: the one line of those that wait for room in a full queue. Their jobs have not been accepted yet.
//!
//! A submitter may sleep here, or an async caller may leave its job. Whoever makes room accepts the jobs
//! whose turn it is, so none can be passed by and no other thread is needed.
//!
//! A waiter sets `is_occupied` and then looks for room itself. A worker counts a job out of the queue and then
//! reads that flag. All four are `SeqCst`, so one of the two sees the other.

use super::bound::{Bound, Ticket};
use super::timers::Pending;
use crate::SubmitError;
use crate::kinds::{FairQueue, KindId, WaiterId};
use crate::lock::{Guard, Lock, Locking};
use crate::pool::job::Timer;
use crossbeam_utils::CachePadded;
use pwqr_agent::parker::Parker;
use pwqr_agent::shim::{AtomicBool, Ordering::SeqCst, seq_cst_order};
use smallvec::SmallVec;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// A job that an async caller has left, and the timer of its timeout.
pub(crate) struct LeftJob(pub Pending, pub Option<Timer>);

/// A submitter that sleeps. Its answer is set under the lock, as it is taken out of the line.
#[derive(Default)]
struct Sleeper {
    answer: OnceLock<Result<Ticket, SubmitError>>,
    parker: Parker,
}

enum Waiter {
    Job(LeftJob),
    Thread(Arc<Sleeper>),
}

#[derive(Default)]
struct State {
    line: FairQueue<Waiter>,
    is_closed: bool,
}

pub(crate) struct AdmissionQueue {
    state: CachePadded<Lock<State>>,
    is_occupied: AtomicBool,
}

impl AdmissionQueue {
    pub fn new(locking: Locking) -> Self {
        Self {
            state: Lock::new(locking, State::default()).into(),
            is_occupied: AtomicBool::new(false),
        }
    }

    /// If so, a newcomer that may wait must get in line, and whoever has made room must call [`Self::let_in`].
    #[inline(always)]
    pub fn is_occupied(&self) -> bool {
        seq_cst_order();
        self.is_occupied.load(SeqCst)
    }

    fn unlock(&self, state: Guard<'_, State>) {
        self.is_occupied.store(!state.line.is_empty(), SeqCst);
    }

    /// Adds `wrap(job)`, or gives `job` back if the pool is shutting down. The caller must then look for room.
    pub fn leave_job<F>(
        &self,
        kind: KindId,
        job: F,
        wrap: impl FnOnce(F, WaiterId) -> LeftJob,
    ) -> Result<(), F> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(job);
        }
        state.line.join(kind, |id| Waiter::Job(wrap(job, id)));
        self.unlock(state);
        Ok(())
    }

    /// Gets in line, calls `look_for_room`, and sleeps until the job has been accepted.
    pub fn wait(
        &self,
        kind: KindId,
        timeout: Option<Duration>,
        look_for_room: impl FnOnce(),
    ) -> Result<Ticket, SubmitError> {
        let (began, me, mut state) = (Instant::now(), Arc::<Sleeper>::default(), self.state.lock());
        if state.is_closed {
            return Err(SubmitError::ShutDown);
        }
        let id = state.line.join_apart(kind, Waiter::Thread(me.clone()));
        self.unlock(state);
        look_for_room();
        loop {
            let left = timeout.map(|timeout| timeout.saturating_sub(began.elapsed()));
            match me.answer.get() {
                Some(&answer) => return answer,
                None if left != Some(Duration::ZERO) => _ = me.parker.park(left),
                None if self.remove(id).is_some() => return Err(SubmitError::TimedOut),
                None => {}
            }
        }
    }

    fn remove(&self, id: WaiterId) -> Option<Waiter> {
        let mut state = self.state.lock();
        let waiter = state.line.remove(id);
        self.unlock(state);
        waiter
    }

    /// Takes a job out, unless it has been let in.
    pub fn remove_job(&self, id: WaiterId) -> Option<LeftJob> {
        let Waiter::Job(job) = self.remove(id)? else { unreachable!("only a thread knows its id") };
        Some(job)
    }

    /// Any of the jobs that were here when it closed.
    pub fn leftover(&self) -> Option<WaiterId> {
        self.state.lock().line.next(|_| true)
    }

    /// Serves the waiters that fit, in turn. It calls `queue` under the lock, so that jobs keep their order, and
    /// whoever does not find one here finds it there.
    pub fn let_in(
        &self,
        bound: &Bound,
        accept: impl Fn(KindId) -> Result<Ticket, SubmitError>,
        mut queue: impl FnMut(LeftJob, Ticket),
    ) {
        let (mut state, mut answered) = (self.state.lock(), SmallVec::<[_; 2]>::new());
        while !state.is_closed && !state.line.is_empty() {
            let room = bound.room();
            let Some(id) = state.line.next(|kind| room.fits(kind)) else { break };
            // A submitter that may not wait can still take the room first.
            let Ok(ticket) = accept(id.kind) else { continue };
            match state.line.serve(id) {
                Waiter::Job(job) => queue(job, ticket),
                Waiter::Thread(sleeper) => {
                    sleeper.answer.get_or_init(|| Ok(ticket));
                    answered.push(sleeper);
                }
            }
        }
        self.unlock(state);
        answered.iter().for_each(|sleeper| sleeper.parker.unpark());
    }

    /// Refuses the sleepers and all newcomers. Jobs stay until they are taken out. This must come before the
    /// ledger closes, or [`Self::let_in`] would keep trying.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        let threads = state.line.iter().filter(|(_, it)| matches!(it, Waiter::Thread(_)));
        for id in Vec::from_iter(threads.map(|(id, _)| id)) {
            if let Some(Waiter::Thread(sleeper)) = state.line.remove(id) {
                sleeper.answer.get_or_init(|| Err(SubmitError::ShutDown));
                sleeper.parker.unpark();
            }
        }
        self.unlock(state);
    }

    pub fn lock_acquisitions(&self) -> u64 {
        self.state.acquisitions()
    }
}
