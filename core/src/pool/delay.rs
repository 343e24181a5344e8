//! The way of a delayed job: into the timers, and from there into the queue or out of the pool.

use super::counters::Need;
use super::dispatch::Position;
use super::engine::Engine;
use super::entry::{Admission, Job};
use super::timers::Added;
use crate::SubmitError;
use crate::kinds::KindId;
use pwqr_agent::sys::clock;
use std::time::Duration;

impl Engine {
    /// Accepts a job whose flags have been checked, or hands it back.
    pub fn delay<F>(
        &self,
        (delay, position): (Duration, Position),
        kind: KindId,
        job: F,
        wrap: impl FnOnce(F, Admission) -> Job,
    ) -> Result<(), (SubmitError, F)> {
        let due = clock::now().saturating_add(delay);
        let wrap =
            |job, timer| (wrap(job, Admission::Delayed(timer, Box::default())), kind, position);
        let added = self.backlog.timers.add(due, job, wrap);
        if added.map_err(|job| (SubmitError::ShutDown, job))? == Added::Earliest {
            self.workers().wake_manager();
        }
        Ok(())
    }

    /// Queues the jobs that are due, and returns when the next is.
    pub fn release_due(&self) -> Option<Duration> {
        let (backlog, mut any) = (&*self.backlog, false);
        let next = backlog.timers.release(clock::now(), |(job, kind, position)| {
            let ticket = backlog.counters.accept(Need::Nothing, None);
            let ticket = ticket.expect("the timers close before the queue does");
            backlog.push_late(job, kind, position, &ticket);
            any = true;
        });
        if any {
            self.workers().notify();
        }
        next
    }
}
