//! Findings about particular jobs: stuck ones, runaways and convoys.

use super::finding::{Finding, Kind};
use super::watch::{Case, Look};
use crate::plural::{agreeing, counted};
use crate::scheduler::Worker;
use crate::threads::stack_command;
use pwqr_core::control::{Crowd, ThreadStatus, Wait, WaitKind, span};

/// A job is stuck or a runaway after this many milliseconds.
pub(super) const TOO_LONG: u64 = 10_000;
/// The application may notice a sleep this much after its start.
const NOTICED_WITHIN: u64 = 1_000;
/// A thread with less of a CPU than this does no more than poll.
const POLLING: f64 = 0.01;
/// A job that is runnable for more of the time than this is computing.
const COMPUTING: f64 = 0.5;
/// How many different jobs a finding names.
const NAMED: usize = 3;

/// Its job, or where the application names none, the thread.
pub(super) fn culprit(thread: &ThreadStatus) -> String {
    match &thread.job {
        Some(job) => format!("job \"{job}\""),
        None => format!("thread \"{}\"", thread.name),
    }
}

fn age(worker: &Worker) -> String {
    span(worker.status.job_ms.unwrap_or_default())
}

pub(super) fn stack(worker: &Worker) -> String {
    worker.tid.map_or(String::new(), |tid| format!("; `{}` shows where", stack_command(tid)))
}

fn is_at_lock(thread: &ThreadStatus) -> bool {
    thread.wait().is_some_and(|wait| wait.kind == WaitKind::Lock)
}

/// The lock at which most threads take turns. It has no name where their system calls cannot be read.
pub(super) fn contended_lock(case: &Case) -> Option<Wait> {
    let (first, last) = (&case.looks[0].threads, &case.looks[case.looks.len() - 1].threads);
    let all = Crowd::by_wait(case.looks.iter().flat_map(|look| &look.threads));
    let lock =
        all.into_iter().map(|crowd| crowd.waits_on).find(|wait| wait.kind == WaitKind::Lock)?;
    let waits = |thread: &&ThreadStatus| thread.wait().as_ref() == Some(&lock);
    let is_crowd = |Look { threads, .. }: &Look| {
        let busy = threads.iter().filter(|thread| thread.job_ms.is_some()).count();
        threads.iter().filter(waits).count() >= busy.div_ceil(2).max(2)
    };
    let still_waits = |then: &ThreadStatus| {
        last.iter().filter(waits).any(|now| {
            now.tid == then.tid && now.job_ms > then.job_ms && now.asleep_ms >= then.asleep_ms
        })
    };
    let moves = !first.iter().any(|it| waits(&it)) || !first.iter().filter(waits).all(still_waits);
    // Long-lived consumers at a condition variable take turns too, but hold nothing up.
    let is_at_work =
        case.rise("completed") > 0 || (case.has_backlog() && case.share().running >= POLLING);
    (!lock.what.is_empty() && case.often(is_crowd) && moves && is_at_work).then_some(lock)
}

pub(super) fn convoy(case: &Case, lock: &Wait) -> Option<Finding> {
    // Any one look may have caught the lock as it changed hands.
    let at_lock = |look: &'_ Look| {
        Vec::from_iter(look.threads.iter().filter(|it| it.wait().as_ref() == Some(lock)).cloned())
    };
    let waiting = case.looks.iter().map(at_lock).max_by_key(Vec::len)?;
    let oldest = waiting.iter().max_by_key(|thread| thread.job_ms)?;
    let worker = case.workers.iter().find(|worker| worker.status.tid == oldest.tid);
    let text = format!(
        "convoy: {}, the oldest in {}. They pass it one at a time, so only holding it for less time will help{}",
        Crowd::by_wait(&waiting).first()?,
        culprit(oldest),
        worker.map(stack).unwrap_or_default()
    );
    Some(Finding::problem(Kind::Convoy, text).about(oldest.job.clone()))
}

