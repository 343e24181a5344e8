//! The way in for a job that cannot be queued yet, because it is not due or there is no room.

use crate::SubmitError;
use crate::kinds::KindId;
use crate::pool::accounting::{LeftJob, Pending};
use crate::pool::engine::Engine;
use crate::pool::job::{Admission, Dispatch, Job, Position};
use pwqr_agent::sys::clock;
use std::time::Duration;

/// Accepts a job whose flags have been checked, or hands it back.
pub(super) fn delay<F>(
    engine: &Engine,
    (delay, position): (Duration, Position),
    kind: KindId,
    job: F,
    wrap: impl FnOnce(F, Admission) -> Job,
) -> Result<(), (SubmitError, F)> {
    let timer = engine.issue_timer(clock::now().saturating_add(delay));
    let wrap =
        |job| Pending { job: wrap(job, Admission::Delayed(timer, Box::default())), kind, position };
    engine.jobs().timers().delay(timer, job, wrap).map_err(|job| (SubmitError::ShutDown, job))
}

/// Has a job wait for room in the admission queue, or hands it back.
#[cold]
pub(super) fn await_admission<F>(
    engine: &Engine,
    how: &Dispatch,
    kind: KindId,
    job: F,
    wrap: impl FnOnce(F, Admission) -> Job,
) -> Result<(), (SubmitError, F)> {
    engine.warn_of_full_queue();
    let timer = how.timeout.map(|time| engine.issue_timer(clock::now().saturating_add(time)));
    let wrap = |job, id| {
        // Under the admission queue's lock, so that whoever takes the job out finds its timer too.
        timer.inspect(|&timer| engine.jobs().timers().give_up_at(timer, id));
        let job = wrap(job, Admission::Awaited(id, Box::default()));
        LeftJob(Pending { job, kind, position: how.position() }, timer)
    };
    let left = engine.jobs().admission().leave_job(kind, job, wrap);
    left.map(|()| engine.let_in()).map_err(|job| (SubmitError::ShutDown, job))
}
