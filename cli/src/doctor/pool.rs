//! What holds a pool back, if anything does.

use super::finding::{Finding, Kind};
use super::jobs::{self, culprit};
use super::watch::{Case, Cpus, FULL};
use super::{kinds, losses};
use crate::plural::{agreeing, counted};
use pwqr_core::control::{Crowd, Reason, WaitKind, labelling_hint, span};

/// Less than this much of a CPU, or of a quota's periods, is noise.
const NOTABLE: f64 = 0.25;

pub(super) fn examine(case: &Case) -> Vec<Finding> {
    let lock = jobs::contended_lock(case);
    let convoy = lock.as_ref().and_then(|lock| jobs::convoy(case, lock));
    let causes = [suspended(case), jobs::stuck(case, lock.as_ref()), jobs::runaway(case), convoy];
    let mut findings = Vec::from_iter(causes.into_iter().flatten());
    findings.extend(shortage(case).into_iter().chain(kinds::refused(case)));
    findings.extend(throttled(case).or_else(|| crowded(case)));
    findings
        .extend(kinds::slowed(case).filter(|_| is_short_of_running(case) || findings.is_empty()));
    // More threads would only feed any of the above.
    if findings.is_empty() {
        findings.extend(idle_cpus(case).or_else(|| low_concurrency(case)));
    }
    findings.splice(..0, losses::rejecting(case));
    let expired = losses::expired(case);
    if findings.is_empty() && expired.iter().all(|finding| finding.healthy) {
        findings.push(healthy(case));
    }
    findings.splice(..0, expired);
    let named = findings.iter().filter_map(|finding| finding.job.as_deref());
    let hint = labelling_hint(case.now().jobs.iter().map(|job| &*job.name), named);
    findings.extend(hint.map(|hint| Finding::fine(Kind::Unlabelled, hint)));

    let pool = case.now();
    let degraded = |reason| Finding::problem(Kind::Degraded, format!("degraded: {reason}"));
    findings.extend(pool.degraded.iter().map(degraded));
    if let count @ 1.. = pool.gauge("panicked") {
        let text = format!("{count} {} panicked", agreeing(count, "job has", "jobs have"));
        findings.push(Finding::problem(Kind::Panicked, text));
    }
    findings.extend(pool.ignored.iter().map(|setting| Finding {
        healthy: !setting.suspect,
        ..Finding::problem(Kind::Ignored, setting.text.clone())
    }));
    findings
}

fn suspended(case: &Case) -> Option<Finding> {
    let text = format!("suspended, with {}; {}", case.queued(), case.how_to_resume());
    (case.now().value("suspended")? == "on").then(|| Finding::problem(Kind::Suspended, text))
}

fn shortage(case: &Case) -> Option<Finding> {
    let shortages = [
        (
            Reason::Descriptors,
            Kind::Descriptors,
            "raise RLIMIT_NOFILE, as with `ulimit -n` or LimitNOFILE=",
        ),
        (Reason::Memory, Kind::Memory, "give the process more memory, or each job less"),
    ];
    shortages.into_iter().find_map(|(reason, kind, remedy)| {
        let mut whys = case.looks.iter().rev().flat_map(|look| &look.why);
        let why = whys.find(|why| why.reason == reason)?;
        let is_often = case.often(|look| look.why.as_ref().is_some_and(|why| why.reason == reason));
        let text = format!("short of {}: {}. To run more at once, {remedy}", kind.name(), why.text);
        is_often.then(|| Finding::problem(kind, text))
    })
}

/// A pool paces itself to its quota, so the kernel may never need to stop it.
fn throttled(case: &Case) -> Option<Finding> {
    let Cpus { quota, throttled, process, allowed, .. } = case.cpus;
    let quota = quota?.cpus();
    let is_paced = quota < allowed && case.has_backlog() && process >= FULL * quota;
    let text = format!(
        "throttled: the process uses {process:.2} CPUs of its cgroup's quota of {quota}, and was stopped in \
         {:.0}% of the periods, with {}; only a larger quota will help",
        100.0 * throttled,
        case.queued()
    );
    let is_stopped = throttled >= NOTABLE && case.mean("busy") > 0.0;
    (is_paced || is_stopped).then(|| Finding::problem(Kind::Throttled, text))
}

