//! The agent's tick for a job loop: steer it if it is to be steered, unpark threads when too few have
//! run for long enough, and report an excess that has lasted.

use super::pipe::ExcessPipe;
use super::waiters::Waiters;
use crate::lock::Lock;
use crate::regulator::monitor::{Monitor, Parts};
use crate::regulator::role::Role;
use crate::regulator::routine::{Outcome, Routine, SIGNAL_SPACING};
use crate::regulator::steering::Steering;
use crate::regulator::threads::State;
use crate::settings::Key;
use pwqr_agent::policy::{Imbalance, Urgency, reads_per_sample};
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Cause, Subject};
use std::sync::Arc;
use std::time::Duration;

pub(super) struct Supervisor {
    monitor: Arc<Monitor<Waiters>>,
    pipes: Arc<Lock<Vec<ExcessPipe>>>,
    routine: Routine,
    imbalance: Imbalance,
    steering: Option<Steering>,
}

impl Supervisor {
    pub fn new(monitor: Arc<Monitor<Waiters>>, pipes: Arc<Lock<Vec<ExcessPipe>>>) -> Self {
        Self {
            monitor,
            pipes,
            routine: Routine::default(),
            imbalance: Imbalance::default(),
            steering: None,
        }
    }
}

impl Subject for Supervisor {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        self.routine.begin(&self.monitor);
        let is_steered = self.monitor.read(|parts| parts.role.is_steered());
        self.steering =
            is_steered.then(|| self.steering.take().unwrap_or_else(|| Steering::new(None)));
        let around = self.steering.as_mut().map(Steering::look_around);
        let (mut parts, findings) =
            if is_steered { self.monitor.sample(reads_per_sample) } else { self.monitor.survey() };
        let now = clock::now();
        let mut urgency = Urgency::default();
        match self.steering.as_mut().zip(around).filter(|_| parts.role.is_steered()) {
            Some((steering, around)) => {
                urgency = steering.steer(&mut parts, findings, around, now).0
            }
            None => parts.blind_spots.clear(),
        }

        let Parts { config, threads, role: waiters, .. } = &mut *parts;
        let (target, spacing) = (config.target(), config.settings().time(Key::OvercommitDelay));
        let (over, room) = (waiters.excess(threads, target) > 0, waiters.room(threads, target));
        let under = !waiters.take_saw_waiting() && room > 0 && threads.count(State::Parked) > 0;
        let (lasted, unpark) = self.imbalance.update(now, over, under, waiters.delays());
        // A check from outside waives the delay, for as long as this excess lasts.
        let overcommitted =
            lasted || (over && (cause == Cause::Signal || !waiters.tolerates_excess()));
        waiters.set_overcommitted(overcommitted);
        if unpark && threads.count(State::Stopped) == 0 {
            waiters.wake_from(threads, target, State::Parked, if is_steered { room } else { 1 });
        }

        urgency.news |= (under && !(is_steered && unpark)) || (over && !overcommitted);
        let outcome = Outcome { urgency, report_delay: spacing, ..Outcome::default() };
        let next = self.routine.finish(&self.monitor, parts, (cause, now), outcome);
        let mut pipes = self.pipes.lock();
        pipes.retain_mut(|pipe| pipe.update(self.monitor.read(Parts::excess), now, spacing));
        let unread = pipes.iter().any(ExcessPipe::is_posted).then_some(SIGNAL_SPACING);
        next.into_iter().chain(unread).min()
    }

    fn recover(&mut self) {
        self.routine.recover(&self.monitor);
        (self.imbalance, self.steering) = Default::default();
    }
}
