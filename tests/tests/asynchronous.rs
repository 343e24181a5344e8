//! The features `tokio` and `tracing`.

use pwqr_core::tokio::spawn_blocking;
use pwqr_core::{Dispatch, JoinError, Pool};
use pwqr_tests::harness::*;
use std::time::Duration;
use tokio::runtime::Handle;
use tracing::Span;

#[tokio::test]
async fn a_job_is_in_its_callers_runtime_and_leaves_none_behind() {
    let pool = Pool::builder().fixed(1).build().unwrap();
    let call_back = || Handle::current().block_on(tokio::spawn(async { 7 })).unwrap();
    assert_eq!(pool.spawn_blocking(call_back).await.unwrap(), 7);
    assert_eq!(spawn_blocking(call_back).await.unwrap(), 7);
    assert!(pool.spawn(|| Handle::try_current().is_err()).await.unwrap());
}

#[test]
fn it_works_outside_a_runtime_too() {
    assert!(spawn_blocking(|| Handle::try_current().is_err()).join().unwrap());
}

#[tokio::test]
async fn a_full_queue_neither_blocks_the_runtime_nor_loses_an_unawaited_job() {
    let (pool, ran) = (Pool::builder().max_queued(1).build().unwrap(), Count::default());
    pool.suspend();
    (0..100).for_each(|_| drop(pool.handle().spawn_blocking(ran.job())));
    assert!(pool.try_execute(|| ()).is_err());
    drop(pool);
    assert_eq!(ran.get(), 100);
}

#[test]
fn a_global_pool_that_cannot_be_built_is_the_jobs_error() {
    isolated_under(&["env", "PWQR_MAX_THREADS=none"], || {
        let error = spawn_blocking(|| ()).join().unwrap_err();
        assert!(
            matches!(error, JoinError::NoPool(_)) && error.to_string().contains("PWQR_MAX_THREADS")
        );
    });
}

#[tokio::test]
async fn a_caller_that_gives_up_cancels_only_what_has_not_started() {
    let (pool, gate, ran) =
        (Pool::builder().fixed(1).build().unwrap(), Gate::default(), Count::default());
    let jobs = [pool.spawn(gate.job()), pool.spawn(ran.job())];
    eventually(|| gate.arrived() == 1);
    for job in jobs {
        assert!(tokio::time::timeout(MS, job.cancel_on_drop()).await.is_err());
    }
    gate.open();
    assert_eq!(pool.spawn(|| 1).cancel_on_drop().await.unwrap(), 1);
    assert_eq!(pool.spawn(|| 2).cancel_on_drop().join().unwrap(), 2);
    pool.wait_idle();
    assert_eq!((ran.get(), pool.stats().completed, pool.stats().cancelled), (0, 3, 1));
}

#[tokio::test]
async fn a_pool_whose_job_waits_for_the_runtime_can_be_let_go() {
    let (pool, (answer, answered)) = (Pool::new().unwrap(), tokio::sync::oneshot::channel());
    let job = pool.spawn_blocking(|| answered.blocking_recv());
    pool.shutdown_background();
    drop(pool);
    answer.send(7).unwrap();
    assert_eq!(job.await.unwrap(), Ok(7));
}

#[tokio::test(start_paused = true)]
async fn a_paused_clock_does_not_wait_for_a_job_as_the_guide_says() {
    let gate = Gate::default();
    assert!(
        tokio::time::timeout(Duration::from_secs(3600), spawn_blocking(gate.job())).await.is_err()
    );
    gate.open();
}

#[test]
fn every_kind_of_job_runs_in_the_span_that_submitted_it() {
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    let (pool, span) = (Pool::builder().fixed(1).build().unwrap(), tracing::info_span!("request"));
    let (current, (ids, id)) = (|| Span::current().id(), std::sync::mpsc::channel());
    let seen = span.in_scope(|| {
        pool.execute(move || ids.send(current()).unwrap()).unwrap();
        [
            id.recv().unwrap(),
            pool.spawn(current).join().unwrap(),
            pool.spawn_blocking(current).join().unwrap(),
            pool.spawn_with(Dispatch::new().after(MS), current).unwrap().join().unwrap(),
            pool.install(|| pool.install(current).unwrap()).unwrap(),
            pool.map([()], move |()| current()).next().unwrap().unwrap(),
        ]
    });
    assert!(span.id().is_some() && seen.iter().all(|id| *id == span.id()), "{seen:?}");
    assert_eq!(pool.spawn(current).join().unwrap(), None);
}
