//! Findings about the threads that are in none of a process's pools.

use super::finding::{Finding, Kind};
use super::jobs::{TOO_LONG, stack};
use crate::others::Group;
use crate::scheduler::Worker;
use pwqr_core::control::{Pid, span};

/// How the names of other pools' workers begin. Out of work, those sleep at a futex or an epoll. Any
/// other thread may have good reason to sleep anywhere for days, as one that reads a socket does.
/// Rayon names no threads itself, so its workers are known only if the application names them so.
const WORKERS: [&str; 5] = ["tokio-", "rayon", "blocking-", "async-std/", "actix-"];
/// How many groups with nothing wrong are shown.
const SHOWN: usize = 5;

pub(super) fn examine(pid: Pid, groups: &[Group]) -> Vec<Finding> {
    // Every process has these.
    let is_given = |it: &Worker| it.tid == Some(pid.0) || it.status.name.starts_with("pwqr-");
    let is_notable =
        |group: &&Group| !group.threads.iter().all(is_given) || group.percent() >= Some(25);
    let mut findings = Vec::new();
    for (rank, group) in groups.iter().filter(is_notable).enumerate() {
        let fine = || (rank < SHOWN).then(|| Finding::fine(Kind::OtherThreads, group.sentence()));
        let found = stuck(group).or_else(fine);
        findings.extend(found.map(|it| Finding {
            subject: group.name.clone(),
            pid: Some(pid),
            ..it
        }));
    }
    findings
}

fn stuck(group: &Group) -> Option<Finding> {
    WORKERS.iter().find(|prefix| group.name.starts_with(*prefix))?;
    let in_jobs =
        group.threads.iter().filter(|it| it.status.wait().is_some() && !it.status.may_be_idle());
    let asleep = in_jobs.filter_map(|it| Some((it.asleep_for()?.as_millis() as u64, it)));
    let (millis, worker) = asleep.max_by_key(|it| it.0).filter(|it| it.0 >= TOO_LONG)?;
    let text = format!(
        "stuck: a job of another library's pool has waited on {} for {}; {}{}",
        worker.status.wait()?,
        span(millis),
        group.sentence(),
        stack(worker)
    );
    Some(Finding::problem(Kind::Stuck, text))
}