fn crowded(case: &Case) -> Option<Finding> {
    let ([target, capacity], running) =
        (["concurrency", "capacity"].map(|it| case.now().gauge(it)), case.mean("running"));
    let (Cpus { allowed, busy, pools, .. }, share) = (case.cpus, case.share());
    let others = busy - pools;
    let text = if others >= NOTABLE * allowed && share.waiting >= NOTABLE.max(share.running / 2.0) {
        format!(
            "crowded: other threads use {others:.1} of the {}, so workers wait for a CPU {:.0}% of the time \
             that they could run; move the other work, or give this process a cgroup with more weight",
            counted(allowed, "CPU"),
            100.0 * share.waiting / (share.waiting + share.running)
        )
    } else if target > capacity && running > 2.0 * capacity as f64 {
        format!(
            "crowded: {running:.0} threads share {}, so each job runs slowly; {}",
            counted(capacity, "CPU"),
            case.how_to_set(case.target_tunable(), capacity)
        )
    } else {
        return None;
    };
    Some(Finding::problem(Kind::Crowded, text))
}

/// Whether fewer threads run than the target and the CPUs have room for.
fn is_short_of_running(case: &Case) -> bool {
    let room = case.now().gauge("concurrency").min(case.now().gauge("capacity"));
    // Threads that keep waking at a lock pass for running in a sample, but their clocks tell.
    let is_measured = !case.workers.is_empty() && case.workers.iter().all(|it| it.share.is_some());
    let measured = if is_measured { case.share().running + case.share().waiting } else { f64::MAX };
    case.mean("running").min(measured) < FULL * room as f64
}

/// Why jobs stay queued although the CPUs have room, if they do.
fn idle_cpus(case: &Case) -> Option<Finding> {
    if !(case.has_backlog() && is_short_of_running(case)) {
        return None;
    }
    let behind = || {
        let text = format!("behind: {}", case.why().map_or(case.queued(), |why| why.text.clone()));
        let (place, job) = commonest_wait(case);
        Finding::problem(Kind::Behind, text + &place).about(job)
    };
    let explanations = [kinds::bottleneck, at_limit, kinds::silent, kinds::limited];
    Some(explanations.iter().find_map(|explain| explain(case)).unwrap_or_else(behind))
}

/// Where most of the blocked threads are, as a clause, and the oldest job there.
fn commonest_wait(case: &Case) -> (String, Option<String>) {
    let blocked = case.fullest().blocked();
    let clause = Crowd::by_wait(blocked.clone()).into_iter().next().and_then(|crowd| {
        let Crowd { waits_on: wait, count, .. } = crowd;
        let there = blocked.filter(|it| it.wait().as_ref() == Some(&wait));
        let thread = there.max_by_key(|it| it.job_ms)?;
        let place = thread.blocked_in.as_deref().unwrap_or("the kernel");
        Some((
            format!(" ({count} in {place}: {} waits on {wait})", culprit(thread)),
            thread.job.clone(),
        ))
    });
    clause.unwrap_or_default()
}

/// Whether every kind with a queue is at a named limit, so that more threads would start no job.
fn is_chosen(case: &Case) -> bool {
    let queued = case.why().into_iter().flat_map(|why| &why.kinds).filter(|kind| kind.queued > 0);
    queued.map(|kind| kind.reason == Reason::Named).min() == Some(true)
}