/// Those in a convoy are not stuck, however long an unfair lock makes them wait.
pub(super) fn stuck(case: &Case, convoy: Option<&Wait>) -> Option<Finding> {
    let is_stalled = case.has_backlog() && case.rise("completed") == 0;
    let is_stuck = |Worker { status, share, .. }: &Worker| {
        let cpu = share.map_or(0.0, |share| share.running);
        let has_not_run = status.asleep_ms.map_or(cpu == 0.0, |ms| ms >= TOO_LONG - NOTICED_WITHIN);
        let only_polls = cpu < POLLING
            && status.job_cpu_ms.unwrap_or(0) as f64 <= POLLING * status.job_ms.unwrap_or(0) as f64;
        status.state == "blocked"
            && status.job_ms >= Some(TOO_LONG)
            && (has_not_run || (is_stalled && only_polls))
            && (convoy.is_none() || status.wait().as_ref() != convoy)
    };
    let (busy, mut stuck) = (case.busy().len(), case.busy());
    stuck.retain(|worker| is_stuck(worker));
    // Those at locks may only be waiting for one that is not.
    stuck.sort_by_key(|worker| is_at_lock(&worker.status));
    let first = *stuck.first()?;

    let mut named: Vec<&Worker> = Vec::new();
    for &worker in &stuck {
        let is_new = named.iter().all(|it| it.status.job != worker.status.job);
        named.extend((is_new && named.len() < NAMED).then_some(worker));
    }
    let describe = |worker: &&Worker| {
        let wait = worker.status.wait().map_or("something unknown".into(), |it| it.to_string());
        let alike = stuck.iter().map(|it| &it.status).filter(|it| it.job == worker.status.job);
        let crowds = Vec::from_iter(Crowd::summary(alike.clone()).iter().map(Crowd::to_string));
        let all = match alike.count() {
            1 => String::new(),
            _ => format!(" (of its kind, {})", crowds.join("; ")),
        };
        format!("{}, {} old, waits on {wait}{all}", culprit(&worker.status), age(worker))
    };
    // They may be waiting for another old job, which is not stuck.
    let old = case.busy().iter().filter(|it| it.status.job_ms >= Some(TOO_LONG)).count();
    let cause = match stuck.len() > 1 && stuck.len() == old && is_at_lock(&first.status) {
        true => ", all at locks, which suggests a deadlock",
        false => "",
    };
    let text = format!(
        "stuck: {}. {} of {} {} stuck{cause}, with {}{}",
        Vec::from_iter(named.iter().map(describe)).join("; "),
        stuck.len(),
        counted(busy, "busy worker"),
        agreeing(stuck.len(), "is", "are"),
        case.queued(),
        stack(first)
    );
    Some(Finding::problem(Kind::Stuck, text).about(first.status.job.clone()))
}

pub(super) fn runaway(case: &Case) -> Option<Finding> {
    let computes = |Worker { status, share, .. }: &Worker| {
        let is_runnable = share.is_some_and(|share| share.running + share.waiting > COMPUTING);
        // At its present share, it has used CPU time for most of that long.
        let enough = COMPUTING * share.map_or(0.0, |share| share.running) * TOO_LONG as f64;
        let has_computed = status.job_cpu_ms.is_none_or(|ms| ms as f64 >= enough);
        let is_awake = |look: &Look| {
            look.threads.iter().any(|it| it.tid == status.tid && it.state != "blocked")
        };
        // One that joins job after job is working through the queue.
        let is_old = status.joined_ms.or(status.job_ms) >= Some(TOO_LONG);
        is_old && (is_runnable || case.mostly(is_awake)) && has_computed
    };
    let mut runaways = case.busy();
    runaways.retain(|worker| computes(worker));
    let oldest = runaways.first().filter(|_| case.has_backlog())?;
    let others = match runaways.len() - 1 {
        0 => String::new(),
        more => format!(", as {} {more} more", agreeing(more, "has", "have")),
    };
    let text = format!(
        "runaway: {} has computed for {}{others}, with {}{}",
        culprit(&oldest.status),
        age(oldest),
        case.queued(),
        stack(oldest)
    );
    Some(Finding::problem(Kind::Runaway, text).about(oldest.status.job.clone()))
}
