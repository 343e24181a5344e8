//! The features `tokio` and `tracing`.

use pwqr_core::tokio::{spawn_blocking, spawn_blocking_with};
use pwqr_core::{Dispatch, JoinError, Pool, PoolHandle, Priority, SubmitError};
use pwqr_tests::harness::*;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use tokio::runtime::Handle;
use tracing::span::Attributes;
use tracing::{Id, Span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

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

#[tokio::test]
async fn a_job_with_options_has_them_all_and_the_runtime_too() {
    let (pool, order) =
        (Pool::builder().fixed(1).build().unwrap(), Arc::new(Mutex::new(String::new())));
    pool.suspend();
    let how = Dispatch::new().label("db");
    let options = [
        how.after(20 * MS).priority(Priority::Low),
        how,
        how.front(),
        how.priority(Priority::High),
    ];
    let jobs = Vec::from_iter("dcba".chars().zip(options).map(|(name, how)| {
        let order = order.clone();
        pool.spawn_blocking_with(how, move || {
            (order.lock().unwrap().push(name), Handle::current()).0
        })
    }));
    pool.resume();
    for job in jobs {
        job.await.unwrap();
    }
    assert_eq!((&**order.lock().unwrap(), &*pool.stats().kinds[0].name), ("abcd", "db"));
    assert!(spawn_blocking_with(how, || Handle::try_current().is_ok()).await.unwrap());
}

#[tokio::test]
async fn at_the_bound_jobs_wait_in_order_while_the_only_executor_thread_goes_on() {
    let pool = Pool::builder().fixed(1).max_queued(2).build().unwrap();
    let order = Arc::new(Mutex::new(Vec::new()));
    pool.suspend();
    let submit = |number: usize| {
        let order = order.clone();
        pool.spawn_blocking_with(Dispatch::new(), move || order.lock().unwrap().push(number))
    };
    let jobs = Vec::from_iter((0..500).map(submit));
    tokio::time::sleep(20 * MS).await;
    assert_eq!((pool.stats().queued, pool.stats().submitted), (2, 2));
    pool.resume();
    for job in jobs {
        job.await.unwrap();
    }
    assert_eq!(*order.lock().unwrap(), Vec::from_iter(0..500));
    assert_eq!((pool.stats().peak_queued, pool.stats().rejected), (2, 0));
}

#[tokio::test]
async fn kinds_take_turns_at_the_bound_and_a_sleeping_submitter_stands_in_the_same_line() {
    let pool = Pool::builder().fixed(1).max_queued(1).build().unwrap();
    let order = Arc::new(Mutex::new(String::new()));
    let job = |name: &'static str| {
        let order = order.clone();
        move || order.lock().unwrap().push_str(name)
    };
    pool.suspend();
    pool.execute(job("-")).unwrap();
    let leave = |name| pool.spawn_blocking_with(Dispatch::new().label(name), job(name));
    let _handles = ["a", "a", "a", "b", "b"].map(leave);
    assert_eq!(pool.execute_timeout(job("x"), MS).unwrap_err().error(), SubmitError::TimedOut);
    pool.resume();
    pool.execute(job("T")).unwrap();
    eventually(|| order.lock().unwrap().len() == 7);
    let order = order.lock().unwrap();
    assert!(order.starts_with("-ab") && order.replace('T', "") == "-ababa", "{order}");
}

#[tokio::test]
async fn a_job_that_fits_does_not_wait_behind_a_kind_that_has_had_its_share() {
    let pool = Pool::builder().max_queued(10).limit("hangs", 1).build().unwrap();
    let (hang, hangs) = (Gate::default(), Dispatch::new().label("hangs"));
    pool.execute_with(hangs, hang.job()).unwrap();
    eventually(|| hang.arrived() == 1);
    let _waiting = [(); 20].map(|()| pool.spawn_blocking_with(hangs, || ()));
    let hasty = Dispatch::new().timeout(Duration::from_nanos(1));
    for _ in 0..1000 {
        pool.spawn_blocking_with(hasty, || ()).await.unwrap();
    }
    assert_eq!(pool.stats().queued, 8);
    hang.open();
}

