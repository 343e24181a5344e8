//! Healthy requests beside others that wait for a database which cannot keep up.

use super::load::{Slots, arrivals, compute, is_among, jittered, quantile};
use pwqr_core::Pool;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub const DESCRIPTION: &str = "\
Of 1,600 requests a second, half compute for 0.2 ms. The other half each hold one of 4 database
connections for 10 ms, which is twice what those can serve.";
const RATE: f64 = 1600.0;
const MS: Duration = Duration::from_millis(1);

struct Service {
    connections: Slots,
    callers: AtomicUsize,
    queries: AtomicUsize,
    /// When each healthy request was due, and when it was answered.
    healthy: Mutex<Vec<(Instant, Option<Instant>)>>,
}

pub struct Report {
    pub healthy_p99: f64,
    pub queries_a_second: f64,
    /// At the end.
    pub callers: usize,
}

impl Service {
    fn query(&self, job: u64) {
        self.callers.fetch_add(1, SeqCst);
        self.connections.with(|| sleep(jittered(job, 10 * MS)));
        self.callers.fetch_sub(1, SeqCst);
        self.queries.fetch_add(1, SeqCst);
    }
}

pub fn measure(pool: &Pool, length: Duration) -> Report {
    let (callers, queries, healthy) = Default::default();
    let (service, began) = (
        Arc::new(Service { connections: Slots::new(4), callers, queries, healthy }),
        Instant::now(),
    );
    for (job, due) in (0..).zip(arrivals(RATE).take_while(|&due| due < length)) {
        sleep((began + due).saturating_duration_since(Instant::now()));
        let service = service.clone();
        if is_among(job, 0.5) {
            let mut healthy = pwqr_agent::lock(&service.healthy);
            let index = healthy.len();
            healthy.push((began + due, None));
            drop(healthy);
            drop(pool.spawn(move || {
                compute(MS / 5);
                pwqr_agent::lock(&service.healthy)[index].1 = Some(Instant::now());
            }));
        } else {
            drop(pool.spawn(move || service.query(job)));
        }
    }
    // A request that is still queued counts as answered now.
    let (now, healthy) = (Instant::now(), pwqr_agent::lock(&service.healthy).clone());
    let millis =
        healthy.iter().map(|(due, answered)| (answered.unwrap_or(now) - *due).as_secs_f64() * 1e3);
    let report = Report {
        healthy_p99: quantile(&mut Vec::from_iter(millis), 0.99),
        queries_a_second: service.queries.load(SeqCst) as f64 / length.as_secs_f64(),
        callers: service.callers.load(SeqCst),
    };
    pool.shutdown_now();
    report
}
