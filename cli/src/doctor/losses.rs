//! Findings about jobs that never ran: those that expired, and those that were refused.

use super::finding::{Finding, Kind};
use super::kinds::waits;
use super::watch::{Case, FULL};
use crate::plural::{agreeing, counted};
use pwqr_core::control::JobStatus;
use std::cmp::Reverse;
use std::collections::HashMap;

/// The share of lost jobs that is a problem now, and of refused ones over the pool's life.
const LOST_NOW: f64 = 0.01;
const REFUSED_EVER: f64 = 0.1;
/// How many kinds get a finding of their own.
const NAMED: usize = 5;

fn share(lost: u64, rest: u64) -> f64 {
    lost as f64 / (lost as f64 + rest as f64).max(1.0)
}

/// What became of some jobs while the pool was watched.
#[derive(Clone, Copy)]
struct Tally {
    started: u64,
    expired: u64,
    /// Since the pool was built.
    ever_expired: u64,
}

impl Tally {
    /// `whose` follows the word "jobs", and `waits` are clauses.
    fn finding(self, whose: &str, waits: &str) -> Finding {
        let Self { started, expired, ever_expired } = self;
        if expired == 0 {
            let jobs = counted(ever_expired, "job");
            let text = format!("{jobs}{whose} expired earlier, but none in the last second");
            return Finding::fine(Kind::Expired, text);
        }
        let text = format!(
            "expired: {}{whose} in the last second, while {started} started; {ever_expired} so far{waits}",
            counted(expired, "job"),
        );
        Finding {
            healthy: share(expired, started) < LOST_NOW,
            ..Finding::problem(Kind::Expired, text)
        }
    }
}

/// One for each of the kinds that lose the most, and one for all of them if that leaves any out.
pub(super) fn expired(case: &Case) -> Vec<Finding> {
    let first = &case.looks[0].pool;
    let before = HashMap::<_, _>::from_iter(first.jobs.iter().map(|job| (&job.name, job)));
    let tally = |job: &JobStatus| {
        let ever_expired = Some(job.expired).filter(|&jobs| jobs > 0)?;
        let (count, expired) = before.get(&job.name).map_or((0, 0), |it| (it.count, it.expired));
        let expired = ever_expired.saturating_sub(expired).min(case.rise("expired"));
        Some(Tally { started: job.count.saturating_sub(count), expired, ever_expired })
    };
    let mut kinds =
        Vec::from_iter(case.now().jobs.iter().filter_map(|job| Some((job, tally(job)?))));
    kinds.sort_by_key(|(_, tally)| Reverse((tally.expired, tally.ever_expired)));
    let has_more = kinds.len() > NAMED;
    kinds.truncate(NAMED);
    let finding = |(job, tally): &(&JobStatus, Tally)| {
        let whose = format!(" of the kind \"{}\"", job.name);
        tally.finding(&whose, &waits(case, &job.name)).about(Some(job.name.clone()))
    };
    let mut findings = Vec::from_iter(kinds.iter().map(finding));
    // The pool's own count also covers the kinds that it does not show.
    let (expired, ever_expired) = (case.rise("expired"), case.now().gauge("expired"));
    if has_more || (kinds.is_empty() && ever_expired > 0) {
        let all = Tally { started: case.rise("completed"), expired, ever_expired };
        findings.push(all.finding(" of all kinds", ""));
    }
    findings
}

pub(super) fn rejecting(case: &Case) -> Option<Finding> {
    let (pool, refused) = (case.now(), case.rise("rejected"));
    let now = share(refused, case.rise("submitted"));
    let ever = share(pool.gauge("rejected"), pool.gauge("submitted"));
    let how_many = match () {
        () if now >= LOST_NOW => {
            let jobs = agreeing(refused, "job was", "jobs were");
            format!("{refused} {jobs} refused in the last second, {:.0}% of all", 100.0 * now)
        }
        () if ever >= REFUSED_EVER => {
            format!(
                "{} {} been refused since the start, {:.0}% of all",
                pool.gauge("rejected"),
                agreeing(pool.gauge("rejected"), "job has", "jobs have"),
                100.0 * ever
            )
        }
        () => return None,
    };
    let bound = case.number("max-queued").unwrap_or(u64::MAX);
    let why = match (pool.gauge("peak-queued") as f64) < FULL * bound as f64 {
        true => "the queue has not been full, so look at the dispatch flags".into(),
        false if case.has_backlog() => {
            "they come faster than jobs end, so a longer queue would only fill too".into()
        }
        false => format!(
            "they come in bursts of over {bound}; {}",
            case.how_to_set("max-queued", bound.saturating_mul(2))
        ),
    };
    Some(Finding::problem(Kind::Rejecting, format!("rejecting: {how_many}; {why}")))
}
