//! The timer thread, which sees to jobs while they wait. It queues those that are due or that have found room, and drops
//! those that are too late. It runs their destructors and wakers, which is why it is not the manager.
//!
//! A pool starts one when it first needs one.

use super::withdraw::withdraw_anywhere;
use crate::SubmitError;
use crate::pool::accounting::{Alarm, Need};
use crate::pool::engine::Engine;
use crate::pool::job::{Dismissal, Runnable, Timer, catch_unwind};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::time::Duration;

pub(super) fn run(engine: &Engine) {
    // The application's code finds here what it would on a worker.
    let _ = engine.threads.enter();
    while !engine.timer.is_dismissed() {
        let next = serve(engine);
        engine.timer.parker().park(next.map(|due| due.saturating_sub(clock::now())));
    }
}

/// Does what is due, and returns when more will be.
pub(super) fn serve(engine: &Engine) -> Option<Duration> {
    admit(engine);
    // The clock is read once, or a stream of expiries would keep the thread from all else.
    let (jobs, now) = (&*engine.jobs, clock::now());
    loop {
        let mut has_queued = false;
        let next = jobs.timers.advance(now, |pending| {
            let ticket =
                jobs.counters.accept(Need::Nothing, Some(jobs.counters.shard(Cpu::current())));
            jobs.push_late(pending, &ticket.expect("the pool's own jobs are always accepted"));
            has_queued = true;
        });
        if has_queued {
            engine.workers().notify();
        }
        match next {
            Ok((timer, Alarm::GiveUp(kind))) => {
                jobs.turn_away(kind, timer, Dismissal::Rejected(SubmitError::TimedOut));
            }
            Ok((timer, Alarm::Deadline(job))) => {
                job.upgrade().into_iter().for_each(|job| check(engine, timer, job))
            }
            Err(next) => return next,
        }
    }
}

/// Expires a job, or puts its alarm off.
fn check(engine: &Engine, timer: Timer, job: Arc<dyn Runnable>) {
    if let Some(deadline) = job.header().deadline().filter(|_| job.header().is_waiting()) {
        match deadline.next_check(&engine.jobs.kinds) {
            Some(due) => _ = engine.jobs.timers.watch(Timer { due, ..timer }, &job),
            None => _ = withdraw_anywhere(engine, None, &*job, Dismissal::Expired),
        }
    }
    catch_unwind(|| drop(job));
}

fn admit(engine: &Engine) {
    let jobs = &*engine.jobs;
    if jobs.admission.first().is_some() {
        jobs.counters.unpark_on_room(engine.timer.parker());
        let accept = |kind| jobs.counters.accept(Need::Room(kind), None).ok();
        jobs.admission.let_in(accept, |timer, pending, ticket| {
            jobs.timers.cancel(timer);
            jobs.push_late(pending, &ticket);
        });
        engine.workers().notify();
    }
}
