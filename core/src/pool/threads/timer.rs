//! The timer thread. It queues the delayed jobs that are due, and drops those that have waited too long. It runs
//! their destructors and wakers, which is why it is not the manager.
//!
//! A pool starts one when it first needs one.

use super::withdraw::withdraw_anywhere;
use crate::SubmitError;
use crate::pool::accounting::Alarm;
use crate::pool::engine::Engine;
use crate::pool::job::{Dismissal, Runnable, Timer, catch_unwind};
use pwqr_agent::sys::clock;
use std::sync::Arc;

pub(super) fn run(engine: &Engine) {
    // The application's code finds here what it would on a worker.
    let _ = engine.threads().enter();
    while engine.jobs().timers().await_due() {
        serve(engine);
    }
}

/// Does what is due.
pub(super) fn serve(engine: &Engine) {
    // The clock is read once, or a stream of expiries would keep the manager from all else.
    let (jobs, now) = (engine.jobs(), clock::now());
    while let Some((timer, alarm)) = jobs.advance(now, || engine.workers().notify()) {
        match alarm {
            Alarm::GiveUp(id) => _ = jobs.turn_away(id, Dismissal::Rejected(SubmitError::TimedOut)),
            Alarm::Deadline(job) => {
                job.upgrade().into_iter().for_each(|it| check(engine, timer, it))
            }
        }
    }
}

/// Expires a job, or puts its alarm off.
fn check(engine: &Engine, timer: Timer, job: Arc<dyn Runnable>) {
    if let Some(deadline) = job.header().deadline().filter(|_| job.header().is_waiting()) {
        match deadline.next_check(engine.jobs().kinds()) {
            Some(due) => engine.jobs().timers().watch(Timer { due, ..timer }, &job),
            None => _ = withdraw_anywhere(engine, None, &*job, Dismissal::Expired),
        }
    }
    catch_unwind(|| drop(job));
}
