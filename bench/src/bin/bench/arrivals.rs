//! Jobs that come at random times whatever the pool does. Latency runs from when a job was due.

use crate::Figures;
use crate::pools::Executor;
use pwqr_tests::load::{self, Load, SURGE, quantile};
use pwqr_tests::tasks;
use std::sync::OnceLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

const LENGTH: Duration = Duration::from_secs(3);
/// A job that has not ended this long after the last was due counts as ending then.
const GRACE: Duration = Duration::from_millis(400);

pub struct Record {
    due: Instant,
    started: OnceLock<Instant>,
    ended: OnceLock<Instant>,
}

impl Record {
    pub fn time(&self, job: impl FnOnce()) {
        self.started.get_or_init(Instant::now);
        job();
        self.ended.get_or_init(Instant::now);
    }
}

/// The moment up to which a job is timed.
#[derive(Clone, Copy)]
pub enum Until {
    Started,
    Ended,
}

pub struct Arrivals(&'static [Record]);

impl Arrivals {
    /// Calls `submit` as each job is due.
    pub fn run(rate: f64, length: Duration, submit: impl Fn(u64, &'static Record)) -> Self {
        Self::at(load::arrivals(rate).take_while(|&due| due < length), submit)
    }

    /// The same for jobs that are due at these times from now.
    pub fn at(
        times: impl Iterator<Item = Duration>,
        submit: impl Fn(u64, &'static Record),
    ) -> Self {
        let began = Instant::now();
        let record =
            |due| Record { due: began + due, started: OnceLock::new(), ended: OnceLock::new() };
        let records = &*Vec::from_iter(times.map(record)).leak();
        for (job, record) in (0..).zip(records) {
            sleep(record.due.saturating_duration_since(Instant::now()));
            submit(job, record);
        }
        Self(records)
    }

    pub fn report(&self, is_timed: impl Fn(u64) -> bool, until: Until) -> Figures {
        let moment = |record: &Record| match until {
            Until::Started => record.started.get().copied(),
            Until::Ended => record.ended.get().copied(),
        };
        let timed = || (0..).zip(self.0).filter(|&(job, _)| is_timed(job)).map(|it| it.1);
        let deadline = Instant::now() + GRACE;
        while Instant::now() < deadline && timed().any(|record| moment(record).is_none()) {
            sleep(GRACE / 20);
        }
        let times = timed().map(|record| moment(record).unwrap_or(deadline) - record.due);
        let mut millis = Vec::from_iter(times.map(|time| time.as_secs_f64() * 1e3));
        vec![
            ("p99 ms", quantile(&mut millis, 0.99)),
            ("p50 ms", quantile(&mut millis, 0.5)),
            ("threads", tasks::all().len() as f64),
        ]
    }
}

fn submit(pool: &str, load: Load, rate: f64) -> Arrivals {
    let pool = Executor::new(pool);
    Arrivals::run(rate, LENGTH, |job, record| pool.execute(move || record.time(|| load.run(job))))
}

/// Times the jobs that sleep, which in a mix of sizes are the short ones.
pub fn requests(pool: &str, load: Load, rate_per_cpu: f64) -> Figures {
    let rate = rate_per_cpu * crate::setup::cpus() as f64;
    submit(pool, load, rate).report(|job| (load.steps)(job).len() > 1, Until::Ended)
}

/// Times the wait in the queue alone.
pub fn surge(pool: &str) -> Figures {
    submit(pool, SURGE, 1000.0).report(|_| true, Until::Started)
}
