//! Findings about one kind of job, in the words of `pwqrctl why`.

use super::finding::{Finding, Kind};
use super::watch::{Case, Look};
use pwqr_core::control::{Crowd, KindWhy, Reason};

/// So many jobs that hang are an outage even if none waits behind them.
const SEVERAL: u64 = 4;

/// The kind with the longest queue of which this often held, as it was when that was last so.
fn find(case: &Case, holds: impl Fn(&KindWhy) -> bool) -> Option<&KindWhy> {
    fn kinds(look: &Look) -> impl Iterator<Item = &KindWhy> {
        look.why.iter().flat_map(|why| &why.kinds)
    }
    let mut candidates = case.looks.iter().rev().flat_map(kinds).filter(|kind| holds(kind));
    candidates
        .find(|kind| case.often(|look| kinds(look).any(|it| it.name == kind.name && holds(it))))
}

/// Where the threads of a kind are, as a clause for each crowd.
pub(super) fn waits(case: &Case, kind: &str) -> String {
    let own = case.fullest().threads.iter().filter(|it| it.job.as_deref() == Some(kind));
    Crowd::summary(own).iter().map(|crowd| format!("; {crowd}")).collect()
}

/// The kind's own words, and where its threads are unless the finding about its lost jobs has said so.
fn describe(case: &Case, kind: &KindWhy) -> String {
    let waits = if kind.expiry_rate > 0.0 { String::new() } else { waits(case, &kind.name) };
    format!("job \"{}\": {}{waits}", kind.name, kind.text)
}

pub(super) fn slowed(case: &Case) -> Option<Finding> {
    let matters = |kind: &KindWhy| kind.queued > 0 || kind.in_flight >= SEVERAL;
    let kind = find(case, |kind| kind.slowdown.is_some() && matters(kind))?;
    let text = format!(
        "slowed: {}. Look at what those jobs wait for, since more threads would only add to its load",
        describe(case, kind)
    );
    Some(Finding::problem(Kind::Slowed, text).about(Some(kind.name.clone())))
}

/// The same for a kind whose jobs have never been quick enough to compare with.
pub(super) fn silent(case: &Case) -> Option<Finding> {
    let hangs = |kind: &KindWhy| {
        let has_none_ended =
            |look: &Look| look.pool.jobs.iter().any(|it| it.name == kind.name && it.rate == 0.0);
        matches!(kind.reason, Reason::Silent | Reason::Late | Reason::Bulkhead)
            && kind.queued > 0
            && case.mostly(has_none_ended)
    };
    let kind = find(case, hangs)?;
    let text = format!(
        "stalled: {}. None of them has ended in the last second, so look at what they wait for",
        describe(case, kind)
    );
    Some(Finding::problem(Kind::Slowed, text).about(Some(kind.name.clone())))
}

pub(super) fn bottleneck(case: &Case) -> Option<Finding> {
    let is_found = |kind: &KindWhy| matches!(kind.reason, Reason::BackEnd | Reason::Dipping);
    let kind = find(case, is_found)?;
    let text = format!(
        "bottleneck: {}. More threads would not complete more jobs: look for a shared lock or a saturated device",
        describe(case, kind)
    );
    Some(Finding::problem(Kind::Bottleneck, text).about(Some(kind.name.clone())))
}

pub(super) fn limited(case: &Case) -> Option<Finding> {
    let is_meant = |kind: &KindWhy| matches!(kind.reason, Reason::Named | Reason::Climbing);
    let kind = find(case, is_meant)?;
    Some(Finding::fine(Kind::Limited, describe(case, kind)).about(Some(kind.name.clone())))
}

pub(super) fn refused(case: &Case) -> Option<Finding> {
    let kind = find(case, |kind| kind.reason == Reason::Refused)?;
    let text = format!(
        "refused: {}. {} of the pool's jobs have reported one so far, and more threads would only add to those",
        describe(case, kind),
        case.now().gauge("overloads"),
    );
    Some(Finding::problem(Kind::Refused, text).about(Some(kind.name.clone())))
}