#[tokio::test]
async fn every_way_of_not_getting_room_ends_the_job_and_says_why() {
    let (pool, token) = (Pool::builder().max_queued(1).build().unwrap(), Arc::new(()));
    pool.suspend();
    pool.execute(|| ()).unwrap();
    let submit = |how| {
        let token = token.clone();
        pool.spawn_blocking_with(how, move || unreachable!("{token:?}"))
    };
    let refusal = async |job: pwqr_core::JoinHandle<()>| match job.await {
        Err(JoinError::Rejected(error)) => error,
        other => panic!("{other:?}"),
    };
    let how = Dispatch::new().label("db");
    assert_eq!(refusal(submit(how.no_sleep())).await, SubmitError::Full);
    assert_eq!(refusal(submit(how.timeout(5 * MS))).await, SubmitError::TimedOut);
    assert!(submit(how.deadline(5 * MS)).await.unwrap_err().is_expired());
    drop(submit(how));
    let cancelled = submit(how);
    assert!(cancelled.cancel() && cancelled.await.unwrap_err().is_cancelled());

    let raised = pool.spawn_blocking_with(how, || 1);
    let last = submit(how);
    pool.set("max-queued", 2).unwrap();
    eventually(|| pool.stats().queued == 2);
    pool.shutdown();
    assert_eq!((refusal(last).await, raised.await.unwrap()), (SubmitError::ShutDown, 1));
    let stats = pool.stats();
    assert_eq!((stats.rejected, stats.expired, stats.completed), (6, 1, 2));
    assert_eq!(Arc::strong_count(&token), 1);
}

