//! Taking a job from wherever it waits, to run it in place or to drop it.

use super::worker::Worker;
use crate::kinds::{KindId, Place};
use crate::pool::engine::{Backlog, Engine, Fate};
use crate::pool::job::{Dismissal, Entry, Receipt, Runnable};
use crate::pool::order::Local;
use pwqr_agent::sys::sched::Cpu;

/// Runs a job that the worker's current one is waiting for. Returns false if none may start now.
#[inline]
pub(crate) fn run_in_place(worker: &Worker, child: &dyn Runnable) -> bool {
    let (engine, backlog) = (&*worker.engine, &*worker.engine.backlog);
    let Some(kind) = child.header().receipt().map(Receipt::kind) else { return false };
    let cancelled = (backlog.fate() == Fate::Cancel).then_some(Dismissal::Cancelled);
    if let Some(why) =
        cancelled.or_else(|| backlog.is_too_late(child).then_some(Dismissal::Expired))
    {
        dismiss(engine, Some(worker), child, why);
        return true;
    }
    if backlog.suspension.holds_children() {
        return false;
    }
    if !needs_place(worker, kind) {
        return run_nested(worker, child, None);
    }
    let place = backlog.kinds.places.enter(kind, worker.thread.cpu());
    place.is_some() && run_nested(worker, child, place)
}

/// To the policy a job that runs in place is a part of its joiner, so only a named limit applies. If the
/// joiner has a place of that kind, the job uses it.
#[inline]
pub(crate) fn needs_place(worker: &Worker, kind: KindId) -> bool {
    worker.engine.backlog.kinds.places.has_named_limit(kind) && !worker.holder.has_place(kind)
}

/// Like [`run_in_place`], for a job that may start, with its own place if it needs one.
#[inline]
pub(crate) fn run_nested(
    worker: &Worker,
    child: &dyn Runnable,
    mut place: Option<Place<'_>>,
) -> bool {
    let (engine, has_place) = (&*worker.engine, place.is_some());
    let run = || {
        withdraw(engine, Some(worker), child, |backlog, child, receipt, cpu| {
            worker.thread.run_nested(receipt.kind(), || {
                backlog.run_claimed(child, receipt, place.take(), &worker.holder, cpu)
            });
        });
    };
    let had_room = engine.workers().nest(&worker.thread, || worker.stack.provide(run));
    place.into_iter().for_each(Place::give_back);
    if has_place && !engine.is_inherited() {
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
    let backlog = &*engine.backlog;
    let dismissed = header.timer().is_some_and(|timer| backlog.cancel_delayed(timer, why))
        || header
            .awaited_admission()
            .is_some_and(|(kind, timer)| backlog.turn_away(kind, timer, why))
        || dismiss(engine, worker, promise, why);
    engine.ran_dry();
    dismissed
}

/// The same for a job that is in the queue.
fn dismiss(engine: &Engine, worker: Option<&Worker>, job: &dyn Runnable, why: Dismissal) -> bool {
    withdraw(engine, worker, job, |backlog, job, receipt, cpu| {
        backlog.dismiss_claimed(job, receipt, cpu, why)
    })
}

/// Lets `end` see to a job, unless it has started, and clears up after such jobs now and then.
#[inline]
fn withdraw(
    engine: &Engine,
    worker: Option<&Worker>,
    job: &dyn Runnable,
    end: impl FnOnce(&Backlog, &dyn Runnable, Receipt, Cpu),
) -> bool {
    let backlog = &*engine.backlog;
    let cpu = worker.map_or_else(Cpu::current, |worker| worker.thread.cpu());
    let Some(receipt) = job.header().claim() else { return false };
    end(backlog, job, receipt, cpu);
    if !engine.is_inherited() {
        let local = worker.map(|worker| &worker.local);
        let mut moved = local.is_some_and(Local::trim);
        if backlog.is_sweep_due(backlog.counters.shard(cpu)) {
            backlog.queue.sweep(local, backlog.most_entries()).into_iter().for_each(Entry::discard);
            moved = true;
        }
        if moved {
            // A worker may have looked in vain while live jobs were on the move.
            engine.workers().notify();
        }
    }
    true
}
