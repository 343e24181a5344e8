//! The agent's tick for a pool or a gate: sample, steer, and say when to come back.

use super::monitor::{Monitor, Parts};
use super::routine::{Outcome, Routine};
use super::steering::{Steered, Steering};
use super::watch::Attention;
use pwqr_agent::policy::{Decision, reads_per_sample};
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Cause, Subject};
use std::sync::Arc;
use std::time::Duration;

pub(super) struct Supervisor<R> {
    monitor: Arc<Monitor<R>>,
    routine: Routine,
    /// Fixed and dynamic pools have none.
    steering: Option<Steering>,
}

impl<R: Steered> Supervisor<R> {
    pub fn new(monitor: Arc<Monitor<R>>, steering: Option<Steering>) -> Self {
        steering.iter().for_each(|it| monitor.lock().blind_spots = it.blind_spots());
        Self { monitor, routine: Routine::default(), steering }
    }
}

impl<R: Steered> Subject for Supervisor<R> {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        let Self { monitor, routine, steering } = self;
        routine.begin(monitor);
        let around = steering.as_mut().map(Steering::look_around);
        let (mut parts, findings) = monitor.sample(reads_per_sample);
        let now = clock::now();
        let (mut outcome, mut grant) = (Outcome::default(), None);
        if let Some((steering, around)) = steering.as_mut().zip(around) {
            (outcome.urgency, grant) = steering.steer(&mut parts, findings, around, now);
        }
        let is_busy = parts.threads.busy() > 0;
        if is_busy && grant.is_some_and(|grant| grant.contested) {
            outcome.attention = Attention::States;
        }
        let next = routine.finish(monitor, parts, (cause, now), outcome);
        let turn = grant.and_then(|grant| grant.expires).map(|end| end.saturating_sub(now));
        // A pool that waits for its turn has nothing to sample, and is told when the turn comes.
        let waits = !is_busy && grant.is_some_and(|grant| grant.share == 0);
        next.into_iter().chain(turn).min().filter(|_| !waits)
    }

    fn recover(&mut self) {
        self.routine.recover(&self.monitor);
        if let Some(steering) = &mut self.steering {
            steering.restart();
            // The last decision may have closed the window for what was meant to be a moment.
            let Parts { config, role, .. } = &mut *self.monitor.lock();
            role.steer(&Decision::initial(config.target()));
        }
    }
}
