//! A job's way out of the queue: running it or dropping it, and entering that in the ledger.

use crate::kinds::Permit;
use crate::ledger::{Outcome, Taken};
use crate::lending::{Holder, Holding};
use crate::pool::engine::Engine;
use crate::pool::job::{
    Dismissal, Entry, Header, Job, Receipt, Runnable, catch_unwind, report_panic,
};
use pwqr_agent::sys::sched::Cpu;
use std::panic::{self, AssertUnwindSafe};

/// Runs a popped job that has a permit. `starts` is called first with its header if it has one,
/// unless its handle has claimed it or it is too late.
#[inline(always)]
pub(super) fn run<'a>(
    engine: &Engine,
    entry: Entry,
    permit: Permit<'_>,
    cpu: Cpu,
    starts: impl FnOnce(Option<&Header>) -> Holding<'a>,
) {
    let (receipt, jobs, on_panic) = (entry.receipt, engine.jobs(), &engine.hooks().panic);
    let start = || jobs.ledger().start(receipt.accepted(), cpu);
    match entry.open() {
        Job::Plain(closure) => count(engine, start(), receipt, || {
            let holding = starts(None);
            let result = panic::catch_unwind(AssertUnwindSafe(|| closure.run()));
            drop(holding);
            permit.leave();
            let Err(payload) = result else { return Outcome::Returned };
            catch_unwind(|| on_panic.call(payload));
            Outcome::Panicked
        }),
        Job::Promised(promise) if promise.header().claim().is_none() => {
            permit.give_back();
            catch_unwind(|| drop(promise));
        }
        Job::Promised(promise) if jobs.is_too_late(&*promise) => {
            permit.give_back();
            dismiss(engine, Job::Promised(promise), receipt, cpu, Dismissal::Expired);
        }
        Job::Promised(promise) => count(engine, start(), receipt, || {
            let holding = starts(Some(promise.header()));
            let outcome = promise.run();
            drop(holding);
            permit.leave();
            engine.workers().awaiters.deliver(&promise.header().awaited);
            if outcome == Outcome::Panicked && promise.header().is_orphaned() {
                report_panic(&*promise, on_panic);
            }
            // If the handle is gone, this drops the result.
            catch_unwind(|| drop(promise)).map_or(Outcome::Panicked, |()| outcome)
        }),
    }
}

/// Cancels a job that was taken out of the queue, unless its handle has claimed it.
pub(crate) fn cancel(engine: &Engine, entry: Entry, cpu: Cpu) {
    let (receipt, job) = (entry.receipt, entry.open());
    match &job {
        Job::Promised(promise) if promise.header().claim().is_none() => {
            _ = catch_unwind(|| drop(job))
        }
        _ => dismiss(engine, job, receipt, cpu, Dismissal::Cancelled),
    }
}

/// The job is counted out last, since on a worker its destructor may submit more.
fn dismiss(engine: &Engine, job: Job, receipt: Receipt, cpu: Cpu, why: Dismissal) {
    engine.jobs().note_dismissal(receipt.kind(), why);
    count(engine, engine.jobs().ledger().skip(receipt.kind(), cpu), receipt, || {
        job.dismiss(why);
        Outcome::Cancelled
    });
}

/// Runs a job that was claimed through its handle, with a permit of its own or else with its
/// joiner's. Its entry goes stale.
#[inline]
pub(super) fn run_claimed(
    engine: &Engine,
    promise: &dyn Runnable,
    receipt: Receipt,
    permit: Option<Permit<'_>>,
    holder: &Holder,
    cpu: Cpu,
) {
    let (ledger, kind) = (engine.jobs().ledger(), receipt.kind());
    let holding = holder.run(Some(promise.header().key()), permit.as_ref().map(|_| kind));
    let taken = match permit {
        Some(_) => ledger.start(receipt.accepted(), cpu),
        None => ledger.start_nested(receipt.accepted(), kind, cpu),
    };
    count(engine, taken, receipt, || {
        let outcome = promise.run();
        drop(holding);
        permit.into_iter().for_each(Permit::leave);
        outcome
    });
}

/// Drops such a job. It is counted out first, since its closure's destructor may wait for
/// the pool, or drop it.
pub(super) fn dismiss_claimed(
    engine: &Engine,
    promise: &dyn Runnable,
    receipt: Receipt,
    cpu: Cpu,
    why: Dismissal,
) {
    let jobs = engine.jobs();
    jobs.note_dismissal(receipt.kind(), why);
    count(engine, jobs.ledger().skip(receipt.kind(), cpu), receipt, || Outcome::Cancelled);
    if jobs.suspension().is_on() {
        jobs.suspension().announce();
    }
    promise.dismiss(why);
}

/// Passes on the room that a job has left in the queue, and after `body` counts it out of the pool.
#[inline(always)]
fn count(engine: &Engine, mut job: Taken, receipt: Receipt, body: impl FnOnce() -> Outcome) {
    if engine.jobs().admission().wants_room() {
        engine.let_in();
        job.restart_clock();
    }
    engine.jobs().finish(job, receipt, body());
}
