//! `doctor`: findings in plain words.

mod advice;
mod finding;
mod jobs;
mod kinds;
mod losses;
mod machine;
mod others;
mod pool;
mod watch;

pub use finding::KINDS;

use crate::args::{Format, Selection};
use crate::census::Census;
use crate::failure::{Exit, Failure, Outcome};
use crate::table;
use finding::{Finding, Kind};
use pwqr_core::control::{Json, Pid, Process};
use std::io::Write;

/// The findings for the selected pools of one process.
fn examine(pid: Pid, name: Option<&str>) -> Result<Vec<Finding>, Failure> {
    let mut findings: Vec<Finding> = Vec::new();
    let (cases, others) = watch::watch(pid, name)?;
    for case in cases.iter().filter(|it| name.is_none_or(|name| name == it.now().name)) {
        for found in pool::examine(case) {
            // Most ignored settings are the process's, and come with each of its pools.
            if found.kind != Kind::Ignored
                || !findings.iter().any(|it| it.text.starts_with(&found.text))
            {
                findings.push(Finding {
                    subject: case.now().name.clone(),
                    pid: Some(pid),
                    ..found
                });
            }
        }
    }
    // Whoever names a pool asks about that alone.
    findings.extend(name.is_none().then(|| others::examine(pid, &others)).into_iter().flatten());
    Ok(findings)
}

fn unreadable(pid: Pid, name: Option<&str>, why: String) -> Finding {
    let subject = name.unwrap_or_default().into();
    Finding { subject, pid: Some(pid), ..Finding::problem(Kind::Unreadable, why) }
}

fn examine_all(selection: &Selection) -> Result<Vec<Finding>, Failure> {
    let (census, name) = (Census::take(selection)?, selection.pool.as_deref());
    let mut findings = Vec::new();
    for (pid, error) in &census.failures {
        let pools = Process::open(*pid).ok().and_then(|process| process.last_pools());
        match pools.is_some_and(|pools| pools.iter().any(|pool| Some(&*pool.name) == name)) {
            true => findings.push(unreadable(*pid, name, error.to_string())),
            false => crate::complain(error),
        }
    }
    let mut pids = Vec::from_iter(census.pools.iter().map(|found| found.pid));
    pids.dedup();
    if pids.is_empty() && findings.is_empty() {
        let message = format!("no process has a pool named {:?}", name.unwrap_or_default());
        return Err(Failure::new(Exit::NoPool, message));
    }
    std::thread::scope(|scope| {
        let start =
            |&pid| std::thread::Builder::new().spawn_scoped(scope, move || examine(pid, name));
        let watchers = pids.iter().map(start).collect::<Result<Vec<_>, _>>()?;
        for (&pid, watcher) in pids.iter().zip(watchers) {
            match watcher.join().expect("it does not panic") {
                Err(failure) if selection.pid.is_none() => {
                    findings.push(unreadable(pid, name, failure.message))
                }
                found => findings.extend(found?),
            }
        }
        Ok(findings)
    })
}

pub fn run(selection: &Selection, check: bool, format: Format, out: &mut dyn Write) -> Outcome {
    let mut findings = match selection {
        Selection { pid: None, pool: None } => machine::examine(),
        _ => examine_all(selection)?,
    };
    // Lost jobs come first, whichever pool has lost them.
    findings.sort_by_key(|it| it.healthy || !matches!(it.kind, Kind::Expired | Kind::Rejecting));
    let row = |found: &Finding| {
        let subject = match found.pid.filter(|_| selection.pid.is_none()) {
            Some(pid) => format!("{pid} {}", found.subject),
            None => found.subject.clone(),
        };
        vec![if found.healthy { "ok" } else { "problem" }.into(), subject, found.text.clone()]
    };
    let written = match format.json {
        true => writeln!(
            out,
            "{:#}",
            Json(serde_json::Value::from_iter(findings.iter().map(Finding::to_json)))
        ),
        false => table::write(out, &[], findings.iter().map(row)),
    };
    // A closed pipe must not pass for a clean bill of health.
    match findings.iter().filter(|found| !found.healthy).count() {
        count @ 1.. if check => {
            Err(Failure::new(Exit::Problem, format!("problems found: {count}")))
        }
        _ => Ok(written?),
    }
}
