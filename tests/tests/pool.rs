//! Regulation, resizing, back-pressure and shutdown.

use pwqr_core::{Dispatch, JoinError, Pool, Priority, SubmitError};
use pwqr_tests::harness::*;
#[cfg(feature = "linux")]
use pwqr_tests::tasks;
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

#[test]
fn jobs_that_wait_for_each_other_finish_and_cpu_jobs_then_keep_to_the_target() {
    isolated(|| {
        let pool = Pool::builder().concurrency(2).build().unwrap();
        let (all, overlap) = (Barrier::new(32), Overlap::default());
        pool.scope(|scope| (0..32).for_each(|_| _ = scope.spawn(|| all.wait())));
        assert!(pool.stats().threads >= 32);
        // A job that faults a page in is rightly seen as blocked, so allow a batch to warm up.
        eventually(|| {
            pool.scope(|scope| (0..200).for_each(|_| _ = scope.spawn(|| overlap.compute())));
            overlap.take_peak() == 2
        });
        eventually(
            || matches!(pool.stats(), stats if stats.waiting == 2 && stats.parked == stats.threads - 2),
        );
    });
}

#[test]
fn samples_replace_blocked_workers() {
    let pool = Pool::builder().concurrency(1).build().unwrap();
    let gate = Gate::default();
    (0..40).for_each(|_| pool.execute(gate.job()).unwrap());
    eventually(|| gate.arrived() == 40 && pool.stats().blocked == 40);
    gate.open();
}

#[test]
fn the_hint_hands_over_without_a_sample() {
    let pool = Pool::builder().concurrency(1).build().unwrap();
    let next = Count::default();
    pool.scope(|scope| {
        // It never sleeps, so no sample could find it blocked.
        scope.spawn(|| pwqr_core::blocking(|| pwqr_core::blocking(|| while next.get() == 0 {})));
        scope.spawn(next.job());
    });
    assert!(pool.spawn(|| pwqr_core::blocking(|| panic!("inside the hint"))).join().is_err());
    eventually(|| pool.stats().busy == 0);
    assert_eq!(pwqr_core::blocking(|| 7), 7);
}

#[cfg(feature = "linux")]
#[test]
fn spares_start_on_demand_up_to_the_limit_and_retire() {
    let pool =
        Pool::builder().name("retiring").max_threads(6).idle_timeout(20 * MS).build().unwrap();
    let gate = Gate::default();
    assert_eq!(pool.stats().threads, 1);
    (0..10).for_each(|_| pool.execute(gate.job()).unwrap());
    eventually(|| gate.arrived() == 6);
    steadily(|| gate.arrived() == 6 && tasks::named("retiring-").len() == 6);
    assert_eq!((pool.stats().queued, pool.stats().peak_busy), (4, 6));
    gate.open();
    eventually(|| tasks::named("retiring-").len() == 1);
    pool.set_min_threads(0).unwrap();
    eventually(|| tasks::named("retiring-").is_empty());
    assert_eq!(pool.spawn(|| 1).join().unwrap(), 1);
}

#[cfg(feature = "linux")]
#[test]
fn the_thread_count_changes_live_in_both_directions() {
    let pool = Pool::builder()
        .name("resize")
        .concurrency(16)
        .min_threads(4)
        .max_threads(4)
        .build()
        .unwrap();
    let has = |threads| {
        eventually(|| {
            matches!(pool.stats(), stats if stats.waiting + stats.busy == threads)
                && tasks::named("resize-").len() == threads
        })
    };
    has(4);
    pool.set_max_threads(9).and_then(|()| pool.set_min_threads(9)).unwrap();
    has(9);
    assert!(
        pool.set_max_threads(2)
            .unwrap_err()
            .to_string()
            .contains("at least min-threads, which is 9")
    );

    let gate = Gate::default();
    let jobs: Vec<_> = (0..5).map(|_| pool.spawn(gate.job())).collect();
    eventually(|| gate.arrived() == 5);
    pool.set_min_threads(2).and_then(|()| pool.set_max_threads(2)).unwrap();
    has(5);
    gate.open();
    jobs.into_iter().for_each(|job| job.join().unwrap());
    has(2);
}

#[test]
fn work_goes_to_the_most_recently_idle_worker() {
    let pool = Pool::builder().fixed(4).build().unwrap();
    eventually(|| {
        let workers = (0..10).map(|_| {
            eventually(|| pool.stats().waiting == 4);
            pool.spawn(|| thread::current().id()).join().unwrap()
        });
        workers.collect::<std::collections::HashSet<_>>().len() == 1
    });
}

