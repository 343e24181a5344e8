//! `jobs`: each kind of job, how it is limited, and what it has cost.

use crate::args::{Format, Target};
use crate::failure::Outcome;
use crate::table::{self, or_dash};
use pwqr_core::control::{JobStatus, Json, labelling_hint, printable, span};
use std::cmp::Reverse;
use std::io::Write;

pub const JOB_COLUMNS: [&str; 11] = [
    "count",
    "running",
    "limit",
    "queued",
    "jobs/s",
    "expired/s",
    "expired",
    "oldest",
    "cpu time",
    "blocked",
    "job",
];

pub fn job_cells(job: &JobStatus) -> [String; 11] {
    let automatic = if job.named { "" } else { "~" };
    [
        job.count.to_string(),
        job.running.to_string(),
        or_dash(job.limit.map(|limit| format!("{automatic}{limit}"))),
        job.queued.to_string(),
        format!("{:.0}", job.rate),
        job.expiry_rate.ceil().to_string(),
        job.expired.to_string(),
        or_dash(job.oldest_ms.map(span)),
        span(job.cpu_ms),
        span(job.blocked_ms),
        job.name.clone(),
    ]
}

pub fn run(target: &Target, format: Format, out: &mut dyn Write) -> Outcome {
    let (_, pool) = target.open()?;
    let mut jobs = pool.jobs;
    jobs.sort_by_key(|job| Reverse((job.is_expiring(), job.cpu_ms.saturating_add(job.blocked_ms))));
    if format.json {
        return Ok(writeln!(out, "{:#}", Json(serde_json::json!(jobs)))?);
    }
    if pool.is_shortened {
        crate::complain("the pool has too many kinds of job to send");
    }
    table::write(out, &JOB_COLUMNS, jobs.iter().map(|job| job_cells(job).into()))?;
    let names = || jobs.iter().map(|job| &*job.name);
    labelling_hint(names(), names()).inspect(|hint| crate::complain(printable(hint)));
    Ok(())
}