#[tokio::test]
async fn errors_have_tokios_habits() {
    async fn in_io(job: pwqr_core::JoinHandle<()>) -> std::io::Result<()> {
        job.await?;
        Ok(())
    }
    let pool = Pool::new().unwrap();
    let panics = || pool.spawn_blocking(|| std::panic::resume_unwind(Box::new(7)));
    let error = panics().await.unwrap_err();
    assert!(error.is_panic() && !error.is_cancelled() && !error.is_expired());
    assert_eq!(error.into_panic().downcast_ref(), Some(&7));
    assert_eq!(in_io(panics()).await.unwrap_err().kind(), std::io::ErrorKind::Other);
    let late = pool.spawn_blocking_with(Dispatch::new().deadline(Duration::ZERO), || ());
    assert_eq!(in_io(late).await.unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    pool.shutdown();
    let error = pool.spawn_blocking(|| ()).await.unwrap_err();
    assert!(error.is_cancelled() && error.try_into_panic().is_err());
}

#[cfg(feature = "linux")]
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

/// Counts the spans that are open.
#[derive(Clone, Default)]
struct OpenSpans(Count, Count);

impl OpenSpans {
    fn install() -> (Self, tracing::subscriber::DefaultGuard) {
        let open = Self::default();
        let subscriber = tracing_subscriber::registry().with(open.clone());
        (open, tracing::subscriber::set_default(subscriber))
    }

    fn get(&self) -> usize {
        let closed = self.1.get();
        self.0.get() - closed
    }
}

impl<S: tracing::Subscriber> Layer<S> for OpenSpans {
    fn on_new_span(&self, _: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
        self.0.add();
    }

    fn on_close(&self, _: Id, _: Context<'_, S>) {
        self.1.add();
    }
}

#[test]
fn a_job_that_submits_its_next_round_from_a_span_keeps_few_open() {
    fn round(left: u32, open: OpenSpans) {
        let _span = tracing::info_span!("round").entered();
        assert!((1..=20).contains(&open.get()), "{}", open.get());
        if left > 0 {
            PoolHandle::current().unwrap().execute(move || round(left - 1, open)).unwrap();
        }
    }
    let ((open, _subscriber), pool) =
        (OpenSpans::install(), Pool::builder().fixed(1).build().unwrap());
    let theirs = open.clone();
    tracing::info_span!("start").in_scope(|| pool.execute(|| round(20_000, theirs))).unwrap();
    pool.wait_idle();
    assert_eq!((pool.stats().panicked, open.0.get(), open.get()), (0, 20_002, 0));
}

#[test]
fn a_deep_tree_of_jobs_that_open_no_span_stays_in_the_first() {
    fn descend(left: u32) -> Option<Id> {
        match left {
            0 => Span::current().id(),
            _ => PoolHandle::current()?.spawn(move || descend(left - 1)).join().unwrap(),
        }
    }
    let ((_, _subscriber), pool) = (OpenSpans::install(), Pool::new().unwrap());
    let span = tracing::info_span!("request");
    assert_eq!(span.in_scope(|| pool.spawn(|| descend(100))).join().unwrap(), span.id());
}

#[test]
fn a_span_closes_with_its_parent_whether_its_last_job_runs_or_is_dropped_elsewhere() {
    let ((open, _subscriber), pool) = (OpenSpans::install(), Pool::new().unwrap());
    for is_cancelled in [false, true] {
        pool.suspend();
        let submit = || tracing::info_span!("inner").in_scope(|| pool.spawn(|| 7));
        let job = tracing::info_span!("outer").in_scope(submit);
        assert_eq!(open.get(), 2);
        if is_cancelled {
            assert!(std::thread::spawn(move || job.cancel()).join().unwrap());
        } else {
            pool.resume();
            assert_eq!(job.join().unwrap(), 7);
        }
        assert_eq!(open.get(), 0);
    }
}

#[test]
fn a_job_for_much_later_leaves_its_span_behind_and_any_job_can_choose() {
    let ((open, _subscriber), pool) = (OpenSpans::install(), Pool::new().unwrap());
    pool.suspend();
    let (now, later) = (Dispatch::new(), Dispatch::new().after(DEADLINE));
    let kept = [now, now.keep_span(false), later, later.keep_span(true)].map(|how| {
        let job = tracing::info_span!("request").in_scope(|| pool.spawn_with(how, || ()));
        (open.get(), job.unwrap().cancel()).0
    });
    assert_eq!(kept, [1, 0, 0, 1]);
}

#[test]
fn an_expired_jobs_destructor_may_wait_for_a_job_that_finds_the_queue_full() {
    let (pool, gate) = (Pool::builder().fixed(1).max_queued(1).build().unwrap(), Gate::default());
    pool.execute(gate.job()).unwrap();
    eventually(|| gate.arrived() == 1);
    pool.execute(|| ()).unwrap();
    let (theirs, how) = (pool.handle(), Dispatch::new().label("db"));
    let ahead = pool.spawn_blocking_with(how, || ());
    let guard = OnDrop(move || {
        let job = theirs.spawn_blocking_with(how, || ());
        gate.open();
        job.join().unwrap();
    });
    let expired = pool.spawn_blocking_with(how.deadline(20 * MS), || drop(guard));
    eventually(|| pool.stats().completed == 4);
    assert!(expired.join().unwrap_err().is_expired() && ahead.join().is_ok());
}

#[test]
fn at_shutdown_a_destructor_can_cancel_another_job_that_will_not_run() {
    let (later, now) = (Dispatch::new().after(DEADLINE), Dispatch::new());
    for (first, second) in [(later, later.after(2 * DEADLINE)), (later, now), (now, now)] {
        let (pool, cancelled) = (Pool::builder().max_queued(1).build().unwrap(), Count::default());
        let other = Arc::new(OnceLock::<pwqr_core::JoinHandle<()>>::new());
        let (theirs, counted) = (other.clone(), cancelled.clone());
        let guard = OnDrop(move || {
            if theirs.wait().cancel() {
                counted.add();
            }
        });
        pool.suspend();
        pool.execute(|| ()).unwrap();
        let _first = pool.spawn_blocking_with(first, || drop(guard));
        other.set(pool.spawn_blocking_with(second, || ())).unwrap();
        pool.shutdown_now();
        assert_eq!(cancelled.get(), 1);
    }
}