#[test]
fn set_concurrency_returns_the_old_target() {
    let pool = Pool::builder().concurrency(3).build().unwrap();
    assert_eq!((pool.set_concurrency(40), pool.set_concurrency(0)), (Ok(3), Ok(40)));
    assert!(pool.set_concurrency(usize::MAX).is_err());
    assert_eq!(pool.concurrency(), pool.stats().capacity);
}

#[test]
fn a_full_queue_makes_outsiders_wait_time_out_or_take_their_job_back() {
    let pool = Pool::builder().max_threads(1).max_queued(3).build().unwrap();
    let (gate, ran) = (Gate::default(), Count::default());
    pool.execute(gate.job()).unwrap();
    eventually(|| gate.arrived() == 1);
    (0..3).for_each(|_| pool.try_execute(ran.job()).unwrap());

    let rejected = pool.try_execute(ran.job()).unwrap_err();
    assert_eq!(rejected.error(), SubmitError::Full);
    let rejected = pool.execute_timeout(rejected.into_job(), 10 * MS).unwrap_err();
    assert_eq!(rejected.error(), SubmitError::TimedOut);
    thread::scope(|scope| {
        let waiter = scope.spawn(|| pool.execute(rejected.into_job()));
        steadily(|| !waiter.is_finished());
        gate.open();
    });
    pool.wait_idle();
    let stats = pool.stats();
    assert_eq!(
        (ran.get(), stats.peak_queued, stats.rejected, stats.submitted, stats.completed),
        (4, 3, 2, 5, 5)
    );
}

#[test]
fn a_waiting_submitter_is_released_by_a_higher_bound_or_by_shutdown() {
    let pool = Pool::builder().max_queued(1).build().unwrap();
    pool.suspend();
    pool.execute(|| ()).unwrap();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| pool.execute(|| ()));
        steadily(|| !waiter.is_finished());
        pool.set("max-queued", 2).unwrap();
        assert_eq!(waiter.join().unwrap(), Ok(()));
        let waiter = scope.spawn(|| pool.execute(|| ()));
        steadily(|| !waiter.is_finished());
        pool.shutdown();
        assert_eq!(waiter.join().unwrap(), Err(SubmitError::ShutDown));
    });
}

#[test]
fn a_worker_is_never_held_by_the_bound() {
    let pool = Arc::new(Pool::builder().max_threads(1).max_queued(1).build().unwrap());
    let (ran, inner) = (Count::default(), pool.clone());
    let children: Vec<_> = (0..2000).map(|_| ran.job()).collect();
    pool.execute(move || children.into_iter().for_each(|job| inner.execute(job).unwrap())).unwrap();
    pool.wait_idle();
    assert_eq!(ran.get(), 2000);
}

#[test]
fn classes_run_in_order_and_front_jumps_its_class() {
    let pool = Pool::builder().max_threads(1).build().unwrap();
    let order = Arc::new(Mutex::new(String::new()));
    let class = |priority| Dispatch::new().priority(priority);
    pool.suspend();
    for (how, letter) in [
        (class(Priority::Background), 'h'),
        (class(Priority::Low), 'g'),
        (Dispatch::new(), 'd'),
        (class(Priority::High), 'a'),
        (Dispatch::new(), 'e'),
        (class(Priority::Low).front(), 'f'),
        (Dispatch::new().front(), 'c'),
        (class(Priority::High), 'b'),
    ] {
        let order = order.clone();
        pool.execute_with(how, move || order.lock().unwrap().push(letter)).unwrap();
    }
    pool.resume();
    pool.wait_idle();
    assert_eq!(*order.lock().unwrap(), "abcdefgh");
}

#[cfg(feature = "linux")]
#[test]
fn dropping_runs_every_accepted_job_and_joins_the_threads() {
    let (pool, ran) = (Pool::builder().name("dropped").build().unwrap(), Count::default());
    pool.suspend();
    (0..5000).for_each(|_| pool.execute(ran.job()).unwrap());
    drop(pool);
    assert_eq!(ran.get(), 5000);
    eventually(|| tasks::named("dropped-").is_empty());
}

