//! Deadlines, `is_abandoned`, and the bounded stop.
#![cfg_attr(not(feature = "linux"), allow(unused))]

use pwqr_core::{Dispatch, Pool, PoolHandle, SubmitError, is_abandoned};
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

/// Whether so many jobs that come at once all run. A busy machine may keep one waiting until its
/// deadline, but none may expire before that.
fn burst_runs(pool: &Pool, jobs: usize, how: Dispatch, allowed: Duration) -> bool {
    let submit = |_| pool.spawn_with(how.deadline(allowed), || sleep(MS)).unwrap();
    let (began, jobs) = (Instant::now(), Vec::from_iter((0..jobs).map(submit)));
    jobs.into_iter()
        .all(|job| job.join().inspect_err(|_| assert!(began.elapsed() >= allowed)).is_ok())
}

#[test]
fn long_jobs_in_flight_condemn_no_short_one() {
    let (pool, gate) = (Pool::builder().limit("db", 10).build().unwrap(), Gate::default());
    (0..3).for_each(|_| pool.execute_with(DB.deadline(DEADLINE), gate.job()).unwrap());
    eventually(|| gate.arrived() == 3);
    eventually(|| (sleep(300 * MS), burst_runs(&pool, 20, DB, 250 * MS)).1);
    gate.open();
}

#[test]
fn nor_do_long_jobs_that_have_ended() {
    for pool in [Pool::new().unwrap(), Pool::builder().fixed(2).build().unwrap()] {
        (0..8).for_each(|_| pool.execute_with(DB.deadline(DEADLINE), || sleep(150 * MS)).unwrap());
        pool.wait_idle();
        eventually(|| (sleep(100 * MS), burst_runs(&pool, 20, DB, 100 * MS)).1);
    }
}

#[test]
fn a_job_that_can_start_at_once_starts_although_the_last_ones_were_late() {
    let pool = Pool::new().unwrap();
    for _ in 0..10 {
        let began = Instant::now();
        let outcome = pool.spawn_with(DB.deadline(200 * MS), || sleep(210 * MS)).unwrap().join();
        assert!(outcome.is_ok() || began.elapsed() >= 25 * MS);
    }
}

/// Submits jobs that wait at the gate, until the pool lets hardly any more start.
fn hang(pool: &Pool, gate: &Gate) {
    eventually(|| {
        pool.execute_with(DB.deadline(100 * MS), gate.job()).unwrap();
        let stats = pool.stats();
        stats.expired > 100 && stats.kinds[0].limit.is_some_and(|it| it <= stats.kinds[0].in_flight)
    });
}

#[test]
fn a_hung_back_end_gets_only_a_probe_now_and_then_and_is_used_again_once_one_succeeds() {
    let (pool, gate) = (Pool::builder().max_threads(4000).build().unwrap(), Gate::default());
    hang(&pool, &gate);
    eventually(|| {
        let (before, began) = (gate.arrived(), Instant::now());
        (0..500).for_each(|_| (pool.execute_with(DB.deadline(100 * MS), gate.job()), sleep(MS)).1);
        gate.arrived() <= before + 1 + began.elapsed().as_millis() as usize / 500
    });
    assert!(gate.arrived() < 1000, "{}", gate.arrived());
    let is_answered = || pool.spawn_with(DB.deadline(100 * MS), || ()).unwrap().join().is_ok();
    eventually(|| (0..20).all(|_| is_answered()));
    gate.open();
}

#[test]
fn an_outage_that_is_over_condemns_neither_a_burst_nor_retries_that_were_delayed_past_it() {
    let (pool, gate) = (Pool::new().unwrap(), Gate::default());
    hang(&pool, &gate);
    let (began, retry) = (Instant::now(), DB.after(2000 * MS).deadline(2250 * MS));
    let retries = [(); 20].map(|()| pool.spawn_with(retry, || ()).unwrap());
    gate.open();
    assert!(retries.into_iter().all(|job| job.join().is_ok() || began.elapsed() >= 2250 * MS));
    eventually(|| (sleep(250 * MS), burst_runs(&pool, 20, DB, 250 * MS)).1);
}

#[test]
fn a_queued_job_expires_before_its_deadline_only_once_another_has_missed_its_own() {
    let (pool, allowed) = (Pool::builder().fixed(1).build().unwrap(), 4000 * MS);
    let submit = |time| pool.spawn_with(DB.deadline(allowed), move || sleep(time)).unwrap();
    submit(3000 * MS).join().unwrap();
    let (began, _slow) = (Instant::now(), submit(allowed + 500 * MS));
    assert!(submit(MS).join().unwrap_err().is_expired() && began.elapsed() >= allowed);

    pool.suspend();
    let began = Instant::now();
    assert!(submit(MS).join().unwrap_err().is_expired());
    assert!((allowed / 8..allowed).contains(&began.elapsed()), "{:?}", began.elapsed());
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
    let waiting = pool.spawn_blocking_with(DB, submits());
    pool.shutdown_background();
    assert!(waiting.join().unwrap_err().is_cancelled());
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
            let call = move || (lock.lock().map(|_held| sleep(20 * MS)).unwrap(), is_abandoned()).0;
            pool.execute_with(DB.deadline(200 * MS), call).unwrap();
            sleep(10 * MS);
        }
        let stats = pool.stats();
        stats.expired > 0 && stats.kinds[0].limit.is_some_and(|limit| limit <= few)
    });
}
