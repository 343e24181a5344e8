//! Ordinary traffic, for which the CPUs and the back end have room. No job should wait to start.

use crate::Figures;
use crate::arrivals::{Arrivals, Record, Until};
use crate::pools::Executor;
use pwqr_tests::load::{self, Slots, is_among, jittered, normal, uniform};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::thread::sleep;
use std::time::{Duration, Instant};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const LENGTH: Duration = Duration::from_secs(8);

/// A pool whose jobs are all of one kind, as they are behind one handler.
#[derive(Clone, Copy)]
struct Service(&'static Executor);

impl Service {
    fn new(pool: &str) -> Self {
        Self(Executor::new(pool))
    }

    fn execute(self, job: impl FnOnce() + Send + 'static) {
        self.0.execute(Box::new(job) as Box<dyn FnOnce() + Send>);
    }

    fn serve(self, times: impl Iterator<Item = Duration>, work: fn(u64, Duration)) -> Arrivals {
        let began = Instant::now();
        Arrivals::at(times, |job, record: &'static Record| {
            let due = began.elapsed();
            self.execute(move || record.time(|| work(job, due)));
        })
    }

    /// Submits jobs at once, and returns the time until the last has ended.
    fn batch(self, jobs: u64, work: impl Fn(u64) + Copy + Send + 'static) -> Duration {
        let (began, (alive, all_ended)) = (Instant::now(), mpsc::channel::<()>());
        for (job, alive) in (0..jobs).zip(std::iter::repeat_n(alive, jobs as usize)) {
            self.execute(move || (work(job), drop(alive)).0);
        }
        all_ended.recv().unwrap_err();
        began.elapsed()
    }
}

fn steadily(rate: f64, length: Duration) -> impl Iterator<Item = Duration> {
    load::arrivals(rate).take_while(move |&due| due < length)
}

fn log_normal(job: u64, median: Duration) -> Duration {
    median.mul_f64((0.7 * normal(uniform(2 * job), uniform(2 * job + 1))).exp())
}

/// 500 jobs a second sleep for 1 ms, but one in twenty for 2 s.
pub fn stragglers(pool: &str) -> Figures {
    let work = |job, _| sleep(if is_among(job, 0.05) { 2 * SECOND } else { MS });
    Service::new(pool).serve(steadily(500.0, LENGTH), work).report(|_| true, Until::Started)
}

/// 400 jobs a second take 5 ms, and 40 stay for 4 s.
pub fn watches(pool: &str) -> Figures {
    const WATCHES: f64 = 1.0 / 11.0;
    let work =
        |job, _| sleep(if is_among(job, WATCHES) { 4 * SECOND } else { jittered(job, 5 * MS) });
    Service::new(pool).serve(steadily(440.0, LENGTH), work).report(|_| true, Until::Started)
}

/// 1,200 queries of 10 ms swamp 8 slots. Then come 300 a second, of which one in 30 also waits for 2 s
/// elsewhere.
pub fn aftermath(pool: &str) -> Figures {
    static DATABASE: Slots = Slots::new(8);
    let (service, query) =
        (Service::new(pool), |job| DATABASE.with(|| sleep(jittered(job, 10 * MS))));
    service.batch(1200, query);
    let work = |job, _| {
        DATABASE.with(|| sleep(jittered(job, 10 * MS)));
        sleep(if is_among(job, 1.0 / 30.0) { 2 * SECOND } else { Duration::ZERO });
    };
    service.serve(steadily(300.0, LENGTH), work).report(|_| true, Until::Started)
}

/// Of 1,000 lookups a second, 2% go to an origin with four slots of 40 ms, and for two seconds 20% do.
pub fn hits(pool: &str) -> Figures {
    static ORIGIN: Slots = Slots::new(4);
    let work = |job, due: Duration| {
        let share = if (2..4).contains(&due.as_secs()) { 0.2 } else { 0.02 };
        match is_among(job, share) {
            true => ORIGIN.with(|| sleep(jittered(job, 40 * MS))),
            false => sleep(MS / 2),
        }
    };
    Service::new(pool).serve(steadily(1000.0, LENGTH), work).report(|_| true, Until::Started)
}

/// 50 calls a second and then 1,000, which take about 100 ms.
pub fn step(pool: &str) -> Figures {
    let later = steadily(1000.0, LENGTH / 2).map(|due| LENGTH / 2 + due);
    let times = steadily(50.0, LENGTH / 2).chain(later);
    let work = |job, _| sleep(log_normal(job, 100 * MS));
    Service::new(pool).serve(times, work).report(|_| true, Until::Started)
}

/// 100 calls a second, which take about a second.
pub fn slow_calls(pool: &str) -> Figures {
    let work = |job, _| sleep(log_normal(job, SECOND));
    Service::new(pool).serve(steadily(100.0, LENGTH), work).report(|_| true, Until::Started)
}

/// 3,000 jobs queue for a mutex. Then each of five seconds brings 100 short jobs, and 50 that never end.
pub fn residents(pool: &str) -> Figures {
    static LOCK: Mutex<()> = Mutex::new(());
    static RUN: AtomicUsize = AtomicUsize::new(0);
    let service = Service::new(pool);
    service.batch(3000, |_| LOCK.lock().map(|_held| sleep(MS)).unwrap());
    let work = |job, _| match job % 3 {
        0 => sleep(Duration::MAX),
        _ => (sleep(5 * MS), _ = RUN.fetch_add(1, SeqCst)).0,
    };
    let arrivals = service.serve((0..750).map(|job| SECOND * job / 150), work);
    let mut figures = arrivals.report(|job| job % 3 != 0, Until::Ended);
    figures.push(("short jobs run, of 500", RUN.load(SeqCst) as f64));
    figures
}

fn burst(service: Service, jobs: u64, call: Duration) -> Figures {
    let time = service.batch(jobs, move |job| sleep(jittered(job, call)));
    vec![("ms to the last", time.as_secs_f64() * 1e3)]
}

/// Calls that come all at once to a new pool.
pub fn batch(pool: &str, jobs: u64, millis: u32) -> Figures {
    burst(Service::new(pool), jobs, millis * MS)
}

/// The same, if each job makes ten calls in a row.
pub fn batch_of_steps(pool: &str, jobs: u64, millis: u32) -> Figures {
    let work = move |job| (0..10).for_each(|_| sleep(jittered(job, millis * MS / 10)));
    vec![("ms to the last", Service::new(pool).batch(jobs, work).as_secs_f64() * 1e3)]
}

/// 20 calls a second of 100 ms, and after three seconds 200 at once.
pub fn warm_burst(pool: &str) -> Figures {
    let service = Service::new(pool);
    service.serve(steadily(20.0, 3 * SECOND), |job, _| sleep(jittered(job, 100 * MS)));
    burst(service, 200, 100 * MS)
}
