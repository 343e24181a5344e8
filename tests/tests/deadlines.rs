//! Deadlines, `is_abandoned`, and the bounded stop.
#![cfg_attr(not(feature = "linux"), allow(unused))]

use pwqr_core::{Dispatch, Pool, PoolHandle, Stats, SubmitError, is_abandoned};
#[cfg(feature = "linux")]
use pwqr_tests::app::ctl;
use pwqr_tests::harness::*;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::sleep;
use std::time::{Duration, Instant};

const DB: Dispatch = Dispatch::new().label("db");

/// A pool whose one thread is stuck until the gate opens.
fn stuck() -> (Pool, Gate) {
    let (pool, gate) = (Pool::builder().fixed(1).max_queued(3).build().unwrap(), Gate::default());
    pool.execute(gate.job()).unwrap();
    eventually(|| gate.arrived() == 1);
    (pool, gate)
}

fn train(pool: &Pool, time: Duration) {
    (0..4).for_each(|_| pool.execute_with(DB, move || sleep(time)).unwrap());
    pool.wait_idle();
}

#[cfg(feature = "linux")]
#[test]
fn behind_a_stuck_queue_only_jobs_with_deadlines_expire_and_their_places_are_free() {
    isolated(|| {
        let ((pool, gate), ran, token) = (stuck(), Count::default(), Arc::new(()));
        pool.execute(ran.job()).unwrap();
        let (soon, theirs) = (DB.deadline(50 * MS), token.clone());
        pool.execute_with(soon, move || unreachable!("{theirs:?}")).unwrap();
        let (began, job) = (Instant::now(), pool.spawn_with(soon, ran.job()).unwrap());
        assert!(job.join().unwrap_err().is_expired() && began.elapsed() >= 40 * MS);
        eventually(|| Arc::strong_count(&token) == 1);
        let stats = pool.stats();
        assert_eq!((stats.expired, stats.cancelled, stats.queued, stats.completed), (2, 2, 1, 0));
        let metrics = ctl(&format!("metrics {}", std::process::id())).ok();
        assert!(
            metrics.lines().any(|it| it.starts_with("pwqr_expired_total{") && it.ends_with(" 2"))
        );

        for time in [DEADLINE, Duration::MAX] {
            pool.execute_with(DB.deadline(time).no_sleep(), ran.job()).unwrap();
        }
        assert_eq!(pool.execute_with(soon, || ()).unwrap_err().error(), SubmitError::TimedOut);
        gate.open();
        pool.wait_idle();
        assert_eq!((ran.get(), pool.stats().expired), (3, 2));
    });
}

#[test]
fn a_job_expires_behind_a_limit_while_delayed_and_when_it_is_joined_in_place() {
    let (pool, gate) = (Pool::builder().limit("db", 1).build().unwrap(), Gate::default());
    pool.execute_with(DB, gate.job()).unwrap();
    eventually(|| gate.arrived() == 1);
    let expires = |pool: PoolHandle, how| {
        pool.spawn_with(how, || ()).unwrap().join().unwrap_err().is_expired()
    };
    assert!(expires(pool.handle(), DB.deadline(5 * MS)));
    assert!(expires(pool.handle(), Dispatch::new().after(100 * DEADLINE).deadline(DEADLINE)));
    let in_job =
        move || expires(PoolHandle::current().unwrap(), Dispatch::new().deadline(Duration::ZERO));
    assert!(pool.spawn(in_job).join().unwrap());
    pool.spawn_with(Dispatch::new().after(MS).deadline(DEADLINE), || ()).unwrap().join().unwrap();
    gate.open();
    pool.wait_idle();
    let stats = pool.stats();
    assert_eq!((stats.submitted, stats.completed, stats.expired, stats.delayed), (6, 3, 3, 0));
    assert!(stats.kinds.iter().all(|kind| kind.queued + kind.in_flight == 0));
}

#[test]
fn a_job_that_could_not_end_in_time_is_not_started_until_its_kind_has_proved_quicker() {
    let pool = Pool::new().unwrap();
    train(&pool, 300 * MS);
    let attempt = |how: Dispatch| pool.spawn_with(how.deadline(250 * MS), || ()).unwrap().join();
    // One may be let through as a test, if this thread was held up.
    while !attempt(DB).is_err_and(|error| error.is_expired()) {
        sleep(1100 * MS);
        train(&pool, 300 * MS);
    }
    eventually(|| attempt(Dispatch::new().label("other")).is_ok());
    eventually(|| (0..50).all(|_| attempt(DB).is_ok()));
}

