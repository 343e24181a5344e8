//! Named limits, as an application sees them.

use pwqr_core::{Builder, Dispatch, Pool, PoolHandle, Priority, SettingError};
use pwqr_tests::harness::*;
use std::sync::{Arc, Mutex};
use std::thread::{self, sleep};
use std::time::Duration;

const DB: Dispatch = Dispatch::new().label("db");

fn every_mode() -> [Builder<Pool>; 5] {
    [
        Pool::builder(),
        Pool::builder().concurrency(2),
        Pool::builder().fixed(12),
        Pool::builder().fixed(12).prepopulate(100, 100_000),
        Pool::builder().dynamic(12),
    ]
}

#[test]
fn a_limit_is_reached_at_once_and_holds_up_no_other_kind() {
    for builder in every_mode() {
        let (pool, gate) = (builder.limit("db", 10).build().unwrap(), Gate::default());
        (0..30).for_each(|_| pool.execute_with(DB, gate.job()).unwrap());
        eventually(|| gate.arrived() == 10);
        steadily(|| pool.spawn(|| ()).join().is_ok() && gate.arrived() == 10);
        let db = pool.stats().kinds.into_iter().find(|kind| kind.name == "db").unwrap();
        assert_eq!((db.limit, db.is_named, db.in_flight, db.queued), (Some(10), true, 10, 20));
        assert_eq!(pool.stats().queued, 20);
        gate.open();
        pool.wait_idle();
        assert_eq!(gate.arrived(), 30);
    }
}

#[test]
fn a_limit_is_never_exceeded_however_the_jobs_come() {
    for (builder, limit) in every_mode().into_iter().zip([3, 1, 3, 2, 1]) {
        let (pool, ran) = (builder.limit("db", limit).build().unwrap(), Count::default());
        let overlap = Arc::new(Overlap::default());
        let query = |n: u64| {
            let (overlap, ran) = (overlap.clone(), ran.clone());
            move || overlap.during(|| (sleep(Duration::from_micros(n % 3 * 20)), ran.add()).1)
        };
        let submit = |n: u64| match n % 6 {
            0 => pool.execute_with(DB.priority(Priority::High), query(n)).unwrap(),
            1 => pool.execute_with(DB.priority(Priority::Low), query(n)).unwrap(),
            2 => pool.execute_with(DB.after(MS), query(n)).unwrap(),
            3 => pool.execute_with(DB.front(), query(n)).unwrap(),
            nested => {
                let (handle, query) = (pool.handle(), query(n));
                let parent = move || {
                    let child = handle.spawn_with(DB, query).unwrap();
                    assert!(nested == 4 || child.join().is_ok());
                };
                pool.execute(parent).unwrap();
            }
        };
        thread::scope(|threads| {
            (0..3).for_each(|_| _ = threads.spawn(|| (0..600).for_each(submit)))
        });
        eventually(|| ran.get() == 1800);
        assert!(overlap.take_peak() <= limit && pool.stats().panicked == 0);
    }
}

#[test]
fn a_job_lends_its_place_to_one_of_its_kind_that_it_joins() {
    fn descend(depth: u32) -> u32 {
        let how = if depth % 3 == 1 { Dispatch::new().label("other") } else { DB };
        let child = || PoolHandle::current().unwrap().spawn_with(how, move || descend(depth - 1));
        if depth == 0 { 0 } else { 1 + child().unwrap().join().unwrap() }
    }
    let pool = Pool::builder().limit("db", 1).fixed(1).build().unwrap();
    assert_eq!(pool.spawn_with(DB, || descend(20)).unwrap().join().unwrap(), 20);

    // With other workers about, each child is held in its line until its joiner runs it.
    fn chain(depth: u32) -> u32 {
        let child = PoolHandle::current().unwrap().spawn_with(DB, move || match depth {
            0 => 0,
            _ => 1 + chain(depth - 1),
        });
        sleep(MS);
        child.unwrap().join().unwrap()
    }
    let pool = Pool::builder().limit("db", 1).build().unwrap();
    assert_eq!(pool.spawn_with(DB, || chain(20)).unwrap().join().unwrap(), 20);
}

#[test]
fn held_jobs_start_by_priority_and_then_in_order() {
    for builder in every_mode() {
        let (pool, gate) = (builder.limit("db", 1).build().unwrap(), Gate::default());
        let order = Arc::new(Mutex::new(String::new()));
        pool.execute_with(DB, gate.job()).unwrap();
        eventually(|| gate.arrived() == 1);
        let (low, usual, high) = (Priority::Low, Priority::Default, Priority::High);
        for (name, class) in "ecafdb".chars().zip([low, usual, high, low, usual, high]) {
            let order = order.clone();
            pool.execute_with(DB.priority(class), move || order.lock().unwrap().push(name))
                .unwrap();
            // Once this has run, no worker has the other job in its hands.
            let last = Dispatch::new().priority(Priority::Background);
            pool.spawn_with(last, || sleep(5 * MS)).unwrap().join().unwrap();
        }
        gate.open();
        pool.wait_idle();
        assert_eq!(*order.lock().unwrap(), "abcdef");
    }
}

#[test]
fn a_limit_changes_live_and_a_bad_value_changes_nothing() {
    let (pool, gate) = (Pool::builder().limit("db", 2).build().unwrap(), Gate::default());
    (0..20).for_each(|_| pool.execute_with(DB, gate.job()).unwrap());
    pool.set("limit.db", 5).unwrap();
    eventually(|| gate.arrived() == 5);
    for bad in ["0", "-1", "2.5", "lots", "", "50%", "99999999999"] {
        let error = pool.set("limit.db", bad).unwrap_err();
        assert!(matches!(error, SettingError::Invalid { .. }) && error.to_string().contains("db"));
    }
    steadily(|| gate.arrived() == 5);
    pool.set("limit.db", "auto").unwrap();
    eventually(|| gate.arrived() == 20);
    gate.open();
    assert!(Pool::builder().limit("db", 0).build().is_err());
}

#[test]
fn held_jobs_can_be_cancelled_and_a_shutdown_sees_to_the_rest() {
    for now in [false, true] {
        let (pool, gate) = (Pool::builder().limit("db", 1).build().unwrap(), Gate::default());
        let jobs = Vec::from_iter((0..10).map(|_| pool.spawn_with(DB, gate.job()).unwrap()));
        eventually(|| gate.arrived() == 1);
        assert!(jobs[9].cancel());
        assert_eq!(pool.stats().kinds[0].queued, 8);
        thread::scope(|threads| {
            threads.spawn(|| if now { pool.shutdown_now() } else { pool.shutdown() });
            eventually(|| !now || pool.stats().cancelled == 9);
            gate.open();
        });
        assert_eq!(gate.arrived(), if now { 1 } else { 9 });
        assert!(jobs.iter().all(|job| job.is_finished()));
    }
}
