//! A pool beside an async runtime that awaits its jobs and is short of CPU time.

use pwqr_core::Pool;
use pwqr_core::control::{Pid, Process, Reason};
use pwqr_tests::harness::*;
use pwqr_tests::load::compute;
use tokio::runtime::Runtime;

/// Tasks that compute for much longer than the jobs that they await, on a thread for each CPU.
fn runtime_that_is_behind(pool: &Pool, answers: &Count) -> Runtime {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(pool.concurrency()).build().unwrap();
    for _ in 0..8 * pool.concurrency() {
        let (pool, answers) = (pool.handle(), answers.clone());
        runtime.spawn(async move {
            while pool.spawn_blocking(|| compute(MS / 10)).await.is_ok() {
                answers.add();
                compute(5 * MS);
            }
        });
    }
    runtime
}

#[test]
fn a_pool_gives_way_to_a_runtime_that_is_behind_and_says_so_but_never_stops() {
    isolated(|| {
        let pool = Pool::builder().set("overtaking", "off").build().unwrap();
        let (answers, ran) = (Count::default(), Count::default());
        let job = |ran: Count| move || (compute(MS), ran.add()).1;
        (0..50_000).for_each(|_| pool.execute(job(ran.clone())).unwrap());
        let runtime = runtime_that_is_behind(&pool, &answers);
        eventually(|| pool.stats().window == 0);
        let process = Process::open(Pid(std::process::id())).unwrap();
        let id = process.pool(None).unwrap().id;
        eventually(|| process.why(id).unwrap().reason == Reason::Awaiters);
        let before = [answers.get(), ran.get()];
        eventually(|| answers.get() > before[0] + 100 && ran.get() > before[1] + 100);

        drop(runtime);
        eventually(|| pool.stats().window >= pool.concurrency());
        steadily(|| pool.stats().window >= pool.concurrency());
        pool.shutdown_now();
    });
}

#[test]
fn a_pool_that_does_not_share_the_cpus_does_not_give_way() {
    for (key, value) in [("shared-budget", "off"), ("concurrency", "2")] {
        let pool = Pool::builder().set(key, value).build().unwrap();
        let answers = Count::default();
        let _runtime = runtime_that_is_behind(&pool, &answers);
        eventually(|| {
            assert!(pool.stats().window >= pool.concurrency(), "with {key} {value}");
            answers.get() > 200
        });
        pool.shutdown_now();
    }
}
