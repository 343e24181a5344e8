//! What watching and retuning cost.

use crate::reflexes::{micros, percentiles};
use crate::{Figures, Role};
use pwqr_core::Pool;
use pwqr_core::control::{Pid, Process};
use pwqr_tests::app::{App, Mounted, Ran, pwqrctl};
use pwqr_tests::load::IO;
use pwqr_tests::tasks;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// The time of each of `runs` runs of the real binary, start-up included.
fn time_pwqrctl(runs: usize, args: impl Fn(usize) -> String) -> Figures {
    let binary = pwqr_tests::artifact("pwqrctl");
    let run = |n| {
        sleep(Duration::from_millis(5));
        let began = Instant::now();
        assert!(
            Command::new(&binary)
                .args(args(n).split(' '))
                .stdout(Stdio::null())
                .status()
                .unwrap()
                .success()
        );
        micros(began.elapsed())
    };
    percentiles((0..runs).map(run).collect())
}

pub fn set() -> Figures {
    let _pool = Pool::new().unwrap();
    time_pwqrctl(100, |n| format!("set-concurrency {} {}", std::process::id(), n % 8 + 1))
}

/// Among 1,000 processes, of which every tenth has a pool.
pub fn list() -> Figures {
    let start = |n| {
        let mut command = if n % 10 == 0 { Role::IdlePool.command() } else { Command::new("cat") };
        command.stdin(Stdio::piped()).spawn().unwrap()
    };
    let others: Vec<_> = (0..1000).map(start).collect();
    sleep(Duration::from_millis(500));
    let figures = time_pwqrctl(10, |_| "list".into());
    others.into_iter().for_each(|mut other| _ = other.wait());
    figures
}

/// Shell commands in the file tree of a process with 100 pools.
pub fn tree() -> Figures {
    let names = Vec::from_iter((0..100).map(|n| format!("p{n}")));
    let (app, mount) = (App::spawn(App::command().args(names)), Mounted::by(pwqrctl(), &[]));
    let time = |script: &str| {
        sleep(Duration::from_millis(500));
        let (mut shell, began) = (Command::new("sh"), Instant::now());
        Ran::of(shell.args(["-c", script]).env("DIR", mount.path(&app, "pools"))).ok();
        1000.0 * began.elapsed().as_secs_f64()
    };
    vec![("ls -l ms", time("ls -l $DIR/p50")), ("cat ms", time("cat $DIR/*/queued"))]
}

pub fn idle_pool() {
    let _pool = Pool::new().unwrap();
    let _ = std::io::stdin().read_line(&mut String::new());
}

/// The publishing thread's CPU time while a reader polls a loaded pool at 100 Hz.
pub fn polled() -> Figures {
    let pool = Box::leak(Box::new(Pool::new().unwrap()));
    (0..5000 * crate::setup::cpus() as u64).for_each(|n| pool.execute(move || IO.run(n)).unwrap());
    let process = Process::open(Pid(std::process::id())).unwrap();
    let (before, began) = (tasks::cpu_time("pwqr-control"), Instant::now());
    for n in 1..=200 {
        process.pools().unwrap();
        sleep((n * Duration::from_millis(10)).saturating_sub(began.elapsed()));
    }
    vec![(
        "% of a CPU",
        100.0 * (tasks::cpu_time("pwqr-control") - before).div_duration_f64(began.elapsed()),
    )]
}
