//! Hooks, pool handles, and shutting down without waiting.
#![cfg_attr(not(feature = "linux"), allow(unused))]

use pwqr_core::{Dispatch, JoinError, Pool, PoolHandle, SubmitError};
use pwqr_tests::harness::*;
#[cfg(feature = "linux")]
use pwqr_tests::tasks;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

#[test]
fn each_worker_runs_each_hook_once_and_their_panics_cost_no_job() {
    thread_local!(static STARTED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    let (starts, stops, gate) = (Count::default(), Count::default(), Gate::default());
    let (started, stopped) = (starts.clone(), stops.clone());
    let pool = Pool::builder()
        .idle_timeout(10 * MS)
        .on_thread_start(move || {
            STARTED.set(true);
            started.add();
            panic!("the start hook's");
        })
        .on_thread_stop(move || {
            stopped.add();
            panic!("the stop hook's");
        })
        .build()
        .unwrap();
    let jobs = [(); 6].map(|()| gate.job()).map(|wait| pool.spawn(|| (wait(), STARTED.get()).1));
    eventually(|| gate.arrived() == 6);
    gate.open();
    assert_eq!(jobs.map(|job| job.join().unwrap()), [true; 6]);
    eventually(|| stops.get() >= 5);
    pool.shutdown();
    let threads = pool.stats().threads_started as usize;
    assert_eq!((starts.get(), stops.get()), (threads, threads));
}

#[test]
fn a_stop_hook_may_submit_and_shut_down_without_losing_a_job() {
    static POOL: OnceLock<Pool> = OnceLock::new();
    static ANSWER: OnceLock<Result<(), SubmitError>> = OnceLock::new();
    let hook = || (POOL.wait().shutdown(), _ = ANSWER.set(POOL.wait().execute(|| ()))).1;
    POOL.get_or_init(|| Pool::builder().on_thread_stop(hook).build().unwrap()).shutdown();
    assert_eq!(ANSWER.get(), Some(&Err(SubmitError::ShutDown)));
}

#[test]
fn the_handler_gets_each_panic_that_nobody_else_can() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let theirs = heard.clone();
    let handler = move |payload: Box<dyn std::any::Any + Send>| {
        theirs.lock().unwrap().push(*payload.downcast::<&str>().unwrap());
        panic!("the handler's own");
    };
    let pool = Pool::builder().fixed(1).panic_handler(handler).build().unwrap();
    pool.suspend();
    pool.execute(|| panic!("executed")).unwrap();
    drop(pool.spawn(|| panic!("detached early")));
    let late = pool.spawn(|| panic!("detached late"));
    pool.resume();
    assert!(pool.spawn(|| panic!("joined")).join().is_err() && pool.install(|| panic!()).is_err());
    drop(late);
    let scope = || pool.scope(|scope| _ = scope.spawn(|| panic!("scoped")));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(scope)).is_err());
    pool.wait_idle();
    assert_eq!(*heard.lock().unwrap(), ["executed", "detached early", "detached late"]);
    assert_eq!((pool.stats().panicked, pool.stats().threads_started), (6, 1));
}

#[test]
fn a_builder_with_hooks_is_still_unwind_safe_and_shareable() {
    fn check(_: impl std::panic::UnwindSafe + std::panic::RefUnwindSafe + Send + Sync) {}
    check(Pool::builder().on_thread_start(|| ()));
    assert!(format!("{:?}", Pool::builder().on_thread_start(|| ())).contains("thread_start: set"));
}

#[cfg(feature = "linux")]
#[test]
fn a_handle_submits_but_keeps_nothing_running() {
    isolated(|| {
        let (threads, fds) = (tasks::all().len(), tasks::open_fds());
        let (pool, ran) = (Pool::builder().name("owner").build().unwrap(), Count::default());
        let (handle, child) = (pool.handle(), ran.job());
        assert!(PoolHandle::current().is_none());
        let current = handle.spawn(PoolHandle::current).join().unwrap().unwrap();
        assert_eq!(current.name(), "owner");
        handle.execute(|| PoolHandle::current().unwrap().execute(child).unwrap()).unwrap();
        drop(pool);
        assert_eq!((ran.get(), handle.execute(|| ())), (1, Err(SubmitError::ShutDown)));
        assert!(matches!(current.install(|| ()), Err(JoinError::Rejected(SubmitError::ShutDown))));
        eventually(|| (tasks::all().len(), tasks::open_fds()) == (threads, fds));
    });
}