#[test]
fn a_hung_back_end_gets_only_a_test_now_and_then_and_is_used_again_once_one_succeeds() {
    let (pool, gate) = (Pool::builder().limit("db", 500).build().unwrap(), Gate::default());
    let call = || drop(pool.spawn_with(DB.deadline(100 * MS), gate.job()).unwrap());
    eventually(|| (call(), gate.arrived() >= 3).1);
    let is_settled = |stats: Stats| stats.submitted - stats.expired == gate.arrived() as u64;
    sleep(101 * MS);
    eventually(|| is_settled(pool.stats()));
    let (before, began) = (gate.arrived(), Instant::now());
    (0..200).for_each(|_| (call(), sleep(MS)).0);
    eventually(|| is_settled(pool.stats()));
    let tests = 1 + began.elapsed().as_millis() as usize / 500;
    assert!(gate.arrived() <= before + tests, "{} after {before}", gate.arrived());

    let is_answered = || pool.spawn_with(DB.deadline(100 * MS), || ()).unwrap().join().is_ok();
    eventually(|| (0..20).all(|_| is_answered()));
    gate.open();
}

#[test]
fn a_queued_job_expires_once_too_little_time_is_left_and_not_only_at_its_deadline() {
    let (pool, ran) = (Pool::builder().limit("db", 4).build().unwrap(), Count::default());
    train(&pool, 900 * MS);
    pool.suspend();
    // Of these, one may be kept as a test of the estimate.
    let jobs = [(); 4].map(|()| pool.spawn_with(DB.deadline(1500 * MS), ran.job()).unwrap());
    sleep(700 * MS);
    pool.resume();
    let expired = jobs.map(|job| job.join().is_err_and(|error| error.is_expired()));
    assert!(ran.get() <= 2 && expired.iter().filter(|&&it| it).count() + ran.get() == 4);
}

#[test]
fn under_a_flood_every_job_runs_or_expires_once_and_afterwards_all_run() {
    let (pool, ran) = (Pool::builder().limit("db", 2).build().unwrap(), Count::default());
    let submit = |time| {
        let count = ran.job();
        pool.spawn_with(DB.deadline(time), move || (sleep(2 * MS), count()).1).unwrap()
    };
    let jobs = Vec::from_iter(
        (0..5000).map(|job| (sleep(MS * u32::from(job % 10 == 0)), submit(50 * MS)).1),
    );
    let expired =
        jobs.into_iter().flat_map(|job| job.join().err()).inspect(|it| assert!(it.is_expired()));
    let expired = expired.count();
    assert!(expired > 0 && ran.get() + expired == 5000 && pool.stats().expired == expired as u64);
    (0..20).for_each(|_| submit(DEADLINE).join().unwrap());
}

#[cfg(feature = "linux")]
#[test]
fn an_expiring_job_may_drop_its_pool_and_no_thread_is_left() {
    isolated(|| {
        let before = pwqr_tests::tasks::all().len();
        let (pool, gate) = stuck();
        let (pool, (keep, dropped)) = (Arc::new(pool), mpsc::channel::<()>());
        let (handle, owned) = (pool.handle(), (pool, keep));
        handle.execute_with(DB.deadline(5 * MS), move || drop(owned)).unwrap();
        assert!(dropped.recv().is_err());
        gate.open();
        eventually(|| pwqr_tests::tasks::all().len() == before);
    });
}

#[test]
fn a_dropped_jobs_destructor_may_submit_to_a_full_queue() {
    let ((pool, gate), ran) = (stuck(), Count::default());
    let submits = || {
        let (pool, ran) = (pool.handle(), ran.clone());
        let guard = OnDrop(move || (0..5).for_each(|_| _ = pool.execute(ran.job())));
        move || drop(guard)
    };
    let expiring = [5, 50].map(|ms| pool.spawn_blocking_with(DB.deadline(ms * MS), submits()));
    assert!(expiring.into_iter().all(|job| job.join().unwrap_err().is_expired()));
    let waiting = [DB, DB.after(DEADLINE)].map(|how| pool.spawn_blocking_with(how, submits()));
    pool.shutdown_background();
    assert!(waiting.into_iter().all(|job| job.join().unwrap_err().is_cancelled()));
    gate.open();
    eventually(|| ran.get() == 10);
}

