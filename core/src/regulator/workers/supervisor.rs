//! The agent's tick for a pool: sample, ask the controller, and apply its answer.

use super::supply::Supply;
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
use pwqr_agent::thread::{Alert, Cause, Subject};
use std::mem::replace;
use std::sync::Arc;
use std::time::Duration;

pub(super) struct Supervisor {
    monitor: Arc<Monitor<Supply>>,
    routine: Routine,
    machine: Machine,
    steering: Steering,
}

/// What the controller's part of a tick keeps for the next.
#[derive(Default)]
struct Steering {
    controller: Controller,
    /// How to call the agent for this pool, if it may be part of the shared budget.
    alert: Option<Alert>,
    account: Option<Account>,
    watch_idle: bool,
    /// The counters at the last sample.
    finished: u64,
    cpu_time: Option<Duration>,
}

impl Supervisor {
    pub fn new(monitor: Arc<Monitor<Supply>>, shares_cpus: bool) -> Self {
        let alert = shares_cpus.then(|| monitor.agent.clone());
        let steering = Steering { alert, ..Steering::default() };
        Self { monitor, routine: Routine::default(), machine: Machine::default(), steering }
    }
}

impl Subject for Supervisor {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        let Self { monitor, routine, machine, steering } = self;
        routine.begin(monitor);
        let idle = machine.idle_time(steering.watch_idle);
        let around = Sample { idle, machine: machine.run_queues(), ..Sample::default() };
        let (mut parts, findings) = monitor.sample(reads_per_sample);
        let now = clock::now();
        let (mut outcome, mut grant) = (Outcome::default(), None);
        if parts.role.is_controlled() {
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
}

impl Steering {
    /// Returns how soon to sample again, and the pool's share if it has one.
    fn steer(
        &mut self,
        Parts { config, threads, role: supply, .. }: &mut Parts<Supply>,
        Findings { census, long }: Findings,
        around: Sample,
        now: Duration,
    ) -> (Urgency, Option<Grant>) {
        let mut limits = limits(config);
        let (backlog, finished) =
            (!config.is_suspended() && supply.jobs.any(), supply.jobs.finished());
        let cpu_time = limits.quota.map(|_| clock::process_cpu_time());
        let cpu_used = cpu_time.zip(replace(&mut self.cpu_time, cpu_time));
        let sample = Sample {
            census: threads.with_news(census),
            completed: finished - replace(&mut self.finished, finished),
            backlog,
            queued: supply.jobs.queued(),
            urgent: backlog && supply.jobs.any_urgent(),
            ran_dry: supply.take_ran_dry() || !backlog,
            cpu_used: cpu_used.map_or(Duration::ZERO, |(now, before)| now.saturating_sub(before)),
            ..around
        };

        let shares = limits.kind == Target::Auto && config.settings().is_on(Key::SharedBudget);
        let open =
            |alert: &Alert| self.account.take().unwrap_or_else(|| Account::open(alert.clone()));
        self.account = self.alert.as_ref().filter(|_| shares).map(open);
        let demand = self.controller.demand(&sample);
        let grant = self.account.as_mut().map(|it| it.claim(now, demand, limits.target));
        limits.share = grant.map_or(limits.target, |grant| grant.share);

        let decision = self.controller.decide(now, &sample, &limits);
        self.watch_idle = decision.watch_idle;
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
