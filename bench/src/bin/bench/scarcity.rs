//! Loads on which too many jobs fail, or end the process, rather than slow down.

use crate::Figures;
use crate::pools::Executor;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pwqr_core::report_overload;
use pwqr_tests::cgroup::Cgroup;
use pwqr_tests::load::{Slots, jittered};
use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread::sleep;
use std::time::{Duration, Instant};

const MS: Duration = Duration::from_millis(1);

static IN_FLIGHT: AtomicUsize = AtomicUsize::new(0);

struct Outcome {
    /// Whether another job had failed before this one began.
    is_forewarned: bool,
    has_failed: bool,
}

/// Submits so many jobs at once. Each says whether it succeeded.
fn batch(pool: &str, jobs: u64, job: fn(u64) -> bool) -> Figures {
    static PEAK: AtomicUsize = AtomicUsize::new(0);
    static HAS_FAILED: AtomicBool = AtomicBool::new(false);
    let (pool, (done, outcomes), began) = (Executor::new(pool), mpsc::channel(), Instant::now());
    for (number, done) in (0..jobs).zip(std::iter::repeat(done)) {
        pool.execute(move || {
            PEAK.fetch_max(IN_FLIGHT.fetch_add(1, SeqCst) + 1, SeqCst);
            let (is_forewarned, has_failed) = (HAS_FAILED.load(SeqCst), !job(number));
            HAS_FAILED.fetch_or(has_failed, SeqCst);
            IN_FLIGHT.fetch_sub(1, SeqCst);
            done.send(Outcome { is_forewarned, has_failed }).unwrap();
        });
    }
    let outcomes = Vec::from_iter(outcomes);
    let count = |is: fn(&&Outcome) -> bool| outcomes.iter().filter(is).count() as f64;
    let forewarned = count(|it| it.is_forewarned).max(1.0);
    vec![
        ("good jobs/s", count(|it| !it.has_failed) / began.elapsed().as_secs_f64()),
        ("% failed", 100.0 * count(|it| it.has_failed) / jobs as f64),
        ("% of later", 100.0 * count(|it| it.has_failed && it.is_forewarned) / forewarned),
        ("most in flight", PEAK.load(SeqCst) as f64),
    ]
}

/// 1,000 calls of 50 ms to a server that refuses any beyond `MOST` at once.
pub fn refusals<const MOST: usize>(pool: &str) -> Figures {
    static CALLERS: AtomicUsize = AtomicUsize::new(0);
    batch(pool, 1000, |job| {
        let is_let_in = CALLERS.fetch_update(SeqCst, SeqCst, |it| (it < MOST).then_some(it + 1));
        if is_let_in.is_err() {
            sleep(MS / 5);
            report_overload();
            return false;
        }
        sleep(jittered(job, 50 * MS));
        CALLERS.fetch_sub(1, SeqCst);
        true
    })
}

/// A page of ten chunks, which its client gives up after a second.
fn download(chunk: impl Fn()) -> bool {
    let gives_up = Instant::now() + 1000 * MS;
    let is_in_time = (0..10).all(|_| (chunk(), Instant::now() < gives_up).1);
    if !is_in_time {
        report_overload();
    }
    is_in_time
}

/// 1,000 pages in chunks of 10 ms, over a link that 8 fill.
pub fn timeouts(pool: &str) -> Figures {
    fn chunk() {
        sleep((10 * MS).mul_f64((IN_FLIGHT.load(SeqCst) as f64 / 8.0).max(1.0)));
    }
    batch(pool, 1000, |_| download(chunk))
}

/// The same, if the chunks queue for the link.
pub fn queued_timeouts(pool: &str) -> Figures {
    static LINK: Slots = Slots::new(8);
    batch(pool, 1000, |_| download(|| LINK.with(|| sleep(10 * MS))))
}

/// 10,000 jobs that each hold three of 1,024 descriptors for 100 ms.
pub fn descriptors(pool: &str) -> Figures {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, 1024, hard).unwrap();
    batch(pool, 10_000, |job| {
        let files: Result<Vec<_>, _> = (0..3).map(|_| File::open("/dev/null")).collect();
        files.map(|_held| sleep(jittered(job, 100 * MS))).is_ok()
    })
}

/// 600 jobs that each wait for `FIRST_MS`, and then hold 16 MB of a cgroup's 300 for 100 ms.
pub fn buffers<const FIRST_MS: u32>(pool: &str) -> Figures {
    let _cgroup = Cgroup::enter_with_memory(300_000_000).unwrap();
    batch(pool, 600, |job| {
        sleep(FIRST_MS * MS);
        let _held = std::hint::black_box(vec![1u8; 16_000_000]);
        sleep(jittered(job, 100 * MS));
        true
    })
}
