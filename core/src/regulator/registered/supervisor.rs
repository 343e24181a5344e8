//! The agent's tick for the application's own threads: unpark one when too few have run for long
//! enough, and report an excess that has lasted.

use super::pipe::ExcessPipe;
use super::waiters::Waiters;
use crate::lock::Lock;
use crate::regulator::monitor::{Monitor, Parts};
use crate::regulator::role::Role;
use crate::regulator::routine::{Outcome, Routine, SIGNAL_SPACING};
use crate::regulator::threads::State;
use crate::settings::Key;
use pwqr_agent::policy::{Delays, Imbalance, Urgency};
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Cause, Subject};
use std::sync::Arc;
use std::time::Duration;

pub(super) struct Supervisor {
    monitor: Arc<Monitor<Waiters>>,
    pipes: Arc<Lock<Vec<ExcessPipe>>>,
    routine: Routine,
    imbalance: Imbalance,
}

impl Supervisor {
    pub fn new(monitor: Arc<Monitor<Waiters>>, pipes: Arc<Lock<Vec<ExcessPipe>>>) -> Self {
        Self { monitor, pipes, routine: Routine::default(), imbalance: Imbalance::default() }
    }
}

impl Subject for Supervisor {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        self.routine.begin(&self.monitor);
        let (mut parts, _) = self.monitor.survey();
        let now = clock::now();
        let Parts { config, threads, role: waiters, .. } = &mut *parts;
        let (target, settings) = (config.target(), config.settings());
        let delays = Delays {
            over: settings.time(Key::OvercommitDelay),
            under: settings.time(Key::UndercommitDelay),
        };
        let over = threads.excess(target) > 0;
        let under = !waiters.take_saw_waiting()
            && threads.room(target) > 0
            && threads.count(State::Parked) > 0;
        let (lasted, unpark) = self.imbalance.update(now, over, under, delays);
        // A check from outside waives the delay, for as long as this excess lasts.
        let overcommitted = lasted || (over && (cause == Cause::Signal || !waiters.is_patient()));
        waiters.set_overcommitted(overcommitted);
        if unpark && threads.count(State::Stopped) == 0 {
            waiters.wake_from(threads, target, State::Parked, 1);
        }

        let urgency = Urgency { news: under || (over && !overcommitted), idle_cpu: false };
        let outcome = Outcome { urgency, report_delay: delays.over, ..Outcome::default() };
        let next = self.routine.finish(&self.monitor, parts, (cause, now), outcome);
        let mut pipes = self.pipes.lock();
        pipes.retain_mut(|pipe| pipe.update(self.monitor.read(Parts::excess), now, delays.over));
        let unread = pipes.iter().any(ExcessPipe::is_posted).then_some(SIGNAL_SPACING);
        next.into_iter().chain(unread).min()
    }
}
