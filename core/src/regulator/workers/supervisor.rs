//! The agent's tick for a pool: start threads, sample, ask the controller, and apply its answer.

use super::spawner::Spawner;
use super::supply::{JobSource, Supply};
use crate::regulator::config::Config;
use crate::regulator::monitor::{Monitor, Parts};
use crate::regulator::routine::{Outcome, Routine};
use crate::regulator::threads::{Findings, State};
use crate::regulator::watch::Attention;
use crate::settings::Key;
use pwqr_agent::budget::{Account, Grant};
use pwqr_agent::machine::Machine;
use pwqr_agent::policy::{Controller, Limits, Sample, Target, Urgency, reads_per_sample};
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
    pub monitor: Arc<Monitor<Supply>>,
    pub jobs: Arc<dyn JobSource>,
    pub spawner: Arc<Spawner>,
    pub shares_cpus: bool,
    pub memory: Memory,
}

/// What lasts from one tick to the next.
#[derive(Default)]
pub(super) struct Memory {
    routine: Routine,
    controller: Controller,
    machine: Machine,
    account: Option<Account>,
    watch_idle: bool,
    /// The counters at the last sample.
    finished: u64,
    cpu_time: Option<Duration>,
    spawn_due: Duration,
}

impl Subject for Supervisor {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        let (started, more) = self.spawn();
        // A tick that started threads was called for that, and need not sample before it is due.
        let early = self
            .memory
            .routine
            .backlog_sample_due()
            .filter(|_| started > 0 && cause == Cause::Routine);
        early.or_else(|| self.regulate(cause)).into_iter().chain(more).min()
    }
}

impl Supervisor {
    /// Starts the threads that the pool needs. Returns how many, and when to come back for more.
    fn spawn(&mut self) -> (usize, Option<Duration>) {
        let now = clock::now();
        if now >= self.memory.spawn_due {
            match self.spawner.spawn(&self.monitor, SPAWNS_PER_TICK) {
                Ok(SPAWNS_PER_TICK) => return (SPAWNS_PER_TICK, Some(Duration::ZERO)),
                Ok(started) => return (started, None),
                Err(_) => self.memory.spawn_due = now + SPAWN_RETRY,
            }
        }
        (0, Some(self.memory.spawn_due - now))
    }

    fn regulate(&mut self, cause: Cause) -> Option<Duration> {
        let (monitor, memory) = (self.monitor.clone(), &mut self.memory);
        memory.routine.begin(&monitor);
        let idle = memory.machine.idle_time(memory.watch_idle);
        let around = Sample { idle, machine: memory.machine.run_queues(), ..Sample::default() };
        let (mut parts, findings) = monitor.sample(reads_per_sample);
        let now = clock::now();
        let (mut outcome, mut grant) = (Outcome::default(), None);
        if parts.role.is_controlled() {
            (outcome.urgency, grant) = self.steer(&mut parts, findings, around, now);
        }
        let is_busy = parts.threads.busy() > 0;
        if is_busy && grant.is_some_and(|grant| grant.contested) {
            outcome.attention = Attention::States;
        }
        let next = self.memory.routine.finish(&monitor, parts, (cause, now), outcome);
        let turn = grant.and_then(|grant| grant.expires).map(|end| end.saturating_sub(now));
        // A pool that waits for its turn has nothing to sample, and is told when the turn comes.
        let waits = !is_busy && grant.is_some_and(|grant| grant.share == 0);
        next.into_iter().chain(turn).min().filter(|_| !waits)
    }

    /// Returns how soon to sample again, and the pool's share if it has one.
    fn steer(
        &mut self,
        Parts { config, threads, role: supply, .. }: &mut Parts<Supply>,
        Findings { census, long }: Findings,
        around: Sample,
        now: Duration,
    ) -> (Urgency, Option<Grant>) {
        let (mut limits, memory) = (limits(config), &mut self.memory);
        let (backlog, finished) = (!config.is_suspended() && self.jobs.any(), self.jobs.finished());
        let cpu_time = limits.quota.map(|_| clock::process_cpu_time());
        let cpu_used = cpu_time.zip(replace(&mut memory.cpu_time, cpu_time));
        let sample = Sample {
            census: threads.with_news(census),
            completed: finished - replace(&mut memory.finished, finished),
            backlog,
            queued: self.jobs.queued(),
            urgent: backlog && self.jobs.any_urgent(),
            ran_dry: supply.take_ran_dry() || !backlog,
            cpu_used: cpu_used.map_or(Duration::ZERO, |(now, before)| now.saturating_sub(before)),
            ..around
        };

        let shares = self.shares_cpus && limits.kind == Target::Auto;
        let open = || Account::open(self.monitor.agent.clone());
        memory.account = (shares && config.settings().is_on(Key::SharedBudget))
            .then(|| memory.account.take().unwrap_or_else(open));
        let demand = memory.controller.demand(&sample);
        let grant = memory.account.as_mut().map(|it| it.claim(now, demand, limits.target));
        limits.share = grant.map_or(limits.target, |grant| grant.share);

        let decision = memory.controller.decide(now, &sample, &limits);
        memory.watch_idle = decision.watch_idle;
        supply.steer(&decision);
        threads.excuse_after(decision.excuse_after);
        for slot in long.into_iter().take(decision.overtake) {
            threads.set(slot, State::Overtaken);
        }
        (decision.urgency, grant)
    }
}

fn limits(config: &Config) -> Limits {
    let (target, kind, capacity) = (config.target(), config.target_kind(), config.capacity());
    let binds = |cpus| kind == Target::Auto && cpus < capacity.cpus as f64;
    let quota = capacity.quota.filter(|quota| binds(quota.cpus()));
    Limits {
        target,
        cpus: capacity.cpus,
        share: target,
        kind,
        overtaking: config.overtakes(),
        quota,
    }
}
