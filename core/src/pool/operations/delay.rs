//! The way in for a job that cannot be queued yet, because it is not due or there is no room.

use crate::SubmitError;
use crate::kinds::KindId;
use crate::pool::accounting::Pending;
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
    let timers = &engine.jobs.timers;
    let timer = timers.issue(clock::now().saturating_add(delay));
    let wrap =
        |job| Pending { job: wrap(job, Admission::Delayed(timer, Box::default())), kind, position };
    engine.timer_added(timers.delay(timer, job, wrap).map_err(|job| (SubmitError::ShutDown, job))?);
    Ok(())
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
    let jobs = &*engine.jobs;
    engine.warnings.queue_is_full(engine.service.label(), &jobs.counters);
    let timer =
        jobs.timers.issue(clock::now().saturating_add(how.timeout.unwrap_or(Duration::MAX)));
    let wrap = |job| {
        // Under the admission queue's lock, so that whoever takes the job out finds its timer too.
        how.timeout.map(|_| jobs.timers.give_up_at(timer, kind));
        let job = wrap(job, Admission::Awaited(kind, timer, Box::default()));
        Pending { job, kind, position: how.position() }
    };
    jobs.admission.add(timer, job, wrap).map_err(|job| (SubmitError::ShutDown, job))?;
    engine.wake_timer();
    Ok(())
}