#[test]
fn a_timed_shutdown_does_not_wait_for_an_expired_jobs_destructor() {
    let (pool, gate) = (Pool::new().unwrap(), Gate::default());
    let theirs = gate.clone();
    let guard = OnDrop(move || theirs.wait());
    pool.suspend();
    pool.execute_with(DB.deadline(MS), move || drop(guard)).unwrap();
    eventually(|| gate.arrived() == 1);
    assert_eq!(pool.shutdown_timeout(20 * MS), Ok(()));
    drop(pool);
    gate.open();
}

#[test]
fn a_deadline_refuses_no_alloc_and_hands_the_job_back() {
    let pool = Pool::builder().prepopulate(4, 4).build().unwrap();
    let error = pool.execute_with(DB.deadline(DEADLINE).no_alloc(), || ()).unwrap_err();
    assert!(error.to_string().contains("deadline"), "{error}");
}

#[test]
fn a_running_job_is_abandoned_by_its_deadline_a_cancel_or_a_drop_that_cancels() {
    let (pool, started) = (Pool::new().unwrap(), Count::default());
    let job = || {
        let count = started.job();
        move || (count(), eventually(is_abandoned)).1
    };
    eventually(|| {
        pool.spawn_with(Dispatch::new().deadline(50 * MS), job()).unwrap().join().is_ok()
    });
    let before = started.get();
    let [cancelled, dropped, detached] = [(); 3].map(|()| pool.spawn(job()));
    eventually(|| started.get() == before + 3);
    drop(detached);
    steadily(|| pool.stats().busy == 3);
    assert!(!cancelled.cancel() && cancelled.join().is_ok());
    drop(dropped.cancel_on_drop());
    eventually(|| pool.stats().busy == 1);
    assert!(!is_abandoned() && !pool.spawn(is_abandoned).join().unwrap());
    pool.shutdown_now();
    assert_eq!(pool.stats().panicked, 0);
}

#[test]
fn a_job_that_runs_in_place_answers_for_itself_and_then_its_joiner_does_again() {
    let (pool, started) = (Pool::builder().fixed(1).build().unwrap(), Count::default());
    let count = started.job();
    let parent = pool.spawn(move || {
        count();
        eventually(is_abandoned);
        (PoolHandle::current().unwrap().spawn(is_abandoned).join().unwrap(), is_abandoned())
    });
    eventually(|| started.get() == 1);
    parent.cancel();
    assert_eq!(parent.join().unwrap(), (false, true));
}

#[test]
fn the_bounded_stop_starts_no_backlog_and_waits_for_no_stuck_job() {
    let ((pool, gate), ran) = (stuck(), Count::default());
    let backlog = [(); 3].map(|()| pool.spawn(ran.job()));
    assert_eq!(pool.shutdown_now_timeout(20 * MS).unwrap_err().jobs_left(), 1);
    assert!(backlog.into_iter().all(|job| job.join().unwrap_err().is_cancelled()));
    let handle = pool.handle();
    drop(pool);
    gate.open();
    steadily(|| ran.get() == 0 && handle.execute(|| ()).is_err());

    let (pool, count) = (Pool::new().unwrap(), ran.job());
    pool.execute(move || (count(), eventually(is_abandoned)).1).unwrap();
    eventually(|| ran.get() == 1);
    assert_eq!((pool.shutdown_now_timeout(DEADLINE), pool.stats().panicked), (Ok(()), 0));
}

#[test]
fn a_flood_that_expiry_keeps_out_of_the_queue_still_gets_a_low_limit() {
    let (pool, lock) = (Pool::new().unwrap(), Arc::new(Mutex::new(())));
    let few = 2 * pool.concurrency().max(2);
    eventually(|| {
        for _ in 0..10 {
            let lock = lock.clone();
            let call = move || lock.lock().map(|_held| sleep(20 * MS)).unwrap();
            pool.execute_with(DB.deadline(200 * MS), call).unwrap();
            sleep(10 * MS);
        }
        let stats = pool.stats();
        stats.expired > 0 && stats.kinds[0].limit.is_some_and(|limit| limit <= few)
    });
}
