//! The way in: checking the flags, getting a ticket, queueing the job and calling for a worker.

use super::delay::{await_admission, delay};
use crate::backoff::poll_for;
use crate::kinds::{Allocation, KindId, Name};
use crate::pool::accounting::{Need, Request, Submitter, Ticket};
use crate::pool::engine::{Engine, Fate};
use crate::pool::job::{Admission, Closure, Dispatch, Entry, Job};
use crate::pool::threads::{Worker, worker};
use crate::{Rejected, SubmitError};
use pwqr_agent::sys::sched::Cpu;
use std::time::Duration;

/// Submits `wrap(job)`, or hands `job` back untouched.
#[inline(always)]
#[track_caller]
pub(crate) fn submit<F>(
    engine: &Engine,
    how: Dispatch,
    job: F,
    wrap: impl FnOnce(F, Admission, KindId) -> Job,
) -> Result<(), Rejected<F>> {
    let (how, cpu) = (how.or_named_after::<F>(), Cpu::current());
    let refuse = |claim, error, job| {
        engine.jobs().ledger().reject(claim);
        Rejected { error, job }
    };
    let kind = match check(engine, &how).and_then(|()| claim_kind(engine, &how, cpu)) {
        Ok(kind) => kind,
        Err(error) => return Err(refuse(None, error, job)),
    };
    let wrap = |job, admission| wrap(job, admission, kind);
    let accepted = match how.delay.is_zero() {
        true => enqueue(engine, &how, kind, cpu, job, wrap),
        false => delay(engine, (how.delay, how.position()), kind, job, wrap),
    };
    accepted.map_err(|(error, job)| refuse(Some(kind), error, job))
}

#[inline(always)]
fn claim_kind(engine: &Engine, how: &Dispatch, cpu: Cpu) -> Result<KindId, SubmitError> {
    // No combinators, which are not inlined here, so that the name would be hashed at run time.
    let Some(name) = &how.name else { unreachable!("it has been named") };
    match engine.jobs().kinds().claim(name, cpu) {
        Some(kind) => Ok(kind),
        None => add_kind(engine, *how, *name),
    }
}

/// If no id is free, the caller waits for one as it would for room in the queue.
#[cold]
fn add_kind(engine: &Engine, how: Dispatch, name: Name) -> Result<KindId, SubmitError> {
    let allocation = if how.no_alloc { Allocation::Forbidden } else { Allocation::Allowed };
    let add = || engine.service().add_kind(engine.jobs().kinds(), &name, allocation);
    let mut kind = add();
    let may_wait = !(how.no_alloc || how.no_queue || how.unbounded || how.awaits_admission);
    if kind.is_none() && may_wait && !engine.threads().includes_caller() {
        let timeout = how.timeout.into_iter().chain(how.deadline).min();
        let is_over = || {
            kind = add();
            kind.is_some() || engine.jobs().ledger().is_closed()
        };
        crate::blocking(|| poll_for(timeout.unwrap_or(Duration::MAX), is_over));
    }
    kind.ok_or(match () {
        () if engine.jobs().ledger().is_closed() => SubmitError::ShutDown,
        () if how.no_alloc => SubmitError::NoEntry,
        () => SubmitError::TooManyKinds,
    })
}

/// Refuses what could not be accepted however much room there were.
#[inline(always)]
fn check(engine: &Engine, how: &Dispatch) -> Result<(), SubmitError> {
    let dynamic = engine.is_dynamic();
    let unsupported = match () {
        () if engine.is_inherited() => return Err(SubmitError::Inherited),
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
    engine: &Engine,
    how: &Dispatch,
    kind: KindId,
    cpu: Cpu,
    job: F,
    wrap: impl FnOnce(F, Admission) -> Job,
) -> Result<(), (SubmitError, F)> {
    let worker = worker::current(engine);
    let worker = worker.as_deref();
    let by = match worker {
        Some(_) => Submitter::Worker,
        None if engine.threads().includes_caller() => {
            worker::vacate_if_leaving();
            Submitter::OwnThread
        }
        None => Submitter::Outsider,
    };
    // Holding the lanes from the check to the push keeps the free entry free.
    let lanes = how.no_alloc.then(|| engine.jobs().queue().lanes().lock());
    let no_entry = lanes.as_ref().is_some_and(|lanes| {
        !Closure::fits::<F>() || !lanes.has_free_entry(how.position().priority.into())
    });
    let ticket = match admit(engine, how, kind, cpu, no_entry, by) {
        Ok(ticket) => ticket,
        Err(SubmitError::Full) if how.awaits_admission && lanes.is_none() => {
            return await_admission(engine, how, kind, job, wrap);
        }
        Err(error) => return Err((error, job)),
    };
    let receipt = ticket.receipt.at_front(how.front);
    let entry = Entry::new(wrap(job, Admission::Queued(receipt)), receipt);
    let mut position = how.position();
    let mut local = worker.map(|worker| &worker.local);
    if how.front && worker.is_some_and(Worker::is_monopolised) {
        (position.front, local) = (false, None);
    }
    match lanes {
        Some(mut lanes) => lanes.push(entry, how.position().priority.into(), position.front),
        None => engine.jobs().queue().push(entry, position, local),
    }
    engine.workers().notify();
    if let Some(depth) = ticket.depth.filter(|_| !how.no_alloc) {
        engine.check_depth(depth);
    }
    Ok(())
}

#[inline(always)]
fn admit(
    engine: &Engine,
    how: &Dispatch,
    kind: KindId,
    cpu: Cpu,
    no_entry: bool,
    by: Submitter,
) -> Result<Ticket, SubmitError> {
    let (jobs, has_time) = (engine.jobs(), !how.no_alloc && how.timeout != Some(Duration::ZERO));
    let need = match () {
        () if by == Submitter::Worker && jobs.fate() == Fate::Cancel => Err(SubmitError::ShutDown),
        () if no_entry => Err(SubmitError::NoEntry),
        () if how.no_queue && !jobs.could_start(kind) => Err(SubmitError::NoThread),
        () if !has_time && engine.induces_failure() => Err(SubmitError::Induced),
        () if how.no_queue => Ok(Need::Thread),
        // In a hook or a destructor, one of the pool's threads might wait for itself.
        () if how.unbounded || (has_time && by != Submitter::Outsider) => Ok(Need::Nothing),
        () => Ok(Need::Room),
    }?;
    let may_wait = has_time && need == Need::Room;
    let answer = match !may_wait || jobs.is_turn_of(kind, how.awaits_admission) {
        true => jobs.accept(Request { kind, need, by, cpu }),
        false => Err(SubmitError::Full),
    };
    match answer {
        Err(SubmitError::Full) if may_wait && !how.awaits_admission => {
            wait_for_room(engine, kind, how.timeout.into_iter().chain(how.deadline).min())
        }
        answer => answer,
    }
}

#[cold]
fn wait_for_room(
    engine: &Engine,
    kind: KindId,
    timeout: Option<Duration>,
) -> Result<Ticket, SubmitError> {
    engine.warn_of_full_queue();
    let accept = |kind| engine.jobs().accept_waiter(kind);
    crate::blocking(|| engine.jobs().admission().wait(kind, timeout, accept, || engine.let_in()))
}
