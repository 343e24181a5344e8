//! `demo`: the case for pwqr, measured on the spot.

mod load;

use crate::failure::{Exit, Failure, Outcome};
use crate::table;
use load::{IO, Window};
use pwqr_agent::stat::{RunState, Stat};
use pwqr_core::{Access, Builder, Pool};
use std::io::Write;
use std::time::Duration;
use std::{fs, io, thread};

const RUN: Duration = Duration::from_secs(3);
const SAMPLE_PERIOD: Duration = Duration::from_millis(50);
const LARGE_POOL_PER_CPU: usize = 32;
const NAME: &str = "demo";

fn build(builder: Builder<Pool>) -> Result<Pool, Failure> {
    builder.name(NAME).build().map_err(|error| Failure::new(Exit::Failure, error))
}

/// The pool's threads that the kernel has on a run queue.
fn runnable_workers() -> usize {
    let is_runnable = |line: &Vec<u8>| {
        Stat::parse(line).is_some_and(|stat| {
            stat.state == RunState::Runnable && stat.name.starts_with(NAME.as_bytes())
        })
    };
    let tasks = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    tasks.filter_map(|task| fs::read(task.path().join("stat")).ok()).filter(is_runnable).count()
}

/// Jobs a second, p99 stretch, and the mean number of runnable threads.
fn measure(label: &str, pool: &Pool, cpus: usize) -> (f64, f64, f64) {
    let (window, mut runnable) = (&Window::open(RUN), Vec::new());
    let mut progress = io::stderr();
    let _ = write!(progress, "{label:<18}");
    pool.scope(|scope| {
        for index in 0..(1.1 * cpus as f64 * RUN.div_duration_f64(IO.cpu)) as u64 {
            scope.spawn(move || window.count(|| IO.run(index)));
        }
        while window.is_open() {
            runnable.push(runnable_workers());
            let _ = write!(progress, "{}", if runnable.len() % 2 == 0 { "." } else { "" });
            thread::sleep(SAMPLE_PERIOD);
        }
    });
    let _ = writeln!(progress, " done");
    let (rate, stretch) = window.result();
    (rate, stretch, runnable.iter().sum::<usize>() as f64 / runnable.len().max(1) as f64)
}

pub fn compare(out: &mut dyn Write) -> Outcome {
    let cpus = pwqr_agent::capacity::Capacity::current().threads();
    writeln!(
        out,
        "Each job computes for 1 ms, and half of them sleep about 5 ms first. {cpus} CPUs, {RUN:?} a pool.\n"
    )?;
    let contenders = [
        ("small fixed pool", Pool::builder().fixed(cpus)),
        ("large fixed pool", Pool::builder().fixed(LARGE_POOL_PER_CPU * cpus)),
        ("pwqr", Pool::builder()),
    ];
    let (mut rows, mut results) = (Vec::new(), Vec::new());
    for (label, builder) in contenders {
        let pool = build(builder.access(Access::Hidden))?;
        let (rate, stretch, runnable) = measure(label, &pool, cpus);
        let p99 = stretch * IO.cpu.as_secs_f64() * 1e3;
        rows.push(vec![
            label.into(),
            format!("{rate:.0} jobs/s"),
            format!("{p99:.1} ms"),
            format!("{runnable:.1}"),
            pool.stats().threads.to_string(),
        ]);
        results.push((rate, stretch));
    }
    writeln!(out)?;
    table::write(
        out,
        &["pool", "throughput", "p99 of 1 ms of work", "runnable threads", "threads"],
        rows,
    )?;
    let (large, pwqr) = (results[1], results[2]);
    writeln!(
        out,
        "\npwqr had {:.0}% of the large pool's throughput and {:.0}% of its p99.",
        100.0 * pwqr.0 / large.0,
        100.0 * pwqr.1 / large.1
    )?;
    Ok(writeln!(out, "Next: `pwqrctl demo --serve` keeps a pool running for you to retune.")?)
}

pub fn serve(out: &mut dyn Write) -> Outcome {
    let pool = build(Pool::builder().max_queued(1000))?;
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
        format!("doctor {pid}"),
        "mount /tmp/pwqr &".into(),
    ] {
        writeln!(out, "    {program} {command}")?;
    }
    writeln!(
        out,
        "    cat /tmp/pwqr/{pid}/parked\n    echo 1 > /tmp/pwqr/{pid}/concurrency\n\nCtrl-C ends it."
    )?;
    (0..)
        .try_for_each(|index| pool.execute(move || _ = IO.run(index)))
        .map_err(|error| Failure::new(Exit::Failure, error))
}
