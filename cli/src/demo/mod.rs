//! `demo`: the case for pwqr, measured on the spot.

mod dependency;
mod files;
mod load;
mod traffic;

use crate::failure::{Exit, Failure, Outcome};
use crate::plural::counted;
use crate::table;
use files::Files;
use load::{CPU, IO, RPC, Slots, Trial, jittered};
use pwqr_core::{Access, Builder, Dispatch, Pool, PoolHandle, SubmitError};
use std::io::{self, Write};
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

const LENGTH: Duration = Duration::from_millis(1500);
/// The fixed pools, in threads for each CPU.
const SIZES: [usize; 3] = [1, 4, 16];
/// The most threads of an unlimited pool, as for tokio's blocking calls.
const UNLIMITED: usize = 512;
/// A fixed pool with this share of the best throughput is as good, if its p99 is lower.
const GOOD_ENOUGH: f64 = 0.95;
/// How many jobs of each kind `--serve` keeps queued or running.
const SERVED_BACKLOG: u64 = 500;

type Job<'a> = &'a (dyn Fn(u64) + Sync);

/// Jobs a second, and the p99 of their time in milliseconds.
#[derive(Clone, Copy)]
struct Score {
    rate: f64,
    p99: f64,
}

fn build(builder: Builder<Pool>) -> Result<Pool, Failure> {
    builder.name("demo").build().map_err(|error| Failure::new(Exit::Failure, error))
}

/// `cpu` is the least CPU time that a job takes.
fn measure(builder: Builder<Pool>, cpus: usize, cpu: Duration, job: Job) -> Result<Score, Failure> {
    let (pool, trial) = (build(builder)?, &Trial::start(LENGTH));
    pool.scope(|scope| {
        for index in 0..trial.backlog(cpu, cpus) {
            scope.spawn(move || trial.time(|| job(index)));
        }
        // Not in the scope's own wait, which would wake for every job.
        thread::sleep(trial.remaining());
    });
    let _ = write!(io::stderr(), ".");
    let (rate, p99) = trial.result();
    Ok(Score { rate, p99 })
}

/// The fixed pools, and then pwqr.
fn contenders(cpus: usize) -> impl Iterator<Item = Builder<Pool>> {
    let fixed = SIZES.map(|size| Pool::builder().fixed(size * cpus));
    fixed.into_iter().chain([Pool::builder()]).map(|builder| builder.access(Access::Hidden))
}

/// The index of the pool that an expert would choose.
fn best(scores: &[Score]) -> usize {
    let top = scores.iter().map(|score| score.rate).fold(0.0, f64::max);
    let good = (0..scores.len()).filter(|&index| scores[index].rate >= GOOD_ENOUGH * top);
    good.min_by(|&a, &b| scores[a].p99.total_cmp(&scores[b].p99)).unwrap_or(0)
}

pub fn compare(out: &mut dyn Write) -> Outcome {
    let cpus = pwqr_agent::capacity::Capacity::current().threads();
    compare_saturated(out, cpus)?;
    compare_traffic(out, cpus)?;
    compare_dependency(out, cpus)?;
    Ok(writeln!(out, "\nNext: `pwqrctl demo --serve` keeps a pool running for you to retune.")?)
}

fn compare_saturated(out: &mut dyn Write, cpus: usize) -> Outcome {
    let no_files = |error: &io::Error| {
        Failure::new(Exit::Failure, format!("cannot use temporary files: {error}"))
    };
    let (files, failed) = (Files::create().map_err(|error| no_files(&error))?, OnceLock::new());
    let compress = |job| files.run(job).unwrap_or_else(|error| _ = failed.set(error));
    let loads: [(&str, &str, Duration, Job); 3] = [
        ("cpu", "computes for 1 ms", CPU.cpu, &|job| CPU.run(job)),
        ("files", "reads a file from the disk and compresses it", Files::CPU, &compress),
        ("rpc", "makes four calls that each wait 0.2 ms", RPC.cpu, &|job| RPC.run(job)),
    ];
    writeln!(
        out,
        "Three loads on {}, each on three fixed pools and on pwqr, for {LENGTH:?} a pool.\n",
        counted(cpus, "CPU")
    )?;
    table::write(
        out,
        &[],
        loads.map(|(name, what, ..)| vec![name.into(), format!("each job {what}")]),
    )?;
    out.flush()?;

    let mut rows = Vec::new();
    for (name, _, cpu, job) in loads {
        let scores: Vec<_> =
            contenders(cpus).map(|pool| measure(pool, cpus, cpu, job)).collect::<Result<_, _>>()?;
        let (best, pwqr) = (best(&scores[..SIZES.len()]), scores[SIZES.len()]);
        let cells = scores.iter().enumerate().map(|(index, Score { rate, p99 })| {
            format!("{rate:.0} / {p99:.1}{}", if index == best { " *" } else { "" })
        });
        let ratios =
            format!("{:.2} / {:.2}", pwqr.rate / scores[best].rate, pwqr.p99 / scores[best].p99);
        rows.push([name.into()].into_iter().chain(cells).chain([ratios]).collect());
    }
    let _ = writeln!(io::stderr());
    if let Some(error) = failed.get() {
        return Err(no_files(error));
    }
    let [small, middling, large] = SIZES.map(|size| format!("{} threads", size * cpus));
    writeln!(out, "\nJobs a second / p99 of a job's time in ms. * marks the best fixed size.\n")?;
    Ok(table::write(out, &["load", &small, &middling, &large, "pwqr", "pwqr over *"], rows)?)
}