#[cfg(feature = "linux")]
#[test]
fn after_a_timeout_or_in_the_background_the_jobs_go_on_and_the_pool_ends_by_itself() {
    let timeout =
        |pool: &Pool| assert_eq!(pool.shutdown_timeout(5 * MS).unwrap_err().jobs_left(), 4);
    isolated(|| {
        let before = (tasks::all().len(), tasks::open_fds());
        for let_go in [timeout, Pool::shutdown_background] {
            let pool = Pool::builder().min_threads(0).max_threads(1).build().unwrap();
            let (gate, ran) = (Gate::default(), Count::default());
            pool.suspend();
            pool.execute(gate.job()).unwrap();
            (0..3).for_each(|_| pool.execute(ran.job()).unwrap());
            let_go(&pool);
            assert_eq!(pool.execute(|| ()), Err(SubmitError::ShutDown));
            drop(pool);
            gate.open();
            eventually(|| ran.get() == 3 && (tasks::all().len(), tasks::open_fds()) == before);
        }
        Pool::new().unwrap().shutdown_background();
        eventually(|| (tasks::all().len(), tasks::open_fds()) == before);
    });
}

#[test]
fn a_timeout_that_is_met_is_a_whole_shutdown() {
    let (ran, stops) = (Count::default(), Count::default());
    let stopped = stops.clone();
    let pool = Pool::builder().fixed(3).on_thread_stop(move || stopped.add()).build().unwrap();
    (0..100).for_each(|_| pool.execute(ran.job()).unwrap());
    assert_eq!((pool.shutdown_timeout(Duration::MAX), ran.get(), stops.get()), (Ok(()), 100, 3));
    assert_eq!(Pool::new().unwrap().shutdown_timeout(Duration::ZERO), Ok(()));
}

#[test]
fn a_timeout_does_not_wait_for_a_stuck_hook_or_for_the_calling_job() {
    let gate = Gate::default();
    let stuck = gate.clone();
    let pool = Pool::builder().on_thread_stop(move || stuck.wait()).build().unwrap();
    let own = pool.install(|| pool.shutdown_timeout(Duration::MAX)).unwrap();
    assert_eq!(own.unwrap_err().jobs_left(), 1);
    pool.wait_idle();
    assert_eq!(pool.shutdown_timeout(5 * MS), Ok(()));
    drop(pool);
    gate.open();
}

#[test]
fn a_start_hook_may_block() {
    let hooks = Count::default();
    let theirs = hooks.clone();
    let hook = move || pwqr_core::blocking(|| theirs.add());
    let pool = Pool::builder().on_thread_start(hook).build().unwrap();
    eventually(|| hooks.get() == 1 && pool.stats().busy == 0);
    assert!(pool.spawn(|| ()).join_timeout(DEADLINE).is_some());
}

#[test]
fn cancelling_a_job_that_owns_its_pool_ends_the_pool() {
    isolated(|| {
        let pool = Arc::new(Pool::new().unwrap());
        pool.suspend();
        let (handle, owned) = (pool.handle(), pool.clone());
        let job = pool.spawn(move || drop(owned));
        drop(pool);
        assert!(job.cancel());
        assert_eq!(handle.execute(|| ()), Err(SubmitError::ShutDown));
    });
}

#[cfg(not(windows))]
#[test]
fn a_slow_thread_local_destructor_does_not_outlast_the_limit() {
    struct Slow(Gate);
    impl Drop for Slow {
        fn drop(&mut self) {
            self.0.wait();
        }
    }
    thread_local!(static SLOW: std::cell::Cell<Option<Slow>> = const { std::cell::Cell::new(None) });
    let (pool, gate) = (Pool::new().unwrap(), Gate::default());
    let slow = Slow(gate.clone());
    pool.execute(|| SLOW.set(Some(slow))).unwrap();
    pool.shutdown_background();
    eventually(|| gate.arrived() == 1);
    assert_eq!(pool.shutdown_timeout(10 * MS), Ok(()));
    gate.open();
}

#[test]
fn the_handler_hears_of_a_panic_whose_handle_outlives_the_pool() {
    let heard = Count::default();
    let theirs = heard.clone();
    let pool = Pool::builder().panic_handler(move |_| theirs.add()).build().unwrap();
    let job = pool.spawn(|| panic!());
    drop((pool, job));
    assert_eq!(heard.get(), 1);
}

#[test]
fn a_hook_may_submit_to_a_full_queue() {
    let (handle, ran) = (Arc::new(OnceLock::<PoolHandle>::new()), Count::default());
    let (theirs, counted) = (handle.clone(), ran.clone());
    let hook = move || (0..10).for_each(|_| theirs.wait().execute(counted.job()).unwrap());
    let pool = Pool::builder().max_threads(1).max_queued(4).on_thread_start(hook).build().unwrap();
    handle.set(pool.handle()).unwrap();
    (0..20).for_each(|_| pool.execute(ran.job()).unwrap());
    eventually(|| ran.get() == 30);
}

