//! Throughput, and the time from a job's start to its end, over a queue that never runs dry.

use crate::Figures;
use crate::pools::{Executor, threads};
use crate::setup::{LENGTH, cpus};
use pwqr_bench::files::Files;
use pwqr_bench::sim::{self, Scenario};
use pwqr_tests::load::{FINE, IO, Load, Step, Trial, compute};
use pwqr_tests::tasks;
use std::cell::RefCell;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::thread::{self, sleep};
use std::time::Duration;

const MS: Duration = Duration::from_millis(1);

/// Queues more jobs of at least `cpu` each than the trial has time for.
pub fn measure(
    pool: &Executor,
    cpu: Duration,
    job: impl Fn(u64) + Sync + Send + 'static,
) -> Figures {
    let (trial, job) = &*Box::leak(Box::new((Trial::start(*LENGTH.wait()), job)));
    for index in 0..trial.backlog(cpu, cpus()) {
        pool.execute(move || trial.time(|| job(index)));
    }
    sleep(trial.remaining().saturating_sub(5 * MS));
    let stats = pool.stats();
    sleep(trial.remaining());
    let (rate, p99) = trial.result();
    let mut figures = vec![
        ("jobs/s", rate),
        ("p99 ms", p99),
        ("threads", tasks::all().len() as f64),
        ("peak RSS MB", tasks::number("status", "VmHWM") as f64 / 1024.0),
    ];
    if let Some(stats) = stats {
        let agent = tasks::cpu_time("pwqr-").div_duration_f64(*LENGTH.wait());
        figures.push(("agent % of a CPU", 100.0 * agent));
        figures.push(("locks/job", stats.lock_acquisitions as f64 / stats.completed as f64));
    }
    figures
}

pub fn synthetic(pool: &str, load: Load) -> Figures {
    measure(Executor::new(pool), load.cpu, move |job| load.run(job))
}

/// Also says how far the simulator is from what was measured.
pub fn modelled(pool: &str, load: Load) -> Figures {
    let (mut figures, size) = (synthetic(pool, load), threads(pool));
    if pool == "pwqr" || size.is_some() {
        let periods = 10 * LENGTH.wait().as_secs() as usize;
        let simulated = sim::simulate(cpus(), size, Scenario::saturated("", load), periods);
        figures.push(("simulated/measured", sim::rate(&simulated) / figures[0].1));
    }
    figures
}

/// A load whose every sleep is wrapped in `blocking`.
pub fn hinted(pool: &str, load: Load) -> Figures {
    measure(Executor::new(pool), load.cpu, move |job| {
        for step in (load.steps)(job) {
            match step {
                Step::Compute(time) => compute(time),
                Step::Sleep(time) => pwqr_core::blocking(|| sleep(time)),
            }
        }
    })
}

pub fn files(pool: &str) -> Figures {
    let files = Files::create().unwrap();
    measure(Executor::new(pool), Files::CPU, move |job| files.run(job).unwrap())
}

/// Each job writes 4 KiB to its thread's file, syncs it, and computes for 0.2 ms.
pub fn fsync(pool: &str) -> Figures {
    thread_local!(static FILE: std::fs::File = tempfile::tempfile().unwrap());
    measure(Executor::new(pool), FINE.cpu, |job| {
        FILE.with(|file| file.write_all_at(&[job as u8; 4096], 0).and_then(|()| file.sync_all()))
            .unwrap();
        compute(FINE.cpu);
    })
}

/// Each job asks a loopback server that takes 5 ms to answer, and computes for 0.5 ms.
pub fn tcp(pool: &str) -> Figures {
    thread_local!(static CONNECTION: RefCell<Option<TcpStream>> = const { RefCell::new(None) });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            thread::spawn(move || {
                while client.read_exact(&mut [0]).is_ok() {
                    sleep(5 * MS);
                    let _ = client.write_all(&[1]);
                }
            });
        }
    });
    measure(Executor::new(pool), MS / 2, move |_| {
        CONNECTION.with_borrow_mut(|connection| {
            let server = connection.get_or_insert_with(|| TcpStream::connect(address).unwrap());
            server.write_all(&[0]).and_then(|()| server.read_exact(&mut [0])).unwrap();
        });
        compute(MS / 2);
    })
}

/// Each job is one of the io load's that also fills and sums 8 MiB.
pub fn memory(pool: &str) -> Figures {
    measure(Executor::new(pool), FINE.cpu, |job| {
        let mut steps = (IO.steps)(job).into_iter();
        if let Some(Step::Sleep(time)) = steps.next() {
            sleep(time);
        }
        let buffer = std::hint::black_box(vec![job | 1; 1 << 20]);
        std::hint::black_box(buffer.iter().sum::<u64>());
        compute(IO.cpu);
    })
}

/// The io load with the concurrency given as a number: this share of the CPUs.
pub fn numbered(pool: &str, share: f64) -> Figures {
    let pool = Executor::new(pool);
    pool.pwqr().set_concurrency(((cpus() as f64 * share) as usize).max(1)).unwrap();
    measure(pool, IO.cpu, |job| IO.run(job))
}
