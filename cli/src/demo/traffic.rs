//! Ordinary traffic for a service that has room: mostly quick calls, a few long ones, and a burst.

use super::load::{arrivals, is_among, jittered, quantile};
use pwqr_core::Pool;
use std::thread::sleep;
use std::time::{Duration, Instant};

pub const DESCRIPTION: &str = "\
Of 400 calls a second, most take 20 ms and one in twenty takes a second. After two seconds, 200 more
of the quick ones come at once. The service has room for all of them.";
const RATE: f64 = 400.0;
const QUICK: Duration = Duration::from_millis(20);
const LONG: Duration = Duration::from_secs(1);
const BURST: u64 = 200;
const BURST_AT: Duration = Duration::from_secs(2);

pub struct Report {
    /// Of the steady calls' waits to start, in milliseconds.
    pub wait_p99: f64,
    pub burst_millis: f64,
}

pub fn measure(pool: &Pool) -> Report {
    // All calls are of one kind, as they are behind one handler. Each tells when it started and ended.
    let call = |time| {
        pool.spawn(move || {
            let started = Instant::now();
            sleep(time);
            (started, Instant::now())
        })
    };
    let began = Instant::now();
    let steady = (0..).zip(arrivals(RATE).take_while(|&due| due < BURST_AT)).map(|(job, due)| {
        sleep(due.saturating_sub(began.elapsed()));
        (began + due, call(if is_among(job, 0.05) { LONG } else { jittered(job, QUICK) }))
    });
    let (steady, came) = (Vec::from_iter(steady), Instant::now());
    let burst = Vec::from_iter((0..BURST).map(|job| call(jittered(job, QUICK))));

    let millis = |time: Duration| time.as_secs_f64() * 1e3;
    let last = burst.into_iter().flat_map(|call| call.join()).map(|(_, ended)| ended).max();
    let waits =
        steady.into_iter().flat_map(|(due, call)| call.join().map(|(at, _)| millis(at - due)));
    Report {
        wait_p99: quantile(&mut Vec::from_iter(waits), 0.99),
        burst_millis: millis(last.unwrap_or(came) - came),
    }
}
