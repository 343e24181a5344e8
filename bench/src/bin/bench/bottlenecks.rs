//! Batches of jobs, most of which more threads cannot speed up.

use crate::pools::Executor;
use crate::{Figures, Role};
use pwqr_tests::load::{compute, quantile};
use rayon::prelude::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex, mpsc};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Submits a batch at once and waits for all of it.
fn batch(pool: &str, jobs: usize, job: fn()) -> Figures {
    static IN_FLIGHT: AtomicUsize = AtomicUsize::new(0);
    static PEAK: AtomicUsize = AtomicUsize::new(0);
    static MILLIS: Mutex<Vec<f64>> = Mutex::new(Vec::new());
    let (pool, began, (alive, all_ended)) = (Executor::new(pool), Instant::now(), mpsc::channel());
    for alive in std::iter::repeat_n(alive, jobs) {
        pool.execute(move || {
            let (began, _alive): (_, mpsc::Sender<()>) = (Instant::now(), alive);
            PEAK.fetch_max(IN_FLIGHT.fetch_add(1, SeqCst) + 1, SeqCst);
            job();
            IN_FLIGHT.fetch_sub(1, SeqCst);
            MILLIS.lock().unwrap().push(began.elapsed().as_secs_f64() * 1e3);
        });
    }
    all_ended.recv().unwrap_err();
    vec![
        ("jobs/s", jobs as f64 / began.elapsed().as_secs_f64()),
        ("p99 ms", quantile(&mut MILLIS.lock().unwrap(), 0.99)),
        ("peak in flight", PEAK.load(SeqCst) as f64),
    ]
}

/// 100 jobs that each wait for a child process that computes for 100 ms.
pub fn children(pool: &str) -> Figures {
    batch(pool, 100, || assert!(Role::Child.command().status().unwrap().success()))
}

/// 100 jobs that each compute for 5 ms, on a pool that has just been built.
pub fn fresh(pool: &str) -> Figures {
    batch(pool, 100, || compute(Duration::from_millis(5)))
}

/// 400 jobs that each wait for a rayon pool to compute for 10 ms.
pub fn backend(pool: &str) -> Figures {
    static BACKEND: LazyLock<rayon::ThreadPool> =
        LazyLock::new(|| rayon::ThreadPoolBuilder::new().build().unwrap());
    batch(pool, 400, || BACKEND.install(|| compute(Duration::from_millis(10))))
}

/// 100 jobs that each fill 8 MB, and then wait for rayon to compute for 80 ms.
pub fn onto_rayon(pool: &str) -> Figures {
    batch(pool, 100, || {
        let buffer = std::hint::black_box(vec![1u8; 8 << 20]);
        (0..8).into_par_iter().for_each(|_| compute(Duration::from_millis(10)));
        drop(buffer);
    })
}

/// 10,000 jobs that each hold one mutex for 1 ms.
pub fn convoy(pool: &str) -> Figures {
    static LOCK: Mutex<()> = Mutex::new(());
    batch(pool, 10_000, || {
        let _held = LOCK.lock();
        sleep(Duration::from_millis(1));
    })
}
