//! Taking a job from wherever it waits, to run it in place or to drop it.

use super::worker::Worker;
use crate::kinds::{Limit, Place};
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
    // To the policy the child is a part of its joiner, so only a named limit applies. A joiner of the
    // same kind lends the child its place, or such a limit would deadlock the two.
    let places = &backlog.kinds.places;
    let needs_place =
        matches!(places.limit(kind), Some(Limit::Named(_))) && !worker.has_place(kind);
    let mut place = needs_place.then(|| places.enter(kind, worker.thread.cpu())).flatten();
    if needs_place && place.is_none() {
        return false;
    }
    let run = || {
        withdraw(engine, Some(worker), child, |backlog, child, receipt, cpu| {
            worker.nested(kind, needs_place, || {
                backlog.run_claimed(child, receipt, place.take(), cpu)
            });
        });
    };
    let had_room = engine.workers().nest(&worker.thread, || worker.stack.provide(run));
    place.into_iter().for_each(Place::give_back);
    if needs_place && !engine.is_inherited() {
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
    if let Some(job) = header.timer().and_then(|timer| engine.backlog.timers.cancel(timer)) {
        engine.backlog.note_dismissal(why);
        job.dismiss(why);
        engine.ran_dry();
        return true;
    }
    if let Some(job) = header.lobby_timer().and_then(|timer| engine.lobby.remove(timer)) {
        engine.turn_away(job, why);
        return true;
    }
    let dismissed = dismiss(engine, worker, promise, why);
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
