//! Kinds of job and their automatic limits.

use pwqr_core::{Dispatch, KindStats, Pool, SubmitError};
use pwqr_tests::harness::*;
use std::sync::{Arc, Barrier, Mutex};
use std::thread::sleep;

fn kind(pool: &Pool, name: &str) -> KindStats {
    pool.stats().kinds.into_iter().find(|kind| kind.name == name).unwrap()
}

fn label(text: &str) -> Dispatch {
    Dispatch::new().label(text)
}

fn started(pool: &Pool) -> Vec<u64> {
    pool.wait_idle();
    pool.stats().kinds.iter().map(|kind| kind.started).collect()
}

#[test]
fn closures_that_go_through_one_helper_are_two_kinds_with_two_names() {
    fn offload(pool: &Pool, job: impl FnOnce() + Send + 'static) {
        pool.execute(job).unwrap();
    }
    let pool = Pool::new().unwrap();
    (0..3).for_each(|_| offload(&pool, || ()));
    (0..5).for_each(|_| offload(&pool, || ()));
    assert_eq!(started(&pool), [3, 5]);
    let kinds = pool.stats().kinds;
    assert_eq!(format!("{} #2", kinds[0].name), kinds[1].name);
}

#[test]
fn equal_labels_are_one_kind_wherever_they_were_made() {
    let pool = Pool::new().unwrap();
    std::thread::scope(|threads| {
        for _ in 0..4 {
            let submit = |n: u32| pool.execute_with(label(&format!("tenant {}", n % 5)), || ());
            threads.spawn(move || (0..500).try_for_each(submit).unwrap());
        }
    });
    pool.execute_with(label("tenant 0"), || ()).unwrap();
    assert_eq!(started(&pool), [401, 400, 400, 400, 400]);
}

#[test]
fn a_new_kind_does_not_wait_behind_the_backlog_of_another() {
    let (pool, ran) = (Pool::new().unwrap(), Count::default());
    pool.suspend();
    let computes = |ran: Count| move || (pwqr_tests::load::compute(MS), ran.add()).1;
    (0..2000).for_each(|_| pool.execute(computes(ran.clone())).unwrap());
    let seen = ran.clone();
    let newcomer = pool.spawn(move || seen.get());
    pool.resume();
    assert!(newcomer.join().unwrap() < 1000);
    pool.shutdown_now();
}

#[test]
fn a_cancelled_job_does_not_use_up_its_kinds_turn() {
    let (pool, ran) = (Pool::new().unwrap(), Count::default());
    pool.suspend();
    let computes = |ran: Count| move || (pwqr_tests::load::compute(MS), ran.add()).1;
    (0..2000).for_each(|_| pool.execute(computes(ran.clone())).unwrap());
    (0..900).for_each(|_| assert!(pool.spawn_with(label("rare"), || ()).unwrap().cancel()));
    let seen = ran.clone();
    let last = pool.spawn_with(label("rare"), move || seen.get()).unwrap();
    pool.resume();
    assert!(last.join().unwrap() < 450);
    pool.shutdown_now();
}

#[test]
fn fixed_pools_and_numbered_ones_start_all_kinds_in_one_order() {
    for builder in [Pool::builder().fixed(1), Pool::builder().concurrency(1).max_threads(1)] {
        let (pool, order) = (builder.build().unwrap(), Arc::new(Mutex::new(Vec::new())));
        pool.suspend();
        for n in 0..300 {
            let order = order.clone();
            let job = move || order.lock().unwrap().push(n);
            pool.execute_with(label(&(n / 100).to_string()), job).unwrap();
        }
        pool.resume();
        pool.wait_idle();
        assert_eq!(*order.lock().unwrap(), Vec::from_iter(0..300));
    }
}

#[test]
fn a_kind_that_hangs_leaves_threads_to_the_others() {
    let (pool, gate) = (Pool::builder().max_threads(100).build().unwrap(), Gate::default());
    (0..500).for_each(|_| pool.execute_with(label("hangs"), gate.job()).unwrap());
    // Each job that ends also shows the pool that it is not deadlocked.
    let healthy = || assert_eq!(pool.spawn(|| 7).join().unwrap(), 7);
    eventually(|| (healthy(), gate.arrived() >= 79).1);
    steadily(|| (healthy(), gate.arrived() <= 80).1);
    let hangs = kind(&pool, "hangs");
    assert!(!hangs.is_named && hangs.limit <= Some(80) && hangs.queued >= 420, "{hangs:?}");
    gate.open();
}

#[test]
fn a_kind_that_hangs_leaves_room_in_the_queue() {
    let builder = Pool::builder().max_threads(20).max_queued(100).limit("hangs", 2);
    let (pool, gate) = (builder.build().unwrap(), Gate::default());
    let submit = || pool.execute_with(label("hangs").no_sleep(), gate.job());
    (0..2).for_each(|_| submit().unwrap());
    eventually(|| gate.arrived() == 2);
    assert_eq!(std::iter::repeat_with(submit).take_while(Result::is_ok).count(), 80);
    assert_eq!(SubmitError::from(submit().unwrap_err()), SubmitError::Full);
    assert_eq!(pool.spawn_with(Dispatch::new().no_sleep(), || 7).unwrap().join().unwrap(), 7);
    gate.open();
}

