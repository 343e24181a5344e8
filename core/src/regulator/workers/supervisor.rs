//! The agent's tick for a pool: start threads, sample, ask the controller, and apply its answer.

use super::spawner::Spawner;
use super::supply::{JobSource, Supply};
use crate::regulator::config::Config;
use crate::regulator::monitor::{Monitor, Parts};
use crate::regulator::routine::{Outcome, Routine};
use crate::regulator::threads::{Findings, State};
use crate::regulator::watch::Attention;
use crate::settings::{Key, Value};
use pwqr_agent::budget::{Account, Grant};
use pwqr_agent::machine::Machine;
use pwqr_agent::policy::{
    Controller, Limits, RunQueues, Sample, Target, Urgency, reads_per_sample,
};
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Cause, Subject};
use std::mem::replace;
use std::sync::Arc;
use std::time::Duration;

/// The pause before trying again to start a thread.
const SPAWN_RETRY: Duration = Duration::from_millis(10);
/// Threads started in one tick, so that a large `min-threads` does not hold up other regulators.
const SPAWNS_PER_TICK: usize = 16;

pub(super) struct Supervisor {
    monitor: Arc<Monitor<Supply>>,
    jobs: Arc<dyn JobSource>,
    spawner: Arc<Spawner>,
    shares_cpus: bool,
    machine: Machine,
    watch_idle: bool,
    routine: Routine,
    controller: Controller,
    account: Option<Account>,
    /// The counters at the last sample.
    finished: u64,
    cpu_time: Option<Duration>,
    sample_due: Option<Duration>,
    spawn_due: Duration,
}

impl Subject for Supervisor {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        let (started, spawning) = self.spawn();
        // A tick that was only called to start threads need not sample.
        let wait = self.sample_due.and_then(|due| due.checked_sub(clock::now()));
        let wait = wait.filter(|_| {
            started > 0 && cause == Cause::Routine && self.routine.is_watching_backlog()
        });
        let next = wait.or_else(|| self.regulate(cause));
        self.sample_due = next.map(|pause| clock::now() + pause);
        next.into_iter().chain(spawning).min()
    }
}

impl Supervisor {
    pub fn new(
        monitor: Arc<Monitor<Supply>>,
        jobs: Arc<dyn JobSource>,
        spawner: Arc<Spawner>,
        shares_cpus: bool,
    ) -> Self {
        let (
            machine,
            watch_idle,
            routine,
            controller,
            account,
            finished,
            cpu_time,
            sample_due,
            spawn_due,
        ) = Default::default();
        Self {
            monitor,
            jobs,
            spawner,
            shares_cpus,
            machine,
            watch_idle,
            routine,
            controller,
            account,
            finished,
            cpu_time,
            sample_due,
            spawn_due,
        }
    }

    fn regulate(&mut self, cause: Cause) -> Option<Duration> {
        let monitor = self.monitor.clone();
        self.routine.begin(&monitor);
        let idle = self.machine.idle_time(self.watch_idle);
        let machine = self.machine.run_queues();
        let (mut parts, findings) = monitor.sample(reads_per_sample);
        let now = clock::now();
        let (mut outcome, mut grant) = (Outcome::default(), None);
        if parts.role.is_controlled() {
            (outcome.urgency, grant) = self.steer(&mut parts, findings, (machine, idle), now);
        }
        if grant.is_some_and(|grant| grant.contested) && parts.threads.busy() > 0 {
            outcome.attention = Attention::States;
        }
        // A pool that waits for its turn has nothing to sample, and is told when the turn comes.
        let waits = grant.is_some_and(|grant| grant.share == 0) && parts.threads.busy() == 0;
        let next = self.routine.finish(&monitor, parts, (cause, now), outcome);
        let turn = grant.and_then(|grant| grant.expires).map(|end| end.saturating_sub(now));
        next.into_iter().chain(turn).min().filter(|_| !waits)
    }

    /// Starts the threads that the pool needs. Returns how many, and when to come back for more.
    fn spawn(&mut self) -> (usize, Option<Duration>) {
        let now = clock::now();
        if now >= self.spawn_due {
            match self.spawner.spawn(&self.monitor, SPAWNS_PER_TICK) {
                Ok(started) => {
                    return (started, (started == SPAWNS_PER_TICK).then_some(Duration::ZERO));
                }
                Err(_) => self.spawn_due = now + SPAWN_RETRY,
            }
        }
        (0, Some(self.spawn_due - now))
    }

    /// Returns how soon to sample again, and the pool's share if it has one.
    fn steer(
        &mut self,
        Parts { config, threads, role: supply, .. }: &mut Parts<Supply>,
        Findings { census, long }: Findings,
        (machine, idle): (RunQueues, Duration),
        now: Duration,
    ) -> (Urgency, Option<Grant>) {
        let mut limits = limits(config);
        let backlog = !config.is_suspended() && self.jobs.any();
        let (finished, cpu_time) =
            (self.jobs.finished(), limits.quota.map(|_| clock::process_cpu_time()));
        let cpu_used = cpu_time.zip(replace(&mut self.cpu_time, cpu_time));
        let sample = Sample {
            census,
            completed: finished - replace(&mut self.finished, finished),
            backlog,
            queued: self.jobs.queued(),
            urgent: self.jobs.any_urgent(),
            ran_dry: supply.take_ran_dry() || !backlog,
            cpu_used: cpu_used.map_or(Duration::ZERO, |(now, before)| now.saturating_sub(before)),
            idle,
            machine,
        };

        let shares = self.shares_cpus
            && limits.kind == Target::Auto
            && config.settings().is_on(Key::SharedBudget);
        self.account = shares.then(|| {
            self.account.take().unwrap_or_else(|| Account::open(self.monitor.agent.clone()))
        });
        let demand = self.controller.demand(&sample);
        let grant = self.account.as_ref().map(|account| account.claim(now, demand, limits.target));
        limits.share = grant.map_or(limits.target, |grant| grant.share);

        let decision = self.controller.decide(now, &sample, &limits);
        self.watch_idle = decision.watch_idle;
        supply.steer(&decision);
        threads.excuse_after(decision.excuse_after);
        long.into_iter()
            .take(decision.overtake)
            .for_each(|slot| threads.set(slot, State::Overtaken));
        (decision.urgency, grant)
    }
}

fn limits(config: &Config) -> Limits {
    let (target, capacity) = (config.target(), config.capacity());
    let kind = match config.settings().get(Key::Concurrency).value {
        Value::Auto => Target::Auto,
        _ if target >= capacity.threads() => Target::Covering,
        _ => Target::Below,
    };
    let auto = kind == Target::Auto;
    Limits {
        target,
        share: target,
        kind,
        overtaking: auto && config.settings().is_on(Key::Overtaking),
        quota: capacity.quota.filter(|quota| auto && quota.cpus() < capacity.cpus as f64),
    }
}
