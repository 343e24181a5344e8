//! The way in: checking the flags, getting a ticket, queueing the job and calling for a worker.

use crate::backoff::poll_for;
use crate::kinds::{Allocation, KindId, Name};
use crate::pool::books::{Need, Ticket};
use crate::pool::engine::Engine;
use crate::pool::job::{Admission, Closure, Dispatch, Entry, Job};
use crate::pool::threads::{Worker, worker};
use crate::settings::Mode;
use crate::{Rejected, SubmitError};
use pwqr_agent::sys::sched::Cpu;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

impl Engine {
    /// Submits `wrap(job)`, or hands `job` back untouched.
    #[inline(always)]
    #[track_caller]
    pub fn submit<F>(
        &self,
        how: Dispatch,
        job: F,
        wrap: impl FnOnce(F, Admission, KindId) -> Job,
    ) -> Result<(), Rejected<F>> {
        let (how, cpu) = (how.or_named_after::<F>(), Cpu::current());
        let refuse = |error, job| {
            self.backlog.failures.rejected.fetch_add(1, Relaxed);
            Rejected { error, job }
        };
        let kind = match self.check(&how).and_then(|()| self.claim_kind(&how, cpu)) {
            Ok(kind) => kind,
            Err(error) => return Err(refuse(error, job)),
        };
        let wrap = |job, admission| wrap(job, admission, kind);
        let accepted = match how.delay.is_zero() {
            true => self.enqueue(&how, kind, cpu, job, wrap),
            false => self.delay((how.delay, how.position()), kind, job, wrap),
        };
        accepted.map_err(|(error, job)| {
            self.backlog.kinds.places.release(kind);
            refuse(error, job)
        })
    }

    #[inline(always)]
    fn claim_kind(&self, how: &Dispatch, cpu: Cpu) -> Result<KindId, SubmitError> {
        // No combinators, which are not inlined here, so that the name would be hashed at run time.
        let Some(name) = &how.name else { unreachable!("it has been named") };
        match self.backlog.kinds.claim(name, cpu) {
            Some(kind) => Ok(kind),
            None => self.add_kind(*how, *name),
        }
    }

    /// If no id is free, the caller waits for one as it would for room in the queue.
    #[cold]
    fn add_kind(&self, how: Dispatch, name: Name) -> Result<KindId, SubmitError> {
        let allocation = if how.no_alloc { Allocation::Forbidden } else { Allocation::Allowed };
        let add = || self.service.add_kind(&self.backlog.kinds, &name, allocation);
        let mut kind = add();
        let may_wait = !(how.no_alloc || how.no_queue || how.unbounded || how.uses_lobby);
        if kind.is_none() && may_wait && !self.threads.includes_caller() {
            let patience = how.patience.into_iter().chain(how.deadline).min();
            let is_over = || {
                kind = add();
                kind.is_some() || self.backlog.counters.is_closed()
            };
            crate::blocking(|| poll_for(patience.unwrap_or(Duration::MAX), is_over));
        }
        kind.ok_or(match () {
            () if self.backlog.counters.is_closed() => SubmitError::ShutDown,
            () if how.no_alloc => SubmitError::NoEntry,
            () => SubmitError::TooManyKinds,
        })
    }

    /// Refuses what could not be accepted however much room there were.
    #[inline(always)]
    fn check(&self, how: &Dispatch) -> Result<(), SubmitError> {
        let dynamic = self.mode == Mode::Dynamic;
        let unsupported = match () {
            () if self.is_inherited() => return Err(SubmitError::Inherited),
            () if how.no_alloc && dynamic => "a dynamic pool cannot dispatch with no_alloc",
            () if how.no_queue && !dynamic => "only a dynamic pool can dispatch with no_queue",
            () if (how.no_alloc || how.no_queue) && !how.delay.is_zero() => {
                "a delayed job cannot be dispatched with no_alloc or no_queue"
            }
            () => return Ok(()),
        };
        Err(SubmitError::Unsupported(unsupported))
    }

