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

struct Record {
    due: Instant,
    started: OnceLock<Instant>,
    ended: OnceLock<Instant>,
}

/// Reports on the jobs that `is_timed` picks, up to the moment that `until` picks.
fn measure(
    pool: &str,
    (load, rate): (Load, f64),
    is_timed: impl Fn(u64) -> bool,
    until: fn(&Record) -> &OnceLock<Instant>,
) -> Figures {
    let (pool, began) = (Executor::new(pool), Instant::now());
    let record =
        |due| Record { due: began + due, started: OnceLock::new(), ended: OnceLock::new() };
    let records = load::arrivals(rate).take_while(|&due| due < LENGTH).map(record);
    let records = &*Vec::from_iter(records).leak();
    for (job, record) in (0..).zip(records) {
        sleep(record.due.saturating_duration_since(Instant::now()));
        pool.execute(move || {
            record.started.get_or_init(Instant::now);
            load.run(job);
            record.ended.get_or_init(Instant::now);
        });
    }
    let deadline = Instant::now() + GRACE;
    while Instant::now() < deadline && records.iter().any(|record| until(record).get().is_none()) {
        sleep(GRACE / 20);
    }
    let timed = (0..).zip(records).filter(|&(job, _)| is_timed(job));
    let mut millis: Vec<_> = timed
        .map(|(_, record)| *until(record).get().unwrap_or(&deadline) - record.due)
        .map(|time| time.as_secs_f64() * 1e3)
        .collect();
    vec![
        ("p99 ms", quantile(&mut millis, 0.99)),
        ("p50 ms", quantile(&mut millis, 0.5)),
        ("threads", tasks::all().len() as f64),
    ]
}

/// Times the jobs that sleep, which in a mix of sizes are the short ones.
pub fn requests(pool: &str, load: Load, rate_per_cpu: f64) -> Figures {
    let rate = rate_per_cpu * crate::pools::cpus() as f64;
    measure(pool, (load, rate), |job| (load.steps)(job).len() > 1, |record| &record.ended)
}

/// Times the wait in the queue alone.
pub fn surge(pool: &str) -> Figures {
    measure(pool, (SURGE, 1000.0), |_| true, |record| &record.started)
}
