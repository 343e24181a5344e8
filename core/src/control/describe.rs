//! Describing a pool, each thread, and the jobs of each kind, to an operator.

use super::explain::{Threads, holder};
use super::report::{Ignored, JobStatus, PoolId, PoolStatus, Setting, ThreadStatus};
use super::{GAUGES, waits};
use crate::kinds::KindId;
use crate::regulator::{Inspect, ThreadView};
use crate::settings::{Notice, SHOWN, Settings};
use crate::{Access, KindStats, Stats};
use pwqr_agent::probe::Probe;
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// The most kinds that are shown, so that a pool fits on the board. The busiest go first.
const MOST_KINDS: usize = 4096;

fn text(probe: &Probe, file: &str) -> Option<String> {
    let bytes = probe.read(file)?;
    Some(String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(&bytes)).into())
}

/// The part of a thread's status that says where it sleeps, and on what.
fn sleep(probe: &Probe, is_blocked: bool, is_in_job: bool) -> ThreadStatus {
    if !is_blocked {
        return ThreadStatus::default();
    }
    let (function, call) =
        (text(probe, "wchan").filter(|name| name != "0"), text(probe, "syscall"));
    let number =
        || Some(format!("syscall {}", call.as_ref()?.split(' ').next()?.parse::<u32>().ok()?));
    ThreadStatus {
        blocked_in: function.or_else(number),
        waits_on: call.as_ref().and_then(|call| waits::of(probe, call, is_in_job)),
        is_call_hidden: call.is_none(),
        ..ThreadStatus::default()
    }
}

fn millis(time: Duration) -> u64 {
    time.as_millis() as u64
}

/// All of them, or `only` the one with this id.
pub(super) fn threads(regulator: &dyn Inspect, only: Option<u32>) -> Vec<ThreadStatus> {
    let status = |view: &ThreadView| {
        let (probe, thread) = (view.probe()?, &view.thread);
        let tid =
            Some(probe.tid().as_raw() as u32).filter(|&tid| only.is_none_or(|it| it == tid))?;
        let progress = view.has_job.then(|| thread.progress()).flatten();
        let kinds = regulator.kinds().filter(|_| view.has_job);
        let is_blocked = view.state == "blocked";
        let mut status = ThreadStatus {
            tid,
            name: text(probe, "comm").unwrap_or_default(),
            state: view.state.into(),
            cpu: thread.cpu().0,
            job_ms: view.has_job.then(|| millis(thread.job_age())),
            job: kinds.map(|kinds| kinds.text(thread.inner_kind())),
            joined_ms: kinds.and_then(|_| thread.since_join()).map(millis),
            job_cpu_ms: progress.map(|progress| millis(progress.cpu_time)),
            asleep_ms: progress.filter(|_| is_blocked).map(|progress| millis(progress.asleep)),
            ..sleep(probe, is_blocked, kinds.is_some())
        };
        // Another pool's worker may be registered here, but wait for its work elsewhere.
        if regulator.kinds().is_none()
            && !thread.has_waited()
            && status.wait().is_some_and(|wait| wait.may_be_for_work())
        {
            (status.job_ms, status.job_cpu_ms) = (None, None);
        }
        Some(status)
    };
    regulator.threads().iter().filter_map(status).collect()
}

/// The process's threads, less those that are `known`.
pub(super) fn other_threads(known: &HashSet<u32>) -> Vec<ThreadStatus> {
    let status = |probe: Probe| {
        let tid = Some(probe.tid().as_raw() as u32).filter(|tid| !known.contains(tid))?;
        let seen = probe.observe()?;
        Some(ThreadStatus {
            tid,
            name: text(&probe, "comm")?,
            state: if seen.blocked { "blocked" } else { "running" }.into(),
            cpu: seen.cpu.map_or(0, |cpu| cpu.0),
            ..sleep(&probe, seen.blocked, false)
        })
    };
    Probe::all().into_iter().filter_map(status).collect()
}

fn jobs(regulator: &dyn Inspect, room: Threads) -> Vec<JobStatus> {
    let Some(kinds) = regulator.kinds() else { return Vec::new() };
    let mut running = HashMap::<_, Vec<_>>::new();
    for view in regulator.threads().into_iter().filter(|view| view.has_job) {
        running.entry(Some(view.thread.kind())).or_default().push(view.thread);
    }
    let journal = regulator.journal();
    let describe = |(id, kind): (Option<KindId>, KindStats)| {
        let (mut cpu, mut blocked) = id.map(|id| kinds.profile(id).costs.get()).unwrap_or_default();
        let threads = running.remove(&id).unwrap_or_default();
        for progress in threads.iter().filter_map(|thread| thread.progress()) {
            (cpu, blocked) = (cpu + progress.cpu_time, blocked + progress.asleep);
        }
        JobStatus {
            held_by: id.and_then(|id| holder(&journal, id, &kind, room)),
            name: kind.name,
            count: kind.started,
            running: threads.len() as u64,
            cpu_ms: millis(cpu),
            blocked_ms: millis(blocked),
            oldest_ms: threads.iter().map(|thread| millis(thread.job_age())).max(),
            limit: kind.limit.map(|jobs| jobs as u64),
            named: kind.is_named,
            in_flight: kind.in_flight as u64,
            queued: kind.queued as u64,
            rate: (kind.rate * 100.0).round() / 100.0,
            expired: kind.expired,
            expiry_rate: (kind.expiry_rate * 100.0).round() / 100.0,
        }
    };
    let mut jobs = Vec::from_iter(kinds.stats().into_iter().map(describe));
    jobs.sort_by_key(|job| Reverse((job.is_expiring(), job.queued, job.in_flight, job.count)));
    jobs.truncate(MOST_KINDS);
    jobs.sort_by(|a, b| a.name.cmp(&b.name));
    jobs
}

pub(super) fn in_full(id: PoolId, pool: &dyn Inspect) -> PoolStatus {
    let ignored = crate::settings::ignored(pool.label()).into_iter();
    let ignored = ignored.map(|Notice { text, suspect }| Ignored { text, suspect });
    let slips = pool.kinds().into_iter().flat_map(|kinds| kinds.slips(|_| true)).take(SHOWN);
    let ignored = slips
        .map(|slip| Ignored { text: slip.to_string(), suspect: true })
        .chain(ignored)
        .collect();
    let (stats, settings) = (pool.stats(), pool.settings());
    let jobs = jobs(pool, Threads::of(&stats, &settings));
    PoolStatus { jobs, ignored, ..summary(id, pool, stats, &settings) }
}

pub(super) fn status(id: PoolId, pool: &dyn Inspect) -> PoolStatus {
    summary(id, pool, pool.stats(), &pool.settings())
}

fn summary(id: PoolId, pool: &dyn Inspect, stats: Stats, settings: &Settings) -> PoolStatus {
    let tunables = settings.knobs().map(|knob| {
        let held = settings.of(&knob);
        let (value, source) = (held.value.to_string(), held.source.name().into());
        (knob.to_string(), Setting { value, source, cap: held.cap.map(|cap| cap.to_string()) })
    });
    PoolStatus {
        id,
        name: pool.label().into(),
        mode: settings.mode.name().into(),
        read_only: settings.access == Access::ReadOnly,
        gauges: GAUGES.iter().map(|gauge| (gauge.name.into(), (gauge.read)(&stats))).collect(),
        tunables: tunables.collect(),
        signal: stats.signal,
        degraded: stats.degraded,
        queue_wait: stats.queue_wait,
        run_time: stats.run_time,
        ..PoolStatus::default()
    }
}
