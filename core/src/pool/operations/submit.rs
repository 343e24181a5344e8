//! The way in: checking the flags, getting a ticket, queueing the job and calling for a worker.

use super::delay::{await_admission, delay};
use crate::backoff::poll_for;
use crate::kinds::{Allocation, KindId, Name};
use crate::pool::accounting::{Need, Ticket};
use crate::pool::engine::Engine;
use crate::pool::job::{Admission, Closure, Dispatch, Entry, Job};
use crate::pool::threads::{Worker, worker};
use crate::settings::Mode;
use crate::{Rejected, SubmitError};
use pwqr_agent::sys::sched::Cpu;
use std::sync::atomic::Ordering::Relaxed;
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
    let refuse = |error, job| {
        engine.jobs.failures.rejected.fetch_add(1, Relaxed);
        Rejected { error, job }
    };
    let kind = match check(engine, &how).and_then(|()| claim_kind(engine, &how, cpu)) {
        Ok(kind) => kind,
        Err(error) => return Err(refuse(error, job)),
    };
    let wrap = |job, admission| wrap(job, admission, kind);
    let accepted = match how.delay.is_zero() {
        true => enqueue(engine, &how, kind, cpu, job, wrap),
        false => delay(engine, (how.delay, how.position()), kind, job, wrap),
    };
    accepted.map_err(|(error, job)| {
        engine.jobs.kinds.permits.release(kind);
        refuse(error, job)
    })
}

#[inline(always)]
fn claim_kind(engine: &Engine, how: &Dispatch, cpu: Cpu) -> Result<KindId, SubmitError> {
    // No combinators, which are not inlined here, so that the name would be hashed at run time.
    let Some(name) = &how.name else { unreachable!("it has been named") };
    match engine.jobs.kinds.claim(name, cpu) {
        Some(kind) => Ok(kind),
        None => add_kind(engine, *how, *name),
    }
}

/// If no id is free, the caller waits for one as it would for room in the queue.
#[cold]
fn add_kind(engine: &Engine, how: Dispatch, name: Name) -> Result<KindId, SubmitError> {
    let allocation = if how.no_alloc { Allocation::Forbidden } else { Allocation::Allowed };
    let add = || engine.service.add_kind(&engine.jobs.kinds, &name, allocation);
    let mut kind = add();
    let may_wait = !(how.no_alloc || how.no_queue || how.unbounded || how.awaits_admission);
    if kind.is_none() && may_wait && !engine.threads.includes_caller() {
        let timeout = how.timeout.into_iter().chain(how.deadline).min();
        let is_over = || {
            kind = add();
            kind.is_some() || engine.jobs.counters.is_closed()
        };
        crate::blocking(|| poll_for(timeout.unwrap_or(Duration::MAX), is_over));
    }
    kind.ok_or(match () {
        () if engine.jobs.counters.is_closed() => SubmitError::ShutDown,
        () if how.no_alloc => SubmitError::NoEntry,
        () => SubmitError::TooManyKinds,
    })
}

/// Refuses what could not be accepted however much room there were.
#[inline(always)]
fn check(engine: &Engine, how: &Dispatch) -> Result<(), SubmitError> {
    let dynamic = engine.mode == Mode::Dynamic;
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
    if worker.is_none() && engine.threads.includes_caller() {
        worker::vacate_if_leaving();
    }
    // Holding the lanes from the check to the push keeps the free entry free.
    let lanes = how.no_alloc.then(|| engine.jobs.queue.common.lanes.lock());
    let no_entry = lanes.as_ref().is_some_and(|lanes| {
        !Closure::fits::<F>() || !lanes.has_free_entry(how.position().priority.into())
    });
    let ticket = match admit(engine, how, kind, no_entry, worker) {
        Ok(ticket) => ticket,
        Err(SubmitError::Full) if how.awaits_admission => {
            return await_admission(engine, how, kind, job, wrap);
        }
        Err(error) => return Err((error, job)),
    };
    let receipt = engine.jobs.receipt(&ticket, kind, cpu).at_front(how.front);
    let entry = Entry::new(wrap(job, Admission::Queued(receipt)), receipt);
    let mut position = how.position();
    let mut local = worker.map(|worker| &worker.local);
    if how.front && worker.is_some_and(Worker::is_monopolised) {
        (position.front, local) = (false, None);
    }
    match lanes {
        Some(mut lanes) => lanes.push(entry, how.position().priority.into(), position.front),
        None => engine.jobs.queue.push(entry, position, local),
    }
    engine.workers().notify();
    if let Some(depth) = ticket.depth.filter(|_| !how.no_alloc) {
        engine.warnings.check_depth(&engine.service, depth);
    }
    Ok(())
}

#[inline(always)]
fn admit(
    engine: &Engine,
    how: &Dispatch,
    kind: KindId,
    no_entry: bool,
    worker: Option<&Worker>,
) -> Result<Ticket, SubmitError> {
    let timeout = if how.no_alloc { Some(Duration::ZERO) } else { how.timeout };
    let has_time = timeout != Some(Duration::ZERO);
    let refusal = match () {
        () if worker.is_some() && engine.jobs.cancelling.load(Relaxed) => SubmitError::ShutDown,
        () if no_entry => SubmitError::NoEntry,
        () if how.no_queue && !engine.jobs.could_start(kind) => SubmitError::NoThread,
        () if !has_time && engine.induced.hits() => SubmitError::Induced,
        () if how.awaits_admission
            && !(how.unbounded || how.no_queue)
            && !engine.threads.includes_caller()
            && engine.jobs.admission.has(kind) =>
        {
            SubmitError::Full
        }
        () => {
            let may_wait = has_time && !how.awaits_admission;
            let room = if may_wait { Need::Turn(kind) } else { Need::Room(kind) };
            let need = if how.no_queue { Need::Thread } else { room };
            match engine.jobs.counters.accept(need, worker.map(Worker::shard)) {
                // In a hook or a destructor, one of the pool's threads might wait for itengine.
                Err(SubmitError::Full)
                    if how.unbounded || (has_time && engine.threads.includes_caller()) =>
                {
                    return engine.jobs.counters.accept(Need::Nothing, None);
                }
                Err(SubmitError::Full) if may_wait => {
                    let timeout = timeout.into_iter().chain(how.deadline).min();
                    return wait_for_room(engine, kind, timeout);
                }
                answer => return answer,
            }
        }
    };
    Err(refusal)
}

#[cold]
fn wait_for_room(
    engine: &Engine,
    kind: KindId,
    timeout: Option<Duration>,
) -> Result<Ticket, SubmitError> {
    engine.warnings.queue_is_full(engine.service.label(), &engine.jobs.counters);
    crate::blocking(|| engine.jobs.counters.await_room(kind, timeout))
}