fn at_limit(case: &Case) -> Option<Finding> {
    let limit = if case.now().mode == "fixed" { "concurrency" } else { "max-threads" };
    let max = case.number(limit)?;
    let is_full = case.mostly(|look| {
        let mut kinds = look.why.iter().flat_map(|why| &why.kinds);
        look.pool.gauge("busy") >= max || kinds.any(|kind| kind.reason == Reason::Bulkhead)
    });
    if !is_full || is_chosen(case) {
        return None;
    }
    let [running, blocked, busy] =
        ["running", "blocked", "busy"].map(|it| case.fullest().pool.gauge(it));
    let who = if running == 0 {
        "every worker".into()
    } else {
        format!("{blocked} of {}", counted(busy, "worker"))
    };
    let is_own_choice = case.now().tunables.get(limit).is_some_and(|it| it.source != "default");
    let (is_moving, calls_out) =
        (case.rise("completed") > 0, case.mainly_waits_on(WaitKind::Socket));
    let is_meant = is_own_choice && is_moving && calls_out;
    let remedy = match () {
        () if case.mainly_waits_on(WaitKind::Lock) => {
            "more threads would probably wait at the same locks".into()
        }
        () if is_meant => "that limit was set on purpose, and protects what they call".into(),
        () if !is_moving && (calls_out || !is_own_choice) => {
            "no job has ended in the last second, so more threads would only wait too".into()
        }
        () if is_own_choice => format!(
            "unless that limit is there to protect a back end, {}",
            case.how_to_set(limit, max.saturating_mul(2))
        ),
        () => case.how_to_set(limit, max.saturating_mul(2)),
    };
    let (place, job) = commonest_wait(case);
    let most_busy = case.looks.iter().map(|look| look.pool.gauge("busy")).fold(0, u64::max);
    let spare = match max.saturating_sub(most_busy) {
        0 => String::new(),
        spare => format!(", {} kept for other kinds of job", counted(spare, "thread")),
    };
    let text =
        format!("at {limit} with {who} blocked{place}{spare}, and {}; {remedy}", case.queued());
    let finding = if is_meant {
        Finding::fine(Kind::Limited, text)
    } else {
        Finding::problem(Kind::AtLimit, text)
    };
    Some(finding.about(job))
}

fn low_concurrency(case: &Case) -> Option<Finding> {
    let [target, capacity] = ["concurrency", "capacity"].map(|it| case.now().gauge(it));
    let limit = case.target_tunable();
    let mut remedy = case.how_to_set(limit, capacity);
    if case.now().mode == "regulated" && case.number("max-threads") < Some(capacity) {
        remedy = format!("{remedy}; and {}", case.how_to_set("max-threads", capacity));
    }
    let text =
        format!("{limit} {target} is below the {capacity} CPUs, with {}; {remedy}", case.queued());
    let holds =
        target < capacity && case.has_backlog() && !is_short_of_running(case) && !case.is_serial();
    holds.then(|| Finding::problem(Kind::LowConcurrency, text))
}

fn healthy(case: &Case) -> Finding {
    let [target, running, blocked, queued] =
        ["concurrency", "running", "blocked", "queued"].map(|it| case.now().gauge(it));
    let ended = case.rise("completed");
    let is_idle = case.looks.iter().all(|look| look.threads.iter().all(|it| it.job_ms.is_none()));
    let (kind, text) = if is_idle && queued == 0 && ended == 0 {
        (Kind::Idle, "idle".into())
    } else if case.has_backlog() {
        let why = if case.is_serial() {
            "its one thread is in use"
        } else {
            "more threads would not help"
        };
        (Kind::CpuBound, format!("CPU-bound: {running} running with {}; {why}", case.queued()))
    } else if ended == 0 && running == 0 && blocked > 0 {
        let (place, _) = commonest_wait(case);
        let are = agreeing(blocked, "is", "are");
        (
            Kind::Waiting,
            format!("no job ended in the last second, and {blocked} {are} blocked{place}"),
        )
    } else {
        let counts =
            format!("{running} running and {blocked} blocked against a target of {target}");
        (Kind::KeepingUp, format!("keeping up: {counts}, with {}", case.queued()))
    };
    match case
        .busy()
        .first()
        .map(|it| &it.status)
        .filter(|it| it.job_ms >= Some(jobs::TOO_LONG / 10))
    {
        Some(oldest) => {
            let age = span(oldest.job_ms.unwrap_or_default());
            let text = format!("{text}; the oldest is {}, at {age}", culprit(oldest));
            Finding::fine(kind, text).about(oldest.job.clone())
        }
        None => Finding::fine(kind, text),
    }
}