    #[inline(always)]
    fn enqueue<F>(
        &self,
        how: &Dispatch,
        kind: KindId,
        cpu: Cpu,
        job: F,
        wrap: impl FnOnce(F, Admission) -> Job,
    ) -> Result<(), (SubmitError, F)> {
        let worker = worker::current(self);
        let worker = worker.as_deref();
        if worker.is_none() && self.threads.includes_caller() {
            worker::vacate_if_leaving();
        }
        // Holding the lanes from the check to the push keeps the free entry free.
        let lanes = how.no_alloc.then(|| self.backlog.queue.common.lanes.lock());
        let no_entry = lanes.as_ref().is_some_and(|lanes| {
            !Closure::fits::<F>() || !lanes.has_free_entry(how.position().priority.into())
        });
        let ticket = match self.admit(how, kind, no_entry, worker) {
            Ok(ticket) => ticket,
            Err(SubmitError::Full) if how.uses_lobby => {
                return self.wait_in_lobby(how, kind, job, wrap);
            }
            Err(error) => return Err((error, job)),
        };
        let receipt = self.backlog.receipt(&ticket, kind, cpu).at_front(how.front);
        let entry = Entry::new(wrap(job, Admission::Queued(receipt)), receipt);
        let mut position = how.position();
        let mut local = worker.map(|worker| &worker.local);
        if how.front && worker.is_some_and(Worker::is_monopolised) {
            (position.front, local) = (false, None);
        }
        match lanes {
            Some(mut lanes) => lanes.push(entry, how.position().priority.into(), position.front),
            None => self.backlog.queue.push(entry, position, local),
        }
        self.workers().notify();
        if let Some(depth) = ticket.depth.filter(|_| !how.no_alloc) {
            self.warnings.check_depth(&self.service, depth);
        }
        Ok(())
    }

    #[inline(always)]
    fn admit(
        &self,
        how: &Dispatch,
        kind: KindId,
        no_entry: bool,
        worker: Option<&Worker>,
    ) -> Result<Ticket, SubmitError> {
        let patience = if how.no_alloc { Some(Duration::ZERO) } else { how.patience };
        let is_patient = patience != Some(Duration::ZERO);
        let refusal = match () {
            () if worker.is_some() && self.backlog.cancelling.load(Relaxed) => {
                SubmitError::ShutDown
            }
            () if no_entry => SubmitError::NoEntry,
            () if how.no_queue && !self.backlog.could_start(kind) => SubmitError::NoThread,
            () if !is_patient && self.induced.hits() => SubmitError::Induced,
            () if how.uses_lobby
                && !(how.unbounded || how.no_queue)
                && !self.threads.includes_caller()
                && self.lobby.has(kind) =>
            {
                SubmitError::Full
            }
            () => {
                let may_wait = is_patient && !how.uses_lobby;
                let room = if may_wait { Need::Turn(kind) } else { Need::Room(kind) };
                let need = if how.no_queue { Need::Thread } else { room };
                match self.backlog.counters.accept(need, worker.map(Worker::shard)) {
                    // In a hook or a destructor, one of the pool's threads might wait for itself.
                    Err(SubmitError::Full)
                        if how.unbounded || (is_patient && self.threads.includes_caller()) =>
                    {
                        return self.backlog.counters.accept(Need::Nothing, None);
                    }
                    Err(SubmitError::Full) if may_wait => {
                        let patience = patience.into_iter().chain(how.deadline).min();
                        return self.wait_for_room(kind, patience);
                    }
                    answer => return answer,
                }
            }
        };
        Err(refusal)
    }

    #[cold]
    fn wait_for_room(
        &self,
        kind: KindId,
        patience: Option<Duration>,
    ) -> Result<Ticket, SubmitError> {
        self.warnings.queue_is_full(self.service.label(), &self.backlog.counters);
        crate::blocking(|| self.backlog.counters.await_room(kind, patience))
    }
}
