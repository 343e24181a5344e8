//! Why a pool is slow, from its gauges.

use super::Finding;
use crate::census::Found;
use pwqr_core::control::Process;
use std::collections::BTreeMap;

pub(super) fn examine(found: &Found) -> Vec<Finding> {
    let degraded = found.pool.degraded.iter().map(|reason| Err(format!("degraded: {reason}")));
    let panics = Some(found.pool.gauge("panicked"))
        .filter(|&count| count > 0)
        .map(|count| Err(format!("{count} jobs have panicked")));
    std::iter::once(diagnose(found))
        .chain(degraded)
        .chain(panics)
        .map(|verdict| Finding::new(&found.pool.name, verdict))
        .collect()
}

/// Where most of the blocked threads are, as a clause.
fn commonest_wait(found: &Found) -> String {
    let threads = Process::open(found.pid)
        .and_then(|process| process.threads(found.pool.id))
        .unwrap_or_default();
    let mut counts = BTreeMap::<_, usize>::new();
    threads
        .into_iter()
        .filter_map(|thread| thread.blocked_in)
        .for_each(|place| *counts.entry(place).or_default() += 1);
    counts
        .into_iter()
        .max_by_key(|(_, count)| *count)
        .map_or(String::new(), |(place, count)| format!(" ({count} in {place})"))
}

fn diagnose(found: &Found) -> Result<String, String> {
    let Found { pid, pool, .. } = found;
    let [target, running, blocked, busy, queued, ceiling, capacity] =
        ["concurrency", "running", "blocked", "busy", "queued", "ceiling", "capacity"]
            .map(|name| pool.gauge(name));
    let limit = if pool.mode == "fixed" { "concurrency" } else { "max-threads" };
    let max = pool.value(limit).and_then(|max| max.parse().ok()).unwrap_or(u64::MAX);
    let command = |verb: &str, rest: String| {
        format!("`pwqrctl {verb} {pid} --pool {}{rest}`", shell_word(&pool.name))
    };
    let raise = |key: &str, to: u64| command("set", format!(" {key} {to}"));

    if pool.value("suspended").as_deref() == Some("on") {
        Err(format!(
            "suspended, with {queued} jobs queued; {} starts them",
            command("resume", String::new())
        ))
    } else if busy >= max
        && running < target
        && (queued > 0 || (running == 0 && pool.mode != "fixed"))
    {
        let who = if running == 0 {
            "every worker".into()
        } else {
            format!("{blocked} of {busy} workers")
        };
        let remedy = raise(limit, max.saturating_mul(2));
        Err(format!(
            "at {limit} with {who} blocked{}, and {queued} jobs queued; raise it with {remedy}",
            commonest_wait(found)
        ))
    } else if queued > 0 && busy >= ceiling && running < target {
        Err(format!(
            "{blocked} workers are blocked{}, and more threads have not completed more jobs: look for a shared lock or a saturated device",
            commonest_wait(found)
        ))
    } else if queued > 0 && running >= target && target < capacity {
        Err(format!(
            "concurrency {target} is below the {capacity} CPUs, with {queued} jobs queued; raise it with {}",
            raise("concurrency", capacity)
        ))
    } else if running > capacity.saturating_mul(2) && target > capacity {
        Err(format!(
            "{running} threads share {capacity} CPUs, so each job runs slowly; lower the target with {}",
            raise("concurrency", capacity)
        ))
    } else if queued > 0 && running >= target {
        Ok(format!(
            "CPU-bound: all {capacity} CPUs are in use and {queued} jobs are queued; more threads would not help"
        ))
    } else if busy == 0 && queued == 0 {
        Ok("idle".into())
    } else {
        Ok(format!(
            "keeping up: {running} running and {blocked} blocked against a target of {target}, with {queued} jobs queued"
        ))
    }
}

/// A name that is safe to paste into a shell.
fn shell_word(name: &str) -> String {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if plain { name.into() } else { format!("'{}'", name.replace('\'', "'\\''")) }
}
