//! What the agent does for one regulator: sample, ask the policy, act.

use super::Shared;
use super::book::Watch;
use super::hub::Desk;
use super::ledger::State;
use super::outlet::Outlet;
use super::survey::Findings;
use crate::settings::{Key, Mode};
use pwqr_agent::capacity::{self, Capacity};
use pwqr_agent::policy::{Policy, Sample, Timing};
use pwqr_agent::region::AGENT_SILENCE;
use pwqr_agent::signal::{Delivery, Signal};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::{self, Cpu};
use pwqr_agent::thread::{Cause, Subject};
use std::time::Duration;

/// The pause before trying again to start a thread.
const SPAWN_RETRY: Duration = Duration::from_millis(10);
/// Threads started in one tick, so that a large `min-threads` does not hold up other regulators.
const HIRES_PER_TICK: usize = 16;
/// The timer while threads are busy but nothing hangs on their state.
const CAPACITY_PERIOD: Duration = Duration::from_millis(500);
/// The least time between signals for one lasting excess.
const SIGNAL_SPACING: Duration = Duration::from_millis(10);

/// The agent's private state for one regulator.
#[derive(Default)]
pub(super) struct Watcher {
    policy: Policy,
    pub outlets: Vec<Outlet>,
    allowed_cpus: Vec<Cpu>,
    capacity_due: Duration,
    signal_due: Duration,
    hire_due: Duration,
    turn_began: Option<Duration>,
}

impl Subject for Shared {
    fn tick(&self, cause: Cause) -> Option<Duration> {
        let watcher = &mut *self.watcher.lock();
        let now = clock::now();
        self.recruit(watcher, now);
        if now >= watcher.capacity_due {
            watcher.capacity_due = now + capacity::MAX_AGE;
            watcher.allowed_cpus = sched::affinity(nix::unistd::getpid()).unwrap_or_default();
            self.hub.set_capacity(Capacity::current());
            self.signal.inspect(|signal| signal.listen());
        }

        let cpu_time = clock::own_cpu_time();
        let (mut desk, found) = self.hub.desk().survey();
        let cost = clock::own_cpu_time().saturating_sub(cpu_time);
        let now = clock::now();
        let next = self.regulate(watcher, &mut desk, cause, now, (found, cost));

        let delay = if self.hub.work.is_some() {
            Duration::ZERO
        } else {
            desk.settings.time(Key::OvercommitDelay)
        };
        let excess = if desk.overcommitted { desk.load().excess() } else { 0 };
        let watched = watcher.cpus_to_watch(&desk);
        let wakeful = desk.load().covers_cpus() && desk.capacity.quota.is_none();
        let has_timer = desk.watch > Watch::Off;
        drop(desk);

        self.hub.sentinels.arm(&watched, wakeful);
        watcher.outlets.retain_mut(|outlet| outlet.update(excess, now, delay));
        if let Some(signal) = self.signal.filter(|_| excess > 0 && now >= watcher.signal_due) {
            watcher.signal_due = now + delay.max(SIGNAL_SPACING);
            self.send(signal, excess);
        }
        let hiring = self.recruit(watcher, now);
        let unread = watcher.outlets.iter().any(Outlet::is_posted).then_some(SIGNAL_SPACING);
        [next, hiring, unread, has_timer.then_some(CAPACITY_PERIOD)].into_iter().flatten().min()
    }
}

impl Shared {
    /// Runs the policy and applies its decision to the book. Returns when to sample next.
    fn regulate(
        &self,
        watcher: &mut Watcher,
        desk: &mut Desk<'_>,
        cause: Cause,
        now: Duration,
        (found, cost): (Findings, Duration),
    ) -> Option<Duration> {
        // Anything needed since the last tick is kept up for one more, so that a queue that keeps
        // running dry for a moment does not wake the agent and the sentinels each time.
        desk.watch = std::mem::take(&mut desk.needed).max(desk.watch_needed());
        if std::mem::take(&mut desk.saw_waiting) {
            watcher.policy.saw_waiting();
        }
        let load = desk.load();
        let mut sample = Sample {
            completed: self.hub.work.as_ref().map_or(0, |work| work.finished()),
            news: found.blocked > 0 && load.room() > 0,
            gap: load.covers_cpus() && desk.occupied_cpus().len() < load.cpus,
            guarded: desk.watch == Watch::Backlog && self.hub.sentinels.denied().is_none(),
            // Not the book's `backlog`, which is off whenever a worker is on its way to a job.
            backlog: desk.mode() == Mode::Regulated && !desk.is_suspended() && self.hub.has_work(),
            cost,
            ..desk.sample()
        };
        sample.extrapolate(found.woke, found.unread);
        let interval = desk.settings.time(Key::SampleInterval);
        let timing = match desk.mode() {
            Mode::Regulator => Timing {
                interval,
                overcommit_delay: desk.settings.time(Key::OvercommitDelay),
                undercommit_delay: desk.settings.time(Key::UndercommitDelay),
            },
            _ => Timing { interval, ..Timing::default() },
        };
        let decision = watcher.policy.decide(now, &sample, &timing);

        (desk.ceiling, desk.pipeline, desk.unseen) =
            (decision.ceiling, decision.pipeline, decision.unseen);
        desk.totals.checks += u64::from(cause == Cause::Signal);
        // A check from outside waives the delay, for as long as this excess lasts.
        let waived = (cause == Cause::Signal || desk.overcommitted) && sample.load.excess() > 0;
        desk.overcommitted = decision.overcommitted || waived;
        if decision.unpark && desk.count(State::Stopped) == 0 {
            desk.wake_from(State::Parked, 1);
        }
        desk.take_turns(&mut watcher.turn_began, now);
        if let Some(signal) = self.signal {
            desk.preempt(signal);
        }

        let turn = (desk.count(State::Stopped) > 0)
            .then(|| desk.settings.time(Key::Turn).min(AGENT_SILENCE / 2));
        let linger = (desk.watch >= Watch::Sampling).then(|| decision.next.unwrap_or(4 * interval));
        [turn, linger].into_iter().flatten().min()
    }

    /// Starts the threads that a pool needs. Returns when to come back, if it is not done.
    fn recruit(&self, watcher: &mut Watcher, now: Duration) -> Option<Duration> {
        if now >= watcher.hire_due {
            match self.hire(HIRES_PER_TICK) {
                Ok(hired) => return (hired == HIRES_PER_TICK).then_some(Duration::ZERO),
                Err(_) => watcher.hire_due = now + SPAWN_RETRY,
            }
        }
        Some(watcher.hire_due - now)
    }

    fn send(&self, signal: Signal, excess: usize) {
        let sent = match signal.delivery() {
            Delivery::Agent => signal.raise(&self.hub.flag),
            Delivery::Process => signal.announce(excess),
        };
        let mut desk = self.hub.desk();
        desk.troubles.signal = sent.err();
        desk.totals.signals += u64::from(sent.is_ok());
    }
}

impl Watcher {
    /// The CPUs whose falling idle would mean something.
    fn cpus_to_watch(&self, desk: &Desk<'_>) -> Vec<Cpu> {
        if desk.watch < Watch::Backlog {
            Vec::new()
        } else if desk.load().covers_cpus() && !self.allowed_cpus.is_empty() {
            self.allowed_cpus.clone()
        } else {
            desk.occupied_cpus()
        }
    }
}