/// A figure's title, and how to get it from a report.
type Row<R> = (&'static str, fn(&R) -> String);

/// Measures a middling fixed pool, an unlimited one and pwqr, and writes a column for each.
fn side_by_side<R>(
    out: &mut dyn Write,
    cpus: usize,
    measure: impl Fn(&Pool) -> R,
    rows: &[Row<R>],
) -> Outcome {
    out.flush()?;
    let threads = SIZES[1] * cpus;
    let pools =
        [Pool::builder().fixed(threads), Pool::builder().dynamic(UNLIMITED), Pool::builder()];
    let reports = pools.into_iter().map(|pool| Ok(measure(&build(pool.access(Access::Hidden))?)));
    let reports = reports.collect::<Result<Vec<_>, Failure>>()?;
    let row = |&(title, cell): &Row<R>| {
        [title.into()].into_iter().chain(reports.iter().map(cell)).collect()
    };
    let titles = ["", &format!("{threads} threads"), "unlimited", "pwqr"];
    Ok(table::write(out, &titles, rows.iter().map(row))?)
}

fn compare_traffic(out: &mut dyn Write, cpus: usize) -> Outcome {
    writeln!(
        out,
        "\nNow mixed traffic, beside a pool that starts a thread for every job, up to {UNLIMITED}."
    )?;
    writeln!(out, "{}\n", traffic::DESCRIPTION)?;
    let rows: [Row<traffic::Report>; 2] = [
        ("p99 of the wait to start in ms", |it| format!("{:.1}", it.wait_p99)),
        ("ms until the burst has ended", |it| format!("{:.0}", it.burst_millis)),
    ];
    side_by_side(out, cpus, traffic::measure, &rows)
}

fn compare_dependency(out: &mut dyn Write, cpus: usize) -> Outcome {
    writeln!(out, "\nNow a slow dependency beside healthy work.\n{}\n", dependency::DESCRIPTION)?;
    let rows: [Row<dependency::Report>; 3] = [
        ("healthy requests' p99 in ms", |it| format!("{:.1}", it.healthy_p99)),
        ("queries a second", |it| format!("{:.0}", it.queries_a_second)),
        ("threads at the database", |it| it.callers.to_string()),
    ];
    side_by_side(out, cpus, |pool| dependency::measure(pool, 2 * LENGTH), &rows)
}

pub fn serve(out: &mut dyn Write) -> Outcome {
    let pool = build(Pool::builder())?;
    let pid = std::process::id();
    // Someone who came through `cargo run` has no pwqrctl on their PATH.
    let program = std::env::args().next().unwrap_or("pwqrctl".into());
    let program = std::path::absolute(&program)
        .ok()
        .filter(|_| program.contains('/'))
        .map_or(program, |path| path.display().to_string());
    writeln!(out, "A loaded pool is running with pid {pid}. From a second terminal, try:\n")?;
    for command in [
        format!("status {pid}"),
        format!("top {pid}"),
        format!("set-concurrency {pid} 8"),
        format!("jobs {pid}"),
        format!("set-limit {pid} query 2"),
        format!("doctor {pid}"),
        "mount /tmp/pwqr &".into(),
    ] {
        writeln!(out, "    {program} {command}")?;
    }
    writeln!(
        out,
        "    cat /tmp/pwqr/{pid}/parked\n    echo 1 > /tmp/pwqr/{pid}/concurrency\n\nCtrl-C ends it."
    )?;
    static DATABASE: Slots = Slots::new(4);
    let query = |index| DATABASE.with(|| thread::sleep(jittered(index, Duration::from_millis(10))));
    (0..SERVED_BACKLOG)
        .try_for_each(|index| {
            keep_up(&pool.handle(), "query", index, query)?;
            keep_up(&pool.handle(), "render", index, |index| IO.run(index))
        })
        .map_err(|error| Failure::new(Exit::Failure, error))?;
    loop {
        thread::park();
    }
}

/// Submits a job that is followed by another of its kind when it ends, for ever.
fn keep_up(
    pool: &PoolHandle,
    kind: &'static str,
    index: u64,
    job: fn(u64),
) -> Result<(), SubmitError> {
    let again = pool.clone();
    Ok(pool.execute_with(Dispatch::new().label(kind), move || {
        job(index);
        let _ = keep_up(&again, kind, index + SERVED_BACKLOG, job);
    })?)
}
