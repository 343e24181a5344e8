//! Watching a process for a second.

use crate::others::{Group, groups};
use crate::plural::counted;
use crate::scheduler::{Share, Surroundings, Tasks, Worker};
use pwqr_agent::cgroup::Quota;
use pwqr_core::control::{
    ControlError, Pid, PoolId, PoolStatus, Process, ThreadStatus, WaitKind, Why,
};
use std::collections::BTreeMap;
use std::time::Duration;

/// Of CPUs or threads, this much of what there is counts as all of it.
pub(super) const FULL: f64 = 0.75;
const LOOKS: usize = 6;
const PAUSE: Duration = Duration::from_millis(200);

pub(super) struct Look {
    pub pool: PoolStatus,
    pub threads: Vec<ThreadStatus>,
    /// An idle pool is not asked.
    pub why: Option<Why>,
}

impl Look {
    /// The threads that are asleep in a job.
    pub fn blocked(&self) -> impl Iterator<Item = &ThreadStatus> + Clone {
        self.threads.iter().filter(|it| it.job_ms.is_some() && it.wait().is_some())
    }
}

/// What the CPUs did meanwhile. Amounts are in CPUs.
#[derive(Clone, Copy, Default)]
pub(super) struct Cpus {
    pub allowed: f64,
    pub quota: Option<Quota>,
    /// The share of the quota's periods in which the kernel stopped the process.
    pub throttled: f64,
    /// Used by anything, by this process, and by the workers of all its pools.
    pub busy: f64,
    pub process: f64,
    pub pools: f64,
}

/// One pool over that second.
pub(super) struct Case {
    pub pid: Pid,
    /// There is at least one.
    pub looks: Vec<Look>,
    /// As of the last look.
    pub workers: Vec<Worker>,
    pub cpus: Cpus,
}

/// Returns each pool, and the rest of the process unless only the pool with this `name` is of interest.
pub(super) fn watch(pid: Pid, name: Option<&str>) -> Result<(Vec<Case>, Vec<Group>), ControlError> {
    let (process, mut looks) = (Process::open(pid)?, BTreeMap::<PoolId, Vec<Look>>::new());
    let (tasks_before, before) = (Tasks::read(pid), Surroundings::read(pid));
    for look in 0..LOOKS {
        std::thread::sleep(if look > 0 { PAUSE } else { Duration::ZERO });
        let (pools, mut threads) = (process.pools()?, process.all_threads()?);
        looks.retain(|id, _| threads.contains_key(id));
        for pool in pools {
            let Some(threads) = threads.remove(&pool.id) else { continue };
            let has_jobs = pool.gauge("busy") + pool.gauge("queued") > 0;
            let is_wanted = has_jobs && name.is_none_or(|name| name == pool.name);
            let why = is_wanted.then(|| process.why_among(pool.id, &threads).ok()).flatten();
            looks.entry(pool.id).or_default().push(Look { pool, threads, why });
        }
    }
    let (tasks, after) = (Tasks::read(pid), Surroundings::read(pid));
    let others = if name.is_none() { process.other_threads()? } else { Vec::new() };
    let others = tasks.workers(&tasks_before, others);
    let case = |looks: Vec<Look>| {
        let workers = tasks.workers(&tasks_before, looks[looks.len() - 1].threads.clone());
        Case { pid, looks, workers, cpus: Cpus::default() }
    };
    let cases = Vec::from_iter(looks.into_values().map(case));
    let cpus = Cpus {
        allowed: after.cpus as f64,
        quota: after.quota,
        throttled: after.throttled(&before),
        busy: after.busy_cpus(&before),
        process: tasks.total(&tasks_before).running,
        pools: cases.iter().map(|case| case.share().running).sum(),
    };
    Ok((cases.into_iter().map(|case| Case { cpus, ..case }).collect(), groups(others)))
}

impl Case {
    pub fn now(&self) -> &PoolStatus {
        &self.looks[self.looks.len() - 1].pool
    }

    /// How much a counter rose.
    pub fn rise(&self, counter: &str) -> u64 {
        self.now().gauge(counter).saturating_sub(self.looks[0].pool.gauge(counter))
    }

    pub fn mean(&self, gauge: &str) -> f64 {
        self.looks.iter().map(|look| look.pool.gauge(gauge) as f64).sum::<f64>()
            / self.looks.len() as f64
    }

    /// Whether this held at every look but one.
    pub fn mostly(&self, holds: impl Fn(&Look) -> bool) -> bool {
        self.looks.iter().filter(|look| holds(look)).count() >= (self.looks.len() - 1).max(1)
    }

    /// Whether it held at half of them.
    pub fn often(&self, holds: impl Fn(&Look) -> bool) -> bool {
        2 * self.looks.iter().filter(|look| holds(look)).count() >= self.looks.len()
    }

    /// The latest of the looks that found the most jobs blocked. Another may have caught them between two waits.
    pub fn fullest(&self) -> &Look {
        let blocked = |look: &&Look| (look.blocked().count(), look.pool.gauge("blocked"));
        self.looks.iter().max_by_key(blocked).expect("there is at least one")
    }

    /// Whether at least half of the waits that any look found were of this kind.
    pub fn mainly_waits_on(&self, kind: WaitKind) -> bool {
        let waits = self.looks.iter().flat_map(Look::blocked).filter_map(ThreadStatus::wait);
        let (these, others): (Vec<_>, Vec<_>) = waits.partition(|wait| wait.kind == kind);
        these.len() >= others.len().max(1)
    }

    /// The latest that the application said.
    pub fn why(&self) -> Option<&Why> {
        self.looks.iter().rev().find_map(|look| look.why.as_ref())
    }

    /// The queue's length, in words.
    pub fn queued(&self) -> String {
        format!("{} queued", counted(self.now().gauge("queued"), "job"))
    }

    pub fn has_backlog(&self) -> bool {
        self.mostly(|look| look.pool.gauge("queued") > 0)
    }

    pub fn share(&self) -> Share {
        self.workers.iter().filter_map(|worker| worker.share).sum()
    }

    /// The workers that are in a job, the oldest job first.
    pub fn busy(&self) -> Vec<&Worker> {
        let mut busy = Vec::from_iter(self.workers.iter().filter(|it| it.status.job_ms.is_some()));
        busy.sort_by_key(|worker| std::cmp::Reverse(worker.status.job_ms));
        busy
    }
}
