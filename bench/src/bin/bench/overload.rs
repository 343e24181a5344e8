//! More jobs than a pool can do, from callers that give up.

use crate::Figures;
use crate::arrivals::Arrivals;
use crate::setup::cpus;
use pwqr_core::{Dispatch, Pool};
use pwqr_tests::load::{Slots, compute, jittered};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_millis(200);
const FLOOD: Duration = Duration::from_secs(4);
/// After the flood, jobs come at half the capacity. They are counted once its last callers have left.
const CALM: Duration = Duration::from_secs(2);
const JOB: Duration = Duration::from_millis(10);

/// Jobs that compute for 10 ms.
pub fn computing(times: f64) -> Figures {
    flood(times, cpus(), JOB, |job| compute(jittered(job, JOB)))
}

/// Jobs that hold one of four connections for 10 ms.
pub fn calling(times: f64) -> Figures {
    static CONNECTIONS: Slots = Slots::new(4);
    flood(times, 4, JOB, |job| CONNECTIONS.with(|| sleep(jittered(job, JOB))))
}

/// The same for 40 ms, so that a few callers too many are enough to make a job late.
pub fn calling_slowly(times: f64) -> Figures {
    static CONNECTIONS: Slots = Slots::new(4);
    flood(times, 4, 4 * JOB, |job| CONNECTIONS.with(|| sleep(jittered(job, 4 * JOB))))
}

/// Offers `times` as many jobs as can be done when `at_once` make progress together, each for `length`.
fn flood(times: f64, at_once: usize, length: Duration, work: fn(u64)) -> Figures {
    static IN_TIME: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    let (pool, capacity) = (Pool::new().unwrap(), at_once as f64 / length.as_secs_f64());
    let submit = |job, counter: Option<&'static AtomicUsize>| {
        let gives_up = Instant::now() + PATIENCE;
        let run = move || {
            work(job);
            counter.filter(|_| Instant::now() <= gives_up).map(|it| it.fetch_add(1, SeqCst));
        };
        pool.execute_with(Dispatch::new().deadline(PATIENCE), run).unwrap();
    };
    Arrivals::run(times * capacity, FLOOD, |job, _| submit(job, Some(&IN_TIME[0])));
    let (ended, counted) = (Instant::now(), AtomicUsize::new(0));
    Arrivals::run(capacity / 2.0, CALM, |job, _| {
        let counts = ended.elapsed() > PATIENCE;
        counted.fetch_add(counts.into(), SeqCst);
        submit(job, counts.then_some(&IN_TIME[1]));
    });
    pool.wait_idle();
    let [during, after] = IN_TIME.each_ref().map(|count| count.load(SeqCst) as f64);
    vec![
        ("% of possible in time", 100.0 * during / (capacity * (FLOOD + PATIENCE).as_secs_f64())),
        ("% in time afterwards", 100.0 * after / counted.into_inner() as f64),
    ]
}

/// 400 calls a second of 5 ms with a deadline, on ten connections. After a second, the back end stops
/// answering for `MS`.
pub fn pause<const MS: u64>(_: &str) -> Figures {
    static CONNECTIONS: Slots = Slots::new(10);
    static LOST_LATER: AtomicUsize = AtomicUsize::new(0);
    let (pool, stops) = (Pool::new().unwrap(), Instant::now() + Duration::from_secs(1));
    let resumes = stops + Duration::from_millis(MS);
    Arrivals::run(400.0, Duration::from_millis(MS + 2000), |job, _| {
        let came = Instant::now();
        let counts = usize::from(came > resumes);
        LOST_LATER.fetch_add(counts, SeqCst);
        let call = move || {
            CONNECTIONS.with(|| {
                let is_paused = Instant::now() > stops;
                sleep(resumes.saturating_duration_since(Instant::now()) * is_paused.into());
                sleep(jittered(job, JOB / 2));
            });
            LOST_LATER.fetch_sub(counts * usize::from(came.elapsed() <= PATIENCE), SeqCst);
        };
        pool.execute_with(Dispatch::new().deadline(PATIENCE), call).unwrap();
    });
    pool.wait_idle();
    vec![
        ("most in flight", pool.stats().peak_busy as f64),
        ("lost of the next 400", LOST_LATER.load(SeqCst) as f64),
    ]
}
