//! Delayed jobs.

use pwqr_core::{Dispatch, JoinError, JoinHandle, Pool, PoolHandle, SubmitError};
use pwqr_tests::harness::*;
#[cfg(feature = "linux")]
use pwqr_tests::tasks;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const HOUR: Duration = Duration::from_secs(3600);

fn after(delay: Duration) -> Dispatch {
    Dispatch::new().after(delay)
}

#[test]
fn jobs_run_in_the_order_of_their_times_and_never_early() {
    let (pool, order) =
        (Pool::builder().fixed(1).build().unwrap(), Arc::new(Mutex::new(Vec::new())));
    let far = pool.spawn_with(after(Duration::MAX), || ()).unwrap();
    for millis in [60, 20, 80, 40] {
        let (order, earliest) = (order.clone(), Instant::now() + millis * MS);
        let job = move || order.lock().unwrap().push((earliest, Instant::now()));
        pool.execute_with(after(millis * MS), job).unwrap();
    }
    eventually(|| order.lock().unwrap().len() == 4);
    let order = order.lock().unwrap();
    assert!(order.is_sorted() && order.iter().all(|(earliest, ran)| ran >= earliest), "{order:?}");
    assert!(far.cancel());
}

#[test]
fn a_job_that_joins_its_delayed_child_waits_for_its_time_and_needs_no_thread() {
    let (pool, began) = (Pool::builder().fixed(1).build().unwrap(), Instant::now());
    let child =
        || pool.spawn_with(after(50 * MS), move || began.elapsed()).unwrap().join().unwrap();
    assert!(pool.install(child).unwrap() >= 50 * MS);
}

#[cfg(feature = "linux")]
#[test]
fn many_pending_jobs_need_no_thread_place_or_wake_up_and_can_be_cancelled() {
    isolated(|| {
        let (pool, token) = (Pool::builder().max_queued(1).build().unwrap(), Arc::new(()));
        let spawn = |n| (token.clone(), after(HOUR - n * MS));
        let jobs = (0..100_000).map(spawn).map(|(token, how)| pool.spawn_with(how, || drop(token)));
        let jobs = Vec::from_iter(jobs.map(Result::unwrap));
        pool.wait_idle();
        pool.wait_dispatched().unwrap();
        let stats = pool.stats();
        assert_eq!(
            (stats.delayed, stats.submitted, stats.queued, stats.threads),
            (100_000, 100_000, 0, 1)
        );
        eventually(|| {
            let before = tasks::sleeps_of_others();
            std::thread::sleep(1100 * MS);
            tasks::sleeps_of_others() == before
        });
        assert!(jobs.iter().all(|job| job.cancel() && !job.cancel()));
        assert_eq!(
            (Arc::strong_count(&token), pool.stats().delayed, pool.stats().cancelled),
            (1, 0, 100_000)
        );
    });
}

#[test]
fn a_cancellation_that_races_with_the_timer_is_exact() {
    let (pool, ran, mut cancelled) = (Pool::new().unwrap(), Count::default(), 0);
    for micros in 1..2000 {
        let job = pool.spawn_with(after(Duration::from_micros(micros % 100)), ran.job()).unwrap();
        std::thread::sleep(Duration::from_micros(20));
        let stopped = job.cancel();
        assert_eq!(stopped, job.join().is_err());
        cancelled += u64::from(stopped);
    }
    pool.wait_idle();
    let stats = pool.stats();
    assert_eq!(
        (ran.get() as u64 + cancelled, stats.submitted, stats.cancelled),
        (1999, 1999, cancelled)
    );
}

#[test]
fn a_shutdown_runs_delayed_jobs_when_they_are_due_and_ends_a_heartbeat() {
    fn tick(ticks: Count) {
        ticks.add();
        let _ = PoolHandle::current().unwrap().execute_with(after(MS), move || tick(ticks));
    }
    let (pool, ticks) = (Pool::new().unwrap(), Count::default());
    let theirs = ticks.clone();
    pool.execute(move || tick(theirs)).unwrap();
    eventually(|| ticks.get() > 5);
    pool.suspend();
    let began = Instant::now();
    let later = pool.spawn_with(after(200 * MS), move || began.elapsed()).unwrap();
    pool.shutdown();
    assert!(later.is_finished() && later.join().unwrap() >= 200 * MS);
    assert_eq!(pool.execute_with(after(MS), || ()).unwrap_err().error(), SubmitError::ShutDown);
    let stats = pool.stats();
    assert_eq!((stats.submitted, stats.cancelled), (stats.completed, 0));
}

#[test]
fn every_graceful_ending_runs_the_retries_that_jobs_have_scheduled() {
    let endings: [fn(Pool); 3] =
        [drop, |pool| pool.shutdown_timeout(DEADLINE).unwrap(), |pool| pool.shutdown()];
    for end in endings {
        let (pool, ran) = (Pool::new().unwrap(), Count::default());
        for retry in (0..100).map(|_| ran.job()) {
            let job =
                || PoolHandle::current().unwrap().execute_with(after(200 * MS), retry).unwrap();
            pool.execute(job).unwrap();
        }
        pool.wait_idle();
        end(pool);
        assert_eq!(ran.get(), 100);
    }
    let (global, ran) = (Pool::global().unwrap(), Count::default());
    global.execute_with(after(100 * MS), ran.job()).unwrap();
    global.shutdown();
    assert_eq!(ran.get(), 1);
}

#[test]
fn a_shutdown_stops_waiting_for_a_distant_job_that_is_cancelled_either_way() {
    let cancels: [fn(&Pool, &JoinHandle<()>); 2] =
        [|_, job| job.abort(), |pool, _| pool.shutdown_now()];
    for cancel in cancels {
        let pool = Pool::new().unwrap();
        let far = pool.spawn_with(after(HOUR), || ()).unwrap();
        assert_eq!(pool.shutdown_timeout(10 * MS).unwrap_err().jobs_left(), 1);
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| pool.shutdown());
            steadily(|| !waiter.is_finished());
            cancel(&pool, &far);
        });
        assert!(matches!(far.join(), Err(JoinError::Cancelled)));
    }
}

#[test]
fn flags_that_a_delay_would_break_are_refused() {
    let pool = Pool::builder().dynamic(2).build().unwrap();
    let refusal = pool.execute_with(after(MS).no_queue(), || ()).unwrap_err().to_string();
    assert_eq!(refusal, "a delayed job cannot be dispatched with no_alloc or no_queue");
}

#[test]
fn jobs_that_fall_due_together_count_towards_the_longest_queue() {
    let pool = Pool::builder().fixed(1).build().unwrap();
    let (gate, ran) = (Gate::default(), Count::default());
    pool.execute(gate.job()).unwrap();
    (0..200).for_each(|_| pool.execute_with(after(MS), ran.job()).unwrap());
    // Reading the statistics would note the queue's length too. An alarm comes after all that are due before it.
    let last = pool.spawn_with(Dispatch::new().deadline(50 * MS), || ()).unwrap();
    assert!(matches!(last.join(), Err(JoinError::Expired)));
    gate.open();
    eventually(|| ran.get() == 200);
    assert!(pool.stats().peak_queued >= 200);
}
