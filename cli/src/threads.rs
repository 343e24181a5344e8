//! `threads`: what each worker is doing, and the rest of the process.

use crate::args::{Format, Target};
use crate::failure::{Failure, Outcome};
use crate::others::{Group, OTHER_COLUMNS, groups};
use crate::scheduler::{Tasks, Worker};
use crate::table::{self, or_dash};
use pwqr_core::control::{Crowd, Json, printable, span};
use serde_json::Value;
use std::cmp::Reverse;
use std::io::{self, Write};
use std::time::Duration;

/// For how long CPU shares are measured.
const WATCH: Duration = Duration::from_millis(250);

pub const THREAD_COLUMNS: [&str; 9] =
    ["tid", "name", "state", "cpu", "in job", "%cpu", "%runq", "job", "waits on"];

pub fn thread_cells(Worker { status, tid, share }: &Worker) -> [String; 9] {
    let percent = |part: f64| format!("{:.0}", 100.0 * part);
    [
        or_dash(*tid),
        status.name.clone(),
        status.state.clone(),
        status.cpu.to_string(),
        or_dash(status.job_ms.map(span)),
        or_dash(share.map(|share| percent(share.running))),
        or_dash(share.map(|share| percent(share.waiting))),
        or_dash(status.job.as_ref()),
        or_dash(status.wait()),
    ]
}

/// A debugger that is given a thread's id stops only that thread.
pub fn stack_command(tid: u32) -> String {
    format!("gdb -q -batch -ex bt -p {tid}")
}

/// Watches for a moment. Returns the pool's threads, and the others.
fn watch(target: &Target) -> Result<(Vec<Worker>, Vec<Group>), Failure> {
    let ((process, pool), before) = (target.open()?, Tasks::read(target.pid));
    std::thread::sleep(WATCH);
    let (own, rest) = (process.threads(pool.id)?, process.other_threads()?);
    let tasks = Tasks::read(target.pid);
    Ok((tasks.workers(&before, own), groups(tasks.workers(&before, rest))))
}

fn write_others(groups: &[Group], out: &mut dyn Write) -> io::Result<()> {
    table::write(out, &OTHER_COLUMNS, groups.iter().map(|group| group.cells().into()))
}

pub fn others(target: &Target, format: Format, out: &mut dyn Write) -> Outcome {
    let (_, groups) = watch(target)?;
    Ok(match format.json {
        true => writeln!(out, "{:#}", Json(Value::from_iter(groups.iter().map(Group::to_json)))),
        false => write_others(&groups, out),
    }?)
}

pub fn threads(target: &Target, format: Format, out: &mut dyn Write) -> Outcome {
    let (mut workers, others) = watch(target)?;
    if format.json {
        return Ok(writeln!(
            out,
            "{:#}",
            Json(Value::from_iter(workers.iter().map(Worker::to_json)))
        )?);
    }
    workers.sort_by_key(|worker| Reverse(worker.status.job_ms));
    table::write(out, &THREAD_COLUMNS, workers.iter().map(|it| thread_cells(it).into()))?;
    if let Some(oldest) = workers.first().and_then(|it| it.status.job_ms.and(it.tid)) {
        writeln!(out)?;
        for (job, crowds) in Crowd::by_job(workers.iter().map(|worker| &worker.status)) {
            let job = job.map(|job| format!(", in job \"{job}\"")).unwrap_or_default();
            for crowd in crowds.iter().filter(|crowd| crowd.count > 1) {
                writeln!(out, "{}", printable(&format!("{crowd}{job}")))?;
            }
        }
        writeln!(
            out,
            "The oldest job's stack, which pauses its thread: {}",
            stack_command(oldest)
        )?;
    }
    writeln!(out)?;
    Ok(write_others(&others, out)?)
}
