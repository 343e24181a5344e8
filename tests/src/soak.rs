//! A long run of every kind of job under random retuning, suspension and stops, with each job
//! accounted for exactly once.

use crate::load::uniform;
use crate::tasks;
use pwqr_core::control::{ControlError, Pid, Process};
use pwqr_core::{Dispatch, JoinError, Pool, Priority};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const BATCH: usize = 20_000;
const SUBMITTERS: usize = 2;

#[derive(Debug, Default)]
pub struct Report {
    pub jobs: u64,
    pub edits: u64,
    pub stops: u64,
    /// Resident kilobytes after each batch.
    pub memory: Vec<u64>,
}

impl Report {
    /// The median resident memory in the second and in the last quarter of the run.
    pub fn memory_drift(&self) -> (u64, u64) {
        let median = |quarter: usize| {
            let mut part = self.memory
                [self.memory.len() * quarter / 4..self.memory.len() * (quarter + 1) / 4]
                .to_vec();
            part.sort_unstable();
            part[part.len() / 2]
        };
        (median(1), median(3))
    }
}

fn pick<T: Copy>(seed: u64, choices: &[T]) -> T {
    choices[(uniform(seed) * choices.len() as f64) as usize]
}

/// Arranges for `mark` to be raised by exactly one.
fn submit(pool: &'static Pool, seed: u64, mark: &'static AtomicU8) {
    let hit = move || _ = mark.fetch_add(1, Relaxed);
    let nap = move || thread::sleep(Duration::from_micros(seed % 1000));
    match (uniform(seed) * 2000.0) as u32 {
        0 => pool.execute(move || {
            nap();
            hit()
        }),
        1 => pool.execute(move || {
            pwqr_core::blocking(nap);
            hit()
        }),
        2 => pool.execute(move || {
            hit();
            std::panic::resume_unwind(Box::new(()));
        }),
        3 => pool.execute(move || {
            pwqr_core::preemptible(|| {
                (0..2000).for_each(|n| drop(std::hint::black_box(vec![n; 600])))
            });
            hit()
        }),
        4 => pool.execute(move || {
            (0..2000).for_each(|_| pwqr_core::checkpoint());
            hit()
        }),
        5..20 => pool.execute(move || pool.spawn(hit).join().unwrap()),
        20..40 => {
            let job = pool.spawn(hit);
            if job.cancel() {
                assert!(matches!(job.join(), Err(JoinError::Cancelled)));
                hit();
            }
            Ok(())
        }
        40..200 => pool.execute(move || pool.execute(hit).unwrap()),
        200..300 => {
            let how = Dispatch::new()
                .priority(pick(!seed, &[Priority::High, Priority::Low, Priority::Background]));
            pool.execute_with(if seed.is_multiple_of(2) { how.front() } else { how }, hit)
                .map_err(Into::into)
        }
        300..400 => pool.try_execute(hit).or_else(|rejected| pool.execute(rejected.into_job())),
        _ => pool.execute(hit),
    }
    .unwrap();
}

/// Edits through the shared page, as an operator would. Returns the edits and the stops.
fn meddle(done: &AtomicBool) -> (u64, u64) {
    let process = Process::open(Pid(std::process::id())).unwrap();
    let pool = process.pool(None).unwrap().id;
    let set = |key, value| {
        while let Err(error) = process.set(pool, key, value) {
            assert!(
                matches!(error, ControlError::Stopped(_) | ControlError::Unresponsive(_)),
                "{error}"
            );
        }
    };
    let (mut edits, mut stops) = (0, 0);
    while !done.load(Relaxed) {
        edits += 1;
        let choose = |choices: &[&'static str]| pick(!edits, choices);
        match (uniform(edits) * 40.0) as u32 {
            0 => {
                let script =
                    format!("kill -STOP {0}; sleep 0.02; kill -CONT {0}", std::process::id());
                stops +=
                    u64::from(Command::new("sh").args(["-c", &script]).status().unwrap().success());
            }
            1..4 => {
                set("suspended", "on");
                thread::sleep(Duration::from_millis(edits % 5));
                set("suspended", "off");
            }
            4..10 => set("max-threads", choose(&["1", "2", "7", "64"])),
            10..14 => set("min-threads", choose(&["0", "1"])),
            14..19 => set("max-queued", choose(&["1", "100", "5000", "1000000"])),
            19..24 => set("idle-timeout", choose(&["0", "1ms", "30s"])),
            24..27 => {
                set(pick(edits << 8, &["overtaking", "shared-budget"]), choose(&["on", "off"]))
            }
            _ => set("concurrency", choose(&["1", "2", "3", "8", "auto"])),
        }
        thread::sleep(Duration::from_millis(edits % 20));
    }
    (edits, stops)
}

/// Runs for at least this long and this many jobs. Needs the process to itself.
pub fn run(time: Duration, jobs: u64) -> Report {
    let pool = &*Box::leak(Box::new(Pool::builder().name("soak").build().unwrap()));
    let marks: &[AtomicU8] = Vec::from_iter((0..BATCH).map(|_| AtomicU8::new(0))).leak();
    let (began, done, mut report) = (Instant::now(), AtomicBool::new(false), Report::default());
    thread::scope(|scope| {
        let meddler = scope.spawn(|| meddle(&done));
        while began.elapsed() < time || report.jobs < jobs {
            thread::scope(|scope| {
                for (first, part) in (report.jobs..)
                    .step_by(BATCH / SUBMITTERS)
                    .zip(marks.chunks(BATCH / SUBMITTERS))
                {
                    scope.spawn(move || {
                        (first..).zip(part).for_each(|(seed, mark)| submit(pool, seed, mark));
                        pool.wait_dispatched().unwrap();
                    });
                }
            });
            pool.wait_idle();
            if let Some(wrong) =
                marks.iter().map(|mark| mark.swap(0, Relaxed)).find(|&runs| runs != 1)
            {
                done.store(true, Relaxed);
                panic!("a job ran {wrong} times");
            }
            report.jobs += BATCH as u64;
            report.memory.push(tasks::number("status", "VmRSS"));
        }
        done.store(true, Relaxed);
        (report.edits, report.stops) = meddler.join().unwrap();
    });
    pool.shutdown();
    let stats = pool.stats();
    assert_eq!(
        (stats.submitted, stats.queued, stats.threads),
        (stats.completed + stats.cancelled, 0, 0)
    );
    report
}
