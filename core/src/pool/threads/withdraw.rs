//! Taking a job from wherever it waits, to run it in place or to drop it.

use super::run::{dismiss_claimed, run_claimed};
use super::worker::Worker;
use crate::kinds::{KindId, Permit};
use crate::pool::engine::{Engine, Fate};
use crate::pool::job::{Dismissal, Entry, Receipt, Runnable};
use crate::pool::order::Local;
use pwqr_agent::sys::sched::Cpu;

/// Runs a job that the worker's current one is waiting for. Returns false if none may start now.
#[inline]
pub(crate) fn run_in_place(worker: &Worker, child: &dyn Runnable) -> bool {
    let (engine, jobs) = (&*worker.engine, worker.engine.jobs());
    let Some(kind) = child.header().receipt().map(Receipt::kind) else { return false };
    let cancelled = (jobs.fate() == Fate::Cancel).then_some(Dismissal::Cancelled);
    if let Some(why) = cancelled.or_else(|| jobs.is_too_late(child).then_some(Dismissal::Expired)) {
        dismiss(engine, Some(worker), child, why);
        return true;
    }
    if jobs.suspension().holds_children() {
        return false;
    }
    if !needs_permit(worker, kind) {
        return run_nested(worker, child, None);
    }
    let permit = jobs.kinds().permits.enter(kind, worker.thread.cpu());
    permit.is_some() && run_nested(worker, child, permit)
}

/// To the policy a job that runs in place is a part of its joiner, so only a named limit applies. If the
/// joiner has a permit of that kind, the job uses it.
#[inline]
pub(crate) fn needs_permit(worker: &Worker, kind: KindId) -> bool {
    worker.engine.jobs().kinds().permits.has_named_limit(kind) && !worker.holder.has_permit(kind)
}

/// Like [`run_in_place`], for a job that may start, with its own permit if it needs one.
#[inline]
pub(crate) fn run_nested(
    worker: &Worker,
    child: &dyn Runnable,
    mut permit: Option<Permit<'_>>,
) -> bool {
    let (engine, has_permit) = (&*worker.engine, permit.is_some());
    let run = || {
        withdraw(engine, Some(worker), child, |receipt, cpu| {
            worker.thread.run_nested(receipt.kind(), || {
                run_claimed(engine, child, receipt, permit.take(), &worker.holder, cpu)
            });
        });
    };
    let had_room = engine.workers().nest(&worker.thread, || worker.stack.provide(run));
    permit.into_iter().for_each(Permit::give_back);
    if has_permit && !engine.is_inherited() {
        engine.workers().notify();
    }
    had_room
}

/// Drops a job that has not started, wherever it is waiting. Returns whether this call did.
pub(crate) fn withdraw_anywhere(
    engine: &Engine,
    worker: Option<&Worker>,
    promise: &dyn Runnable,
    why: Dismissal,
) -> bool {
    let header = promise.header();
    let jobs = engine.jobs();
    let dismissed = header.timer().is_some_and(|timer| jobs.cancel_delayed(timer, why))
        || header.awaited_admission().is_some_and(|id| jobs.turn_away(id, why))
        || dismiss(engine, worker, promise, why);
    engine.ran_dry();
    dismissed
}

/// The same for a job that is in the queue.
fn dismiss(engine: &Engine, worker: Option<&Worker>, job: &dyn Runnable, why: Dismissal) -> bool {
    withdraw(engine, worker, job, |receipt, cpu| dismiss_claimed(engine, job, receipt, cpu, why))
}

/// Lets `end` see to a job, unless it has started, and clears up after such jobs now and then.
#[inline]
fn withdraw(
    engine: &Engine,
    worker: Option<&Worker>,
    job: &dyn Runnable,
    end: impl FnOnce(Receipt, Cpu),
) -> bool {
    let jobs = engine.jobs();
    let cpu = worker.map_or_else(Cpu::current, |worker| worker.thread.cpu());
    let Some(receipt) = job.header().claim() else { return false };
    end(receipt, cpu);
    if !engine.is_inherited() {
        let local = worker.map(|worker| &worker.local);
        let mut moved = local.is_some_and(Local::trim);
        if jobs.is_sweep_due(cpu) {
            jobs.queue().sweep(local, jobs.most_entries()).into_iter().for_each(Entry::discard);
            moved = true;
        }
        if moved {
            // A worker may have looked in vain while live jobs were on the move.
            engine.workers().notify();
        }
    }
    true
}