#[test]
fn jobs_that_wait_for_queued_ones_finish_even_at_a_limit_that_was_learnt() {
    let (pool, lock) = (Pool::new().unwrap(), Arc::new(Mutex::new(())));
    let convoy = |lock: Arc<Mutex<()>>| move || lock.lock().map(|_held| sleep(2 * MS)).unwrap();
    (0..1000).for_each(|_| pool.execute_with(label("db"), convoy(lock.clone())).unwrap());
    let (all, ran) = (Arc::new(Barrier::new(100)), Count::default());
    for _ in 0..100 {
        let (all, ran) = (all.clone(), ran.clone());
        pool.execute_with(label("db"), move || (all.wait(), ran.add()).1).unwrap();
    }
    eventually(|| ran.get() == 100);
}

#[test]
fn jobs_that_wait_for_queued_ones_get_the_last_threads_too() {
    let (pool, gate) = (Pool::builder().max_threads(40).build().unwrap(), Gate::default());
    (0..40).for_each(|_| pool.execute(gate.job()).unwrap());
    eventually(|| gate.arrived() == 40);
    gate.open();
}

#[test]
fn they_get_them_although_another_kind_goes_on_ending_jobs() {
    let (pool, gate) = (Pool::builder().max_threads(41).build().unwrap(), Gate::default());
    (0..40).for_each(|_| pool.execute(gate.job()).unwrap());
    eventually(|| (pool.spawn(|| ()).join().unwrap(), gate.arrived() == 40).1);
    gate.open();
}

#[test]
fn a_kind_whose_jobs_are_prompt_has_room_for_a_burst_in_a_pool_and_at_a_gate() {
    let (pool, gate) = (Pool::new().unwrap(), pwqr_core::Gate::new().unwrap());
    let in_pool = || pool.spawn_with(label("call"), || sleep(5 * MS)).unwrap().join().unwrap();
    let at_gate = || (gate.enter("call"), sleep(5 * MS)).1;
    // No more than four are ever in flight or queued, so only their times can have raised the limit.
    let four_times = |call: &(dyn Fn() + Sync)| {
        std::thread::scope(|threads| (0..4).for_each(|_| _ = threads.spawn(call)));
    };
    eventually(|| (four_times(&in_pool), kind(&pool, "call").limit >= Some(32)).1);
    eventually(|| (four_times(&at_gate), gate.stats().kinds[0].limit >= Some(32)).1);
}

/// Follows a backlog of "db" jobs for one lock, until few were in flight for most of the time that the last 2,000 took.
/// The rest of the time goes to the pool's experiments.
fn settles_at_few_callers(pool: &Pool) {
    let (few, mut seen) = (2 * pool.concurrency().max(2), Vec::new());
    eventually(|| {
        let db = pool.stats().kinds.pop().unwrap_or_default();
        seen.push((db.started, db.in_flight));
        seen.retain(|&(started, _)| started + 2000 > db.started);
        db.started > 3000
            && 2 * seen.iter().filter(|&&(_, callers)| callers <= few).count() > seen.len()
    });
}

#[test]
fn jobs_that_queue_for_one_lock_wait_in_the_pool_and_not_on_threads() {
    let (pool, lock) = (Pool::new().unwrap(), Arc::new(Mutex::new(())));
    let convoy = |lock: Arc<Mutex<()>>| move || lock.lock().map(|_held| sleep(2 * MS)).unwrap();
    (0..50_000).for_each(|_| pool.execute_with(label("db"), convoy(lock.clone())).unwrap());
    settles_at_few_callers(&pool);
    pool.shutdown_now();
}

#[test]
fn a_short_queue_that_stays_full_is_a_backlog_too() {
    let (pool, lock) = (Pool::builder().max_queued(2).build().unwrap(), Arc::new(Mutex::new(())));
    let convoy = |lock: Arc<Mutex<()>>| move || lock.lock().map(|_held| sleep(2 * MS)).unwrap();
    let handle = pool.handle();
    let feeder =
        std::thread::spawn(
            move || {
                while handle.execute_with(label("db"), convoy(lock.clone())).is_ok() {}
            },
        );
    settles_at_few_callers(&pool);
    pool.shutdown_now();
    feeder.join().unwrap();
}

// Without `/proc`, a job that waits for a CPU behind the other tests looks like one that is blocked.
#[cfg(feature = "linux")]
#[test]
fn a_new_pool_starts_no_crowd_of_jobs_that_compute() {
    let peak = |_| {
        let (pool, overlap) = (Pool::new().unwrap(), Overlap::default());
        pool.scope(|scope| (0..100).for_each(|_| _ = scope.spawn(|| overlap.compute())));
        overlap.take_peak().saturating_sub(pool.concurrency())
    };
    // A job that waits for a lock of the allocator's rightly brings in another, which may spoil a few of the pools.
    let mut surplus = Vec::from_iter((0..15).map(peak));
    surplus.sort();
    assert!(surplus[7] <= 1, "{surplus:?}");
}
