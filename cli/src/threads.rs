//! `threads`: what each worker is doing.

use crate::args::{Format, Target};
use crate::failure::Outcome;
use crate::scheduler::{Tasks, Worker};
use crate::table;
use pwqr_core::control::{ThreadStatus, Wait, WaitKind, printable};
use serde_json::json;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

/// For how long CPU shares are measured.
const WATCH: Duration = Duration::from_millis(250);

pub const THREAD_COLUMNS: [&str; 9] =
    ["tid", "name", "state", "cpu", "in job", "%cpu", "%runq", "job", "waits on"];

/// A time, as precisely as anybody cares.
pub fn span(millis: u64) -> String {
    let seconds = millis / 1000;
    match seconds {
        0 => format!("{millis}ms"),
        1..60 => format!("{seconds}.{}s", millis % 1000 / 100),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds % 3600 / 60),
    }
}

pub fn or_dash(cell: Option<impl ToString>) -> String {
    cell.map_or("-".into(), |cell| cell.to_string())
}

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

/// What threads wait on and how many do, the most first.
pub fn waiters<'a>(threads: impl IntoIterator<Item = &'a ThreadStatus>) -> Vec<(Wait, usize)> {
    let mut counts = BTreeMap::<_, usize>::new();
    for wait in threads.into_iter().filter_map(ThreadStatus::wait) {
        *counts.entry(wait).or_default() += 1;
    }
    let mut groups = Vec::from_iter(counts);
    groups.sort_by_key(|&(_, count)| Reverse(count));
    groups
}

pub fn group(wait: &Wait, count: usize) -> String {
    match (wait.kind, &*wait.what) {
        (WaitKind::Sleep, _) => format!("{count} threads sleep"),
        (WaitKind::Other, place) => format!("{count} threads wait in {place}"),
        (_, "") => format!("{count} threads each wait on {wait}"),
        _ => format!("{count} threads wait on one {})", wait.to_string().replacen(' ', " (", 1)),
    }
}

/// A debugger that is given a thread's id stops only that thread.
pub fn stack_command(tid: u32) -> String {
    format!("gdb -q -batch -ex bt -p {tid}")
}

pub fn threads(target: &Target, format: Format, out: &mut dyn Write) -> Outcome {
    let ((process, pool), before) = (target.open()?, Tasks::read(target.pid));
    std::thread::sleep(WATCH);
    let statuses = process.threads(pool.id)?;
    let mut workers = Tasks::read(target.pid).workers(&before, statuses);
    if format.json {
        let describe = |Worker { status, tid, share }: &Worker| {
            let mut json = json!(status);
            json["host-tid"] = json!(tid);
            json["cpu-share"] = json!(share.map(|share| share.running));
            json["run-queue-share"] = json!(share.map(|share| share.waiting));
            json
        };
        return Ok(writeln!(
            out,
            "{:#}",
            serde_json::Value::from_iter(workers.iter().map(describe))
        )?);
    }
    workers.sort_by_key(|worker| Reverse(worker.status.job_ms));
    table::write(out, &THREAD_COLUMNS, workers.iter().map(|it| thread_cells(it).into()))?;
    let Some(oldest) = workers.first().and_then(|it| it.status.job_ms.and(it.tid)) else {
        return Ok(());
    };
    writeln!(out)?;
    for (wait, count) in waiters(workers.iter().map(|worker| &worker.status)) {
        if count > 1 {
            writeln!(out, "{}", printable(&group(&wait, count)))?;
        }
    }
    Ok(writeln!(out, "The oldest job's stack, which pauses its thread: {}", stack_command(oldest))?)
}
