//! Sharing the CPUs: with a quota, with another process, and with other pools.

use crate::pools::Executor;
use crate::saturation::synthetic;
use crate::setup::{LENGTH, cpus};
use crate::{Figures, Role};
use pwqr_tests::cgroup::Cgroup;
use pwqr_tests::load::{CPU, IO, Load, Trial, compute, quantile};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::Mutex;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

const NOBODY: u32 = 65534;

/// A load in a cgroup whose quota is this share of the CPUs.
pub fn quota(pool: &str, load: Load, share: f64) -> Figures {
    let cgroup = Cgroup::enter().expect("this scenario needs to create a cgroup");
    cgroup.limit(Some(cpus() as f64 * share));
    let mut figures = synthetic(pool, load);
    figures.push(("% of periods throttled", 100.0 * cgroup.throttled()));
    figures
}

/// Runs `measure` beside another process that has a busy thread for every CPU.
fn beside(hog: Role, measure: impl FnOnce() -> Figures) -> Figures {
    let (mut hog, figures) = (start(hog.command()), measure());
    hog.wait().unwrap();
    figures
}

/// Returns once the child has printed a line.
fn start(mut command: std::process::Command) -> Child {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    child
}

/// The io load beside a busy cgroup of equal weight.
pub fn neighbour(pool: &str) -> Figures {
    beside(Role::Neighbour, || {
        let _cgroup = Cgroup::enter().expect("this scenario needs to create a cgroup");
        synthetic(pool, IO)
    })
}

/// A measurement beside a busy process in the same cgroup.
pub fn crowded(measure: impl FnOnce() -> Figures) -> Figures {
    beside(Role::Hog, measure)
}

/// Keeps every CPU busy until standard input closes.
pub fn hog() {
    for _ in 0..cpus() {
        thread::spawn(|| compute(Duration::from_secs(3600)));
    }
    println!("busy");
    let _ = std::io::stdin().read(&mut [0]);
}

/// 64 async tasks each compute for 1 ms between empty jobs, while 16 other threads submit sleeps of 5 ms.
pub fn sleepers(pool: &str) -> Figures {
    let runtime = Box::leak(Box::new(tokio::runtime::Runtime::new().unwrap()));
    let (pool, trial) = (Executor::new(pool), &*Box::leak(Box::new(Trial::start(*LENGTH.wait()))));
    for _ in 0..64 {
        runtime.spawn(async {
            while !trial.remaining().is_zero() {
                pool.offload(|| ()).await;
                compute(Duration::from_millis(1));
            }
        });
    }
    thread::scope(|threads| {
        for _ in 0..16 {
            threads.spawn(|| {
                while !trial.remaining().is_zero() {
                    trial.time(|| _ = pool.call(|| (sleep(Duration::from_millis(5)), 0).1));
                }
            });
        }
    });
    vec![("jobs/s", trial.result().0)]
}

/// How long an unprivileged process with a loaded pool takes to exit on a busy host.
pub fn exit() -> Figures {
    let time = |_| {
        let mut command = Role::Exiting.command();
        if nix::unistd::geteuid().is_root() {
            command.uid(NOBODY);
        }
        let (mut child, began) = (start(command), Instant::now());
        child.wait().unwrap();
        began.elapsed().as_secs_f64() * 1e3
    };
    crowded(|| {
        let mut millis: Vec<_> = (0..10).map(time).collect();
        vec![("p50 ms", quantile(&mut millis, 0.5)), ("most ms", quantile(&mut millis, 1.0))]
    })
}

pub fn exiting() {
    let pool = Executor::new("pwqr");
    (0..10_000).for_each(|job| pool.execute(move || IO.run(job)));
    sleep(Duration::from_millis(200));
    println!("exiting");
}

/// The cpu load spread over this many pools.
pub fn pools(pool: &str, count: usize) -> Figures {
    let pools: Vec<_> = (0..count).map(|_| Executor::new(pool)).collect();
    let starts = &*Vec::from_iter((0..count).map(|_| Mutex::new(vec![Instant::now()]))).leak();
    let trial = &*Box::leak(Box::new(Trial::start(*LENGTH.wait())));
    for job in 0..2 * trial.backlog(CPU.cpu, cpus()) {
        let which = job as usize % count;
        pools[which].execute(move || {
            trial.time(|| {
                starts[which].lock().unwrap().push(Instant::now());
                CPU.run(job);
            });
        });
    }
    sleep(trial.remaining());
    let longest_gap = |starts: &Mutex<Vec<Instant>>| {
        let mut starts = starts.lock().unwrap();
        starts.push(Instant::now());
        starts.windows(2).map(|pair| pair[1] - pair[0]).max()
    };
    let (millis, gap) = (trial.latencies(), starts.iter().filter_map(longest_gap).max().unwrap());
    vec![
        ("jobs/s", trial.result().0),
        ("mean ms", millis.iter().sum::<f64>() / millis.len() as f64),
        ("longest ms between a pool's starts", gap.as_secs_f64() * 1e3),
    ]
}
