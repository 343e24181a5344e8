//! `list` and `status`.

use crate::args::{Format, Selection, Target};
use crate::census::{Census, Found};
use crate::failure::Outcome;
use crate::plural::counted;
use crate::table;
use pwqr_core::Histogram;
use pwqr_core::control::{GAUGES, JobStatus, Json, printable};
use std::io::Write;

/// The gauges that sum a pool up.
pub const SUMMARY: [&str; 6] = ["concurrency", "running", "blocked", "waiting", "parked", "queued"];

pub fn list(format: Format, out: &mut dyn Write) -> Outcome {
    let census = Census::take(&Selection::default())?;
    if format.json {
        return Ok(writeln!(out, "{:#}", Json(census.to_json()))?);
    }
    let row = |Found { pid, command, pool }: &Found| {
        let counts = SUMMARY.map(|gauge| pool.gauge(gauge).to_string());
        let note = match pool.value("suspended").as_deref() {
            Some("on") => Some("suspended".into()),
            _ if pool.jobs.iter().any(JobStatus::is_expiring) => Some("expiring".into()),
            _ => pool.degraded.first().map(|_| "degraded".into()),
        };
        [pid.to_string(), command.clone(), pool.name.clone()]
            .into_iter()
            .chain(counts)
            .chain([note.unwrap_or_default()])
            .collect()
    };
    table::write(
        out,
        &[&["pid", "command", "pool"], &SUMMARY[..], &[""]].concat(),
        census.pools.iter().map(row),
    )?;
    census.failures.iter().try_for_each(|(_, error)| writeln!(out, "{error}"))?;
    if census.pools.is_empty() && census.failures.is_empty() {
        crate::complain("no process publishes a pool; `pwqrctl demo --serve` starts one");
    }
    Ok(())
}

fn quantiles(times: &Histogram) -> String {
    match times.quantile(0.5).zip(times.quantile(0.99)) {
        Some((p50, p99)) => {
            format!("p50 <= {p50:.0?}, p99 <= {p99:.0?} ({} timed)", counted(times.count(), "job"))
        }
        None => "no job timed".into(),
    }
}

pub fn status(target: &Target, format: Format, out: &mut dyn Write) -> Outcome {
    let (process, pool) = target.open()?;
    let found = Found { pid: target.pid, command: process.command()?, pool };
    if format.json {
        return Ok(writeln!(out, "{:#}", Json(found.to_json()))?);
    }
    let Found { pid, command, pool } = found;
    let access = if pool.read_only { ", read-only" } else { "" };
    let mut rows = vec![
        ("process", format!("{pid} ({command})")),
        ("pool", format!("{} ({}{access})", pool.name, pool.mode)),
    ];
    rows.push((
        "signal",
        pool.signal.map_or("none: the park flag works alone".into(), |number| number.to_string()),
    ));
    rows.extend(pool.degraded.iter().map(|reason| ("degraded", reason.clone())));
    rows.extend(pool.ignored.iter().map(|setting| ("ignored", setting.text.clone())));
    rows.extend(
        GAUGES
            .iter()
            .filter_map(|gauge| Some((gauge.name, pool.gauges.get(gauge.name)?.to_string()))),
    );
    rows.extend([
        ("queue-wait", quantiles(&pool.queue_wait)),
        ("run-time", quantiles(&pool.run_time)),
    ]);
    table::write(out, &[], rows.into_iter().map(|(name, value)| vec![name.into(), value]))?;
    writeln!(out)?;
    crate::tune::write_values(&pool, out)?;
    let others = crate::tune::other_pools(&process, &pool);
    if !others.is_empty() {
        writeln!(out, "\nother pools (--pool NAME): {}", printable(&others.join(", ")))?;
    }
    Ok(())
}
