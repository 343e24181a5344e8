//! The admission queue: the one line of those that wait for room in a full queue. Their jobs have not been accepted yet.
//!
//! A submitter may sleep here, or an async caller may leave its job. Whoever makes room queues the jobs whose turn
//! it is, up to the first sleeper, which it wakes. That one takes its room and then does the same. So a job costs
//! at most one wake-up, however many wait.
//!
//! A waiter sets `wants_room` and then looks for room itself. A worker counts a job out of the queue and then
//! reads that flag. All four are `SeqCst`, so one of the two sees the other.

use super::bound::{Bound, Ticket};
use super::timers::Pending;
use crate::SubmitError;
use crate::kinds::{FairQueue, KindId, WaiterId};
use crate::lock::{Guard, Lock, Locking};
use crate::pool::job::Timer;
use crossbeam_utils::CachePadded;
use pwqr_agent::parker::Parker;
use pwqr_agent::shim::Ordering::{Acquire, Release, SeqCst};
use pwqr_agent::shim::{AtomicBool, seq_cst_order};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A job that an async caller has left, and the timer of its timeout.
pub(crate) struct LeftJob(pub Pending, pub Option<Timer>);

enum Waiter {
    Job(LeftJob),
    Sleeper(Arc<Parker>),
}

impl Waiter {
    fn parker(&self) -> Option<&Arc<Parker>> {
        if let Self::Sleeper(parker) = self { Some(parker) } else { None }
    }

    fn into_job(self) -> Option<LeftJob> {
        if let Self::Job(job) = self { Some(job) } else { None }
    }
}

#[derive(Default)]
struct State {
    line: FairQueue<Waiter>,
    /// The sleeper that has been woken, and has yet to take its turn.
    called: Option<WaiterId>,
    is_closed: bool,
}

pub(crate) struct AdmissionQueue {
    state: CachePadded<Lock<State>>,
    is_occupied: AtomicBool,
    /// The same, unless a sleeper has been called, which will look for the others too.
    wants_room: AtomicBool,
}

impl AdmissionQueue {
    pub fn new(locking: Locking) -> Self {
        let state = Lock::new(locking, State::default()).into();
        Self { state, is_occupied: AtomicBool::new(false), wants_room: AtomicBool::new(false) }
    }

    /// If not, all the jobs that were left here are in the queue. The load pairs with the store in `unlock`.
    #[inline(always)]
    pub fn is_occupied(&self) -> bool {
        self.is_occupied.load(Acquire)
    }

    /// If so, whoever has made room must call [`Self::let_in`].
    #[inline(always)]
    pub fn wants_room(&self) -> bool {
        seq_cst_order(); // The worker's fence.
        self.wants_room.load(SeqCst)
    }

    fn unlock(&self, state: Guard<'_, State>) {
        self.is_occupied.store(!state.line.is_empty(), Release);
        self.wants_room.store(!state.line.is_empty() && state.called.is_none(), SeqCst);
        seq_cst_order(); // The waiter's fence.
    }

    /// Whether a newcomer may have room without getting in line. While there is plenty it need not wait for sleepers to
    /// wake, or their convoy would never end. An async one keeps to the order of its kind.
    #[cold]
    pub fn may_pass(&self, bound: &Bound, kind: KindId, is_async: bool) -> bool {
        let (state, mut room) = (self.state.lock(), bound.room());
        !(is_async && state.line.of(kind).next().is_some())
            && room.fits(kind)
            && (room.for_any_kind() > 0 || state.line.next(|kind| room.fits(kind)).is_none())
    }

    /// Adds `wrap(job)`, or gives `job` back if the pool is shutting down. The caller must then call [`Self::let_in`].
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

    /// Sleeps in line until `accept` has accepted the job in its turn. `let_in` must call [`Self::let_in`].
    pub fn wait(
        &self,
        kind: KindId,
        timeout: Option<Duration>,
        accept: impl Fn(KindId) -> Result<Ticket, SubmitError>,
        let_in: impl Fn(),
    ) -> Result<Ticket, SubmitError> {
        let (began, parker, mut state) =
            (Instant::now(), Arc::<Parker>::default(), self.state.lock());
        if state.is_closed {
            return Err(SubmitError::ShutDown);
        }
        let id = state.line.join_apart(kind, Waiter::Sleeper(parker.clone()));
        self.unlock(state);
        loop {
            let left = timeout.map(|timeout| timeout.saturating_sub(began.elapsed()));
            let_in();
            parker.park(left);
            let mut state = self.state.lock();
            if state.is_closed {
                return Err(SubmitError::ShutDown);
            }
            // A submitter that may not wait can have taken the room since the call.
            let answer = match state.called.take_if(|called| *called == id).map(|_| accept(kind)) {
                Some(Ok(ticket)) => Some(Ok(ticket)),
                _ => (left == Some(Duration::ZERO)).then_some(Err(SubmitError::TimedOut)),
            };
            if answer.is_some() {
                state.line.serve(id);
            }
            self.unlock(state);
            if let Some(answer) = answer {
                let_in(); // For the next.
                return answer;
            }
        }
    }

    /// Takes a job out, unless it has been let in.
    pub fn remove_job(&self, id: WaiterId) -> Option<LeftJob> {
        let mut state = self.state.lock();
        let waiter = state.line.remove(id);
        self.unlock(state);
        waiter?.into_job()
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
        let (mut state, mut sleeper) = (self.state.lock(), None);
        while state.called.is_none() && !state.is_closed && !state.line.is_empty() {
            let mut room = bound.room();
            let Some(id) = state.line.next(|kind| room.fits(kind)) else { break };
            sleeper = state.line.get(id).parker().cloned();
            if sleeper.is_some() {
                state.called = Some(id);
            } else if let Ok(ticket) = accept(id.kind) {
                state.line.serve(id).into_job().into_iter().for_each(|job| queue(job, ticket));
            }
        }
        self.unlock(state);
        sleeper.inspect(|parker| parker.unpark());
    }

    /// Refuses the sleepers and all newcomers. Jobs stay until they are taken out. This must come before the
    /// ledger closes, or [`Self::let_in`] would keep trying.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        let sleepers = state.line.iter().filter_map(|(id, it)| Some((id, it.parker()?.clone())));
        for (id, parker) in Vec::from_iter(sleepers) {
            state.line.remove(id);
            parker.unpark();
        }
        self.unlock(state);
    }

    pub fn lock_acquisitions(&self) -> u64 {
        self.state.acquisitions()
    }
}