#[test]
fn workers_run_their_start_hooks_side_by_side_and_no_more_start_than_there_are_jobs() {
    for builder in [Pool::builder().concurrency(8), Pool::builder().dynamic(8)] {
        let (hooks, ran) = (Gate::default(), Count::default());
        let theirs = hooks.clone();
        let pool = builder.on_thread_start(move || theirs.wait()).build().unwrap();
        for jobs in 1..=10 {
            pool.execute(ran.job()).unwrap();
            eventually(|| hooks.arrived() == jobs.min(8));
        }
        steadily(|| hooks.arrived() == 8 && pool.stats().busy == 0);
        hooks.open();
        eventually(|| ran.get() == 10);
    }
}

/// Waits at a gate when it is dropped.
struct Slow(Gate);

impl Drop for Slow {
    fn drop(&mut self) {
        self.0.wait();
    }
}

#[test]
fn a_worker_counts_until_its_stop_hook_and_its_destructors_have_run() {
    thread_local!(static LOCAL: std::cell::Cell<Option<Slow>> = const { std::cell::Cell::new(None) });
    // On Windows no thread can start while another is in a thread-local destructor.
    for is_in_hook in [true, cfg!(windows)] {
        let (gate, ran) = (Gate::default(), Count::default());
        let theirs = gate.clone();
        let hook = move || match is_in_hook {
            true => theirs.wait(),
            false => LOCAL.set(Some(Slow(theirs.clone()))),
        };
        let builder = Pool::builder().min_threads(0).max_threads(4).idle_timeout(Duration::ZERO);
        let pool = builder.on_thread_stop(hook).build().unwrap();
        for leaving in 1..=4 {
            pool.execute(|| ()).unwrap();
            eventually(|| gate.arrived() >= leaving);
        }
        pool.execute(ran.job()).unwrap();
        steadily(|| (pool.stats().threads, pool.stats().threads_started, ran.get()) == (4, 4, 0));
        gate.open();
        eventually(|| ran.get() == 1);
    }
}

#[test]
fn a_slow_destructor_does_not_hold_up_a_shutdown_that_must_not_wait() {
    let (now, later) = (Dispatch::new(), Dispatch::new().after(DEADLINE));
    let ways: [(_, fn(&Pool)); 2] = [
        (later, |pool| _ = pool.shutdown_now_timeout(MS)),
        (now, |pool| _ = pool.shutdown_now_timeout(MS)),
    ];
    for (how, shut_down) in ways {
        let (pool, gate) = (Pool::new().unwrap(), Gate::default());
        let slow = Slow(gate.clone());
        pool.suspend();
        let job = pool.spawn_with(how, || drop(slow)).unwrap();
        shut_down(&pool);
        drop(pool);
        eventually(|| gate.arrived() == 1);
        assert!(!job.is_finished());
        gate.open();
        assert!(job.join().unwrap_err().is_cancelled());
    }
}

#[cfg(feature = "linux")]
#[test]
fn nobody_can_end_the_global_pool() {
    isolated(|| {
        let (pool, ran, gate) = (Pool::global().unwrap(), Count::default(), Gate::default());
        pool.suspend();
        pool.execute(ran.job()).unwrap();
        pool.shutdown_now();
        assert_eq!(ran.get(), 1);
        pool.execute(gate.job()).unwrap();
        assert_eq!(pool.shutdown_now_timeout(MS).unwrap_err().jobs_left(), 1);
        pool.shutdown_background();
        gate.open();
        pool.shutdown_timeout(DEADLINE).unwrap();
        pool.shutdown();
        assert_eq!(pool.spawn(|| 7).join().unwrap(), 7);
    });
}

#[test]
fn a_stop_hook_may_wait_for_a_job_of_its_own_pool() {
    let (handle, flushed) = (Arc::new(OnceLock::<PoolHandle>::new()), Count::default());
    let (theirs, counted) = (handle.clone(), flushed.clone());
    let hook = move || _ = (counted.get() == 0).then(|| theirs.wait().spawn(counted.job()).join());
    let builder = Pool::builder().min_threads(0).max_threads(1).idle_timeout(MS);
    let pool = builder.on_thread_stop(hook).build().unwrap();
    handle.set(pool.handle()).unwrap();
    pool.execute(|| ()).unwrap();
    eventually(|| flushed.get() == 1);
}
