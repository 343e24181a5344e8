//! The agent's tick for a pool: sample, ask the controller, and apply its answer.

use super::supply::Supply;
use crate::kinds::{Counts, KindId, Kinds, Limit};
use crate::regulator::config::Config;
use crate::regulator::monitor::{Monitor, Parts};
use crate::regulator::routine::{Outcome, Routine};
use crate::regulator::threads::{Findings, State};
use crate::regulator::watch::Attention;
use crate::settings::Key;
use pwqr_agent::budget::{Account, Grant};
use pwqr_agent::capacity::Spending;
use pwqr_agent::children::ChildWatch;
use pwqr_agent::machine::Machine;
use pwqr_agent::policy::{
    Controller, Decision, KindSample, Limits, Sample, Target, Urgency, reads_per_sample,
};
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Alert, Cause, Subject};
use std::mem::replace;
use std::sync::Arc;
use std::time::Duration;

const NO_IDLE_TIME: &str =
    "/proc/stat shows no idle time, so while the process has children the CPUs count as full";
const NO_CGROUP_USAGE: &str =
    "the cgroup's CPU time cannot be read, so only this process's counts against the quota";

pub(super) struct Supervisor {
    monitor: Arc<Monitor<Supply>>,
    routine: Routine,
    /// Fixed and dynamic pools have none.
    steering: Option<Steering>,
}

/// What the controller's part of a tick keeps for the next.
struct Steering {
    controller: Controller,
    kinds: Arc<Kinds>,
    machine: Machine,
    children: ChildWatch,
    spending: Spending,
    /// How to call the agent for this pool, if it may be part of the shared budget.
    alert: Option<Alert>,
    account: Option<Account>,
    /// What the last sample found worth watching.
    watch_idle: bool,
    count_children: bool,
    has_quota: bool,
    /// The counters at the last sample: the pool's, and each kind's.
    finished: u64,
    left: Vec<u64>,
}

impl Supervisor {
    pub fn new(monitor: Arc<Monitor<Supply>>, shares_cpus: bool) -> Self {
        let is_controlled = monitor.read(|parts| parts.role.is_controlled());
        let steering = monitor.kinds.clone().filter(|_| is_controlled).map(|kinds| Steering {
            controller: Controller::default(),
            kinds,
            machine: Machine::default(),
            spending: Spending::default(),
            alert: shares_cpus.then(|| monitor.agent.clone()),
            account: None,
            children: ChildWatch::default(),
            watch_idle: false,
            count_children: false,
            has_quota: false,
            finished: 0,
            left: Vec::new(),
        });
        steering.iter().for_each(|it| monitor.lock().role.blind_spots = it.blind_spots());
        Self { monitor, routine: Routine::default(), steering }
    }
}

impl Subject for Supervisor {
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
}

impl Steering {
    /// The part of a sample that needs no lock.
    fn look_around(&mut self) -> Sample<'static> {
        Sample {
            idle: self.machine.idle_time(self.watch_idle),
            children: self.children.look(),
            child_count: self.count_children.then(|| self.children.count()).flatten(),
            cpu_used: self.spending.since(self.has_quota),
            ..Sample::default()
        }
    }

    fn blind_spots(&self) -> Vec<&'static str> {
        let all =
            [(self.machine.is_blind(), NO_IDLE_TIME), (self.spending.is_blind(), NO_CGROUP_USAGE)];
        all.into_iter().filter_map(|(applies, reason)| applies.then_some(reason)).collect()
    }

    /// Returns how soon to sample again, and the pool's share if it has one.
    fn steer(
        &mut self,
        Parts { config, threads, role: supply, .. }: &mut Parts<Supply>,
        findings: Findings,
        around: Sample,
        now: Duration,
    ) -> (Urgency, Option<Grant>) {
        let mut limits = limits(config);
        let (backlog, finished) =
            (!config.is_suspended() && supply.jobs.any(), supply.jobs.finished());
        let sample = Sample {
            census: threads.with_news(findings.census),
            kinds: &self.sample_kinds(&findings, config.is_suspended()),
            completed: finished - replace(&mut self.finished, finished),
            backlog,
            queued: supply.jobs.startable(),
            urgent: backlog && supply.jobs.any_urgent(),
            ran_dry: supply.take_ran_dry() || !backlog,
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
        (self.watch_idle, self.count_children) = (decision.watch_idle, decision.count_children);
        self.has_quota = limits.quota.is_some();
        supply.blind_spots = self.blind_spots();
        supply.steer(&decision);
        if self.set_limits(&decision) {
            supply.jobs.limits_changed();
        }
        threads.excuse_after(decision.excuse_after);
        for slot in findings.long.into_iter().take(decision.overtake) {
            threads.set(slot, State::Overtaken);
        }
        (decision.urgency, grant)
    }

    fn sample_kinds(&mut self, findings: &Findings, is_suspended: bool) -> Vec<KindSample> {
        let describe = |(id, counts): (KindId, Counts)| {
            self.left.resize(self.left.len().max(id.index() + 1), 0);
            let (blocked, ages) = findings.blocked(id);
            KindSample {
                in_flight: counts.in_flight,
                blocked: blocked.min(counts.in_flight as f64),
                ages,
                queued: if is_suspended { 0 } else { counts.queued },
                completed: counts.left - replace(&mut self.left[id.index()], counts.left),
                named: counts.limit.filter(|it| matches!(it, Limit::Named(_))).map(Limit::jobs),
            }
        };
        self.kinds.counts().map(describe).collect()
    }

    /// Returns whether any has changed.
    fn set_limits(&self, decision: &Decision) -> bool {
        let limits = (0..=u8::MAX).map(KindId).zip(&decision.limits);
        limits.fold(false, |changed, (id, &limit)| self.kinds.set_automatic(id, limit) || changed)
    }
}

fn limits(config: &Config) -> Limits {
    let (target, kind, capacity) = (config.target(), config.target_kind(), config.capacity());
    let binds = |cpus| kind == Target::Auto && cpus < capacity.cpus as f64;
    let quota = capacity.quota.filter(|quota| binds(quota.cpus()));
    Limits {
        target,
        cpus: capacity.cpus,
        max_threads: config.max_threads(),
        share: target,
        kind,
        overtaking: config.overtakes(),
        quota,
    }
}
