//! Describing each thread, and the jobs of each name, to an operator.

use super::report::{JobStatus, ThreadStatus};
use crate::regulator::{Inspect, ThreadView};
use pwqr_agent::probe::Probe;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

fn text(probe: &Probe, file: &str) -> Option<String> {
    let bytes = probe.read(file)?;
    Some(String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(&bytes)).into())
}

/// The kernel function that a thread sleeps in, or failing that its system call.
fn blocked_in(probe: &Probe) -> Option<String> {
    text(probe, "wchan").filter(|name| name != "0").or_else(|| {
        let number: u32 = text(probe, "syscall")?.split(' ').next()?.parse().ok()?;
        Some(format!("syscall {number}"))
    })
}

fn millis(time: Duration) -> u64 {
    time.as_millis() as u64
}

pub(super) fn threads(regulator: &dyn Inspect) -> Vec<ThreadStatus> {
    let status = |view: &ThreadView| {
        let (probe, thread) = (view.probe()?, &view.thread);
        let progress = view.has_job.then(|| thread.progress()).flatten();
        let profile = regulator.profile().filter(|_| view.has_job);
        let is_blocked = view.state == "blocked";
        Some(ThreadStatus {
            tid: probe.tid().as_raw() as u32,
            name: text(probe, "comm").unwrap_or_default(),
            state: view.state.into(),
            cpu: thread.cpu().0,
            job_ms: view.has_job.then(|| millis(thread.job_age())),
            blocked_in: is_blocked.then(|| blocked_in(probe)).flatten(),
            job: profile.map(|profile| profile.names.text(thread.inner_name())),
            joined_ms: profile.and_then(|_| thread.since_join()).map(millis),
            job_cpu_ms: progress.map(|progress| millis(progress.cpu_time)),
            asleep_ms: progress.filter(|_| is_blocked).map(|progress| millis(progress.asleep)),
            waits_on: is_blocked.then(|| super::waits::of(probe)).flatten(),
        })
    };
    regulator.threads().iter().filter_map(status).collect()
}

pub(super) fn jobs(regulator: &dyn Inspect) -> Vec<JobStatus> {
    let Some(profile) = regulator.profile() else { return Vec::new() };
    let mut running = HashMap::<_, Vec<_>>::new();
    for view in regulator.threads().into_iter().filter(|view| view.has_job) {
        running.entry(view.thread.job_name()).or_default().push(view.thread);
    }
    let mut by_text = BTreeMap::<_, JobStatus>::new();
    for mut usage in profile.usage() {
        let job = by_text.entry(profile.names.text(usage.name)).or_default();
        for thread in running.remove(&usage.name).unwrap_or_default() {
            let progress = thread.progress().unwrap_or_default();
            usage.cpu += progress.cpu_time;
            usage.blocked += progress.asleep;
            job.running += 1;
            job.oldest_ms = job.oldest_ms.max(Some(millis(thread.job_age())));
        }
        job.count += usage.started;
        job.cpu_ms += millis(usage.cpu);
        job.blocked_ms += millis(usage.blocked);
    }
    by_text.into_iter().map(|(name, job)| JobStatus { name, ..job }).collect()
}