#[test]
fn a_job_racing_with_shutdown_runs_exactly_if_it_was_accepted() {
    for _ in 0..100 {
        let (pool, ran, accepted) = (Pool::new().unwrap(), Count::default(), Count::default());
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    (0..2000)
                        .take_while(|_| pool.execute(ran.job()).is_ok())
                        .for_each(|_| accepted.add())
                });
            }
            while accepted.get() == 0 {
                thread::yield_now();
            }
            pool.shutdown();
        });
        assert_eq!(ran.get(), accepted.get());
        assert!(matches!(
            pool.spawn(|| ()).join(),
            Err(JoinError::Rejected(SubmitError::ShutDown))
        ));
    }
}

#[test]
fn cancelling_shutdown_resolves_every_handle() {
    let pool = Pool::builder().fixed(1).build().unwrap();
    let (gate, ran) = (Gate::default(), Count::default());
    let running = pool.spawn(gate.job());
    eventually(|| gate.arrived() == 1);
    let queued: Vec<_> = (0..100).map(|_| pool.spawn(ran.job())).collect();
    thread::scope(|scope| {
        scope.spawn(|| pool.shutdown_now());
        assert!(queued.into_iter().all(|job| matches!(job.join(), Err(JoinError::Cancelled))));
        gate.open();
    });
    running.join().unwrap();
    assert_eq!((ran.get(), pool.stats().cancelled, pool.stats().completed), (0, 100, 1));
}

#[test]
fn histograms_time_the_chosen_share_of_jobs() {
    let pool = Pool::builder().set("timing-interval", 1).build().unwrap();
    pool.suspend();
    (0..10).for_each(|_| pool.execute(|| thread::sleep(3 * MS)).unwrap());
    thread::sleep(20 * MS);
    pool.resume();
    pool.wait_idle();
    let stats = pool.stats();
    assert_eq!((stats.queue_wait.count(), stats.run_time.count()), (10, 10));
    assert!(stats.queue_wait.quantile(0.0) >= Some(20 * MS) && stats.run_time.sum() >= 30 * MS);
    pool.set("timing-interval", 10).unwrap();
    (0..1000).for_each(|_| pool.execute(|| ()).unwrap());
    pool.wait_idle();
    assert!((105..=115).contains(&pool.stats().run_time.count()));
}

#[cfg(feature = "linux")]
#[test]
fn an_idle_process_has_no_timer() {
    isolated(|| {
        let pool = Pool::new().unwrap();
        (0..50).for_each(|_| pool.execute(|| thread::sleep(MS)).unwrap());
        eventually(|| {
            let before = tasks::sleeps_of_others();
            thread::sleep(1100 * MS);
            tasks::sleeps_of_others() == before
        });
    });
}

#[cfg(feature = "linux")]
#[test]
fn bad_options_are_refused_with_their_cause() {
    for (builder, cause) in [
        (
            Pool::builder().max_threads(0),
            "max-threads cannot be \"0\": expected a whole number from 1",
        ),
        (Pool::builder().min_threads(9).max_threads(8), "at least min-threads, which is 9"),
        (Pool::builder().name(""), "must have 1 to 80 bytes"),
        (Pool::builder().name("a\0b"), "no NUL"),
        (Pool::builder().name("x".repeat(81)), "must have 1 to 80 bytes"),
        (Pool::builder().set("suspend", "on"), "did you mean \"suspended\""),
        (Pool::builder().idle_timeout(std::time::Duration::MAX), "idle-timeout cannot be"),
        (Pool::builder().fixed_percent(50).dynamic(4), "both fixed and dynamic"),
        (Pool::builder().fixed_percent(101), "at most 100%"),
        (Pool::builder().fixed(2).max_threads(3), "as many threads as its concurrency"),
        (Pool::builder().prepopulate(5, 4), "cannot exceed max_alloc"),
        (
            Pool::builder().thread_priority(pwqr_core::ThreadPriority::RealTime(99)),
            "RealTime(1) to RealTime(98)",
        ),
        (Pool::builder().stack_size(1 << 60), "cannot start a thread"),
    ] {
        let message = builder.build().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn cancelling_a_suspended_pool_runs_nothing() {
    for _ in 0..100 {
        let (pool, ran) = (Pool::new().unwrap(), Count::default());
        pool.suspend();
        (0..50).for_each(|_| pool.execute(ran.job()).unwrap());
        pool.shutdown_now();
        assert_eq!((ran.get(), pool.stats().cancelled), (0, 50));
    }
}
