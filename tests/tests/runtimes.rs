//! What a tokio runtime's shutdown, clock and budget do with jobs in pools.

use pwqr_core::tokio::{spawn_blocking, spawn_blocking_with};
use pwqr_core::{Dispatch, JoinHandle, Pool};
use pwqr_tests::harness::*;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::mpsc;
use std::thread::sleep;
use std::time::Duration;
use tokio::runtime::{Builder, Handle, Runtime};

fn runtimes() -> [Runtime; 2] {
    let mut builders = [Builder::new_current_thread(), Builder::new_multi_thread()];
    builders
        .each_mut()
        .map(|it| it.worker_threads(1).max_blocking_threads(1).enable_time().build().unwrap())
}

#[test]
fn a_shutdown_waits_for_detached_jobs_whether_they_have_started_or_not() {
    for pause in [Duration::ZERO, 30 * MS] {
        for runtime in runtimes() {
            let (pool, lines) = (Pool::builder().fixed(1).build().unwrap(), Count::default());
            runtime.block_on(async {
                for line in (0..10).map(|_| lines.job()) {
                    pool.spawn_blocking(move || (sleep(25 * MS), line()));
                }
                sleep(pause);
            });
            drop(runtime);
            assert_eq!(lines.get(), 10);
        }
    }
}

#[test]
fn it_keeps_to_its_timeout_and_a_later_job_is_cancelled_while_the_earlier_still_runs() {
    for runtime in runtimes() {
        let (handle, gate, ran) = (runtime.handle().clone(), Gate::default(), Count::default());
        let stuck = runtime.block_on(async { [spawn_blocking(gate.job())] });
        eventually(|| gate.arrived() == 1);
        runtime.shutdown_timeout(20 * MS);
        let _entered = handle.enter();
        assert!(spawn_blocking(ran.job()).join().unwrap_err().is_cancelled());
        gate.open();
        assert!(stuck.into_iter().all(|job| job.join().is_ok()));
        assert!(spawn_blocking(ran.job()).join().unwrap_err().is_cancelled() && ran.get() == 0);
    }
}

#[test]
fn it_does_not_wait_for_a_job_that_is_delayed_or_suspended() {
    for runtime in runtimes() {
        let pool = Pool::new().unwrap();
        pool.suspend();
        let jobs = runtime.block_on(async {
            let later = Dispatch::new().after(100 * DEADLINE);
            [spawn_blocking_with(later, || ()), pool.spawn_blocking(|| ())]
        });
        drop(runtime);
        assert!(jobs.iter().all(JoinHandle::cancel));
    }
}

#[test]
fn tokios_only_blocking_thread_is_still_of_use_while_a_job_runs() {
    for runtime in runtimes() {
        let job = || Handle::current().block_on(tokio::task::spawn_blocking(|| 7)).unwrap();
        assert_eq!(runtime.block_on(async { spawn_blocking(job).await }).unwrap(), 7);
    }
}

#[tokio::test(start_paused = true)]
async fn a_paused_clock_stands_still_for_a_job_and_moves_on_afterwards() {
    for length in [Duration::ZERO, 3 * MS, 250 * MS] {
        let job = spawn_blocking(move || sleep(length));
        tokio::time::timeout(MS, job).await.unwrap().unwrap();
        tokio::time::sleep(100 * DEADLINE).await;
    }
}

#[tokio::test]
async fn a_handle_can_abort_and_cross_a_catch_unwind() {
    fn is_unwind_safe(_: &(impl UnwindSafe + RefUnwindSafe)) {}
    let pool = Pool::new().unwrap();
    pool.suspend();
    let job = pool.spawn_blocking(std::cell::Cell::<u8>::default);
    is_unwind_safe(&job);
    job.abort();
    assert!(job.await.unwrap_err().is_cancelled());
}

#[tokio::test]
async fn a_task_that_awaits_many_finished_jobs_lets_others_run() {
    let (jobs, ran) = ([(); 1000].map(|()| spawn_blocking(|| ())), Count::default());
    eventually(|| jobs.iter().all(JoinHandle::is_finished));
    let other = ran.job();
    tokio::spawn(async { other() });
    for job in jobs {
        job.await.unwrap();
    }
    assert_eq!(ran.get(), 1);
}

#[test]
fn a_pool_that_is_dropped_in_a_task_lets_its_jobs_use_the_runtime_and_loses_none() {
    for runtime in runtimes() {
        let (ran, (resumed, has_resumed)) = (Count::default(), mpsc::channel());
        let (count, (go, wait)) = (ran.job(), tokio::sync::oneshot::channel());
        let task = runtime.spawn(async move {
            let pool = Pool::new().unwrap();
            let job = move || {
                wait.blocking_recv().unwrap();
                resumed.send(()).unwrap();
                sleep(100 * MS);
                count();
            };
            pool.execute(job).unwrap();
            tokio::spawn(async { go.send(()) });
            drop(pool);
        });
        runtime.block_on(async { (task.await.unwrap(), tokio::task::yield_now().await) });
        has_resumed.recv_timeout(DEADLINE).unwrap();
        drop(runtime);
        assert_eq!(ran.get(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drop_that_holds_up_no_task_waits_for_a_long_job() {
    let ran = Count::default();
    let dropper = || {
        let count = ran.job();
        || Pool::new().unwrap().execute(|| (sleep(2200 * MS), count()).1).unwrap()
    };
    dropper()();
    assert_eq!(ran.get(), 1);
    tokio::task::spawn_blocking(dropper()).await.unwrap();
    assert_eq!(ran.get(), 2);
}
