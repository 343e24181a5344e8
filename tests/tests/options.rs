//! Options for all the jobs of a handle or for one of a scope's, and cancelling a scope.

use pwqr_core::{Dispatch, Pool, Priority, SubmitError, is_abandoned};
use pwqr_tests::harness::*;
use std::sync::{Arc, Mutex};

const WEB: Dispatch = Dispatch::new().label("web");

#[test]
fn every_way_in_has_the_handles_label_unless_it_sets_its_own() {
    let pool = Pool::new().unwrap();
    let web = pool.with(WEB).with(Dispatch::new().priority(Priority::Low)).clone();
    web.execute(|| ()).unwrap();
    web.try_execute(|| ()).unwrap();
    web.spawn(|| ()).join().unwrap();
    web.spawn_with(Dispatch::new().after(MS), || ()).unwrap().join().unwrap();
    web.spawn_blocking(|| ()).join().unwrap();
    web.install(|| ()).unwrap();
    web.map(0..1, drop).chain(web.map_unordered(0..1, drop)).for_each(Result::unwrap);
    web.scope(|scope| {
        scope.spawn(|| ());
        scope.map(0..1, drop).chain(scope.map_unordered(0..1, drop)).for_each(Result::unwrap);
        scope.spawn_with(Dispatch::new().label("own"), || ()).unwrap();
    });
    pool.wait_idle();
    let kinds = Vec::from_iter(pool.stats().kinds.into_iter().map(|it| (it.name, it.started)));
    assert_eq!(kinds, [("web".into(), 11), ("own".into(), 1)]);
}

#[test]
fn a_map_keeps_to_its_labels_limit() {
    let (pool, hold) = (Pool::builder().limit("web", 3).build().unwrap(), Gate::default());
    std::thread::scope(|threads| {
        threads.spawn(|| pool.with(WEB).scope(|scope| scope.map(0..100, |_| hold.wait()).count()));
        eventually(|| hold.arrived() == 3);
        steadily(|| hold.arrived() == 3);
        hold.open();
    });
    assert_eq!(hold.arrived(), 100);
}

#[test]
fn a_calls_priority_wins_over_the_handles() {
    let (pool, order) =
        (Pool::builder().fixed(1).build().unwrap(), Arc::new(Mutex::new(String::new())));
    let (low, how) = (pool.with(Dispatch::new().priority(Priority::Low)), Dispatch::new());
    pool.suspend();
    for (name, how) in [('b', how), ('a', how.priority(Priority::Default))] {
        let order = order.clone();
        low.execute_with(how, move || order.lock().unwrap().push(name)).unwrap();
    }
    pool.shutdown();
    assert_eq!(*order.lock().unwrap(), "ab");
}

#[test]
fn expiry_ends_neither_a_map_nor_a_scope_and_a_refused_job_comes_back() {
    let pool = Pool::builder().max_queued(50).build().unwrap();
    pool.suspend();
    let hurried = pool.with(Dispatch::new().deadline(MS).unbounded());
    assert_eq!(
        hurried.map(0..20, drop).filter(|it| it.as_ref().unwrap_err().is_expired()).count(),
        20
    );
    hurried.scope(|scope| _ = scope.spawn(|| ()));
    pool.scope(|scope| {
        let refused =
            (0..).find_map(|_| scope.spawn_with(Dispatch::new().no_sleep(), || 7).err()).unwrap();
        assert_eq!((refused.error(), refused.into_job()()), (SubmitError::Full, 7));
        scope.cancel();
    });
}

#[test]
fn a_job_cancels_the_rest_of_a_scope_that_is_waiting_for_them() {
    let (pool, ran) = (Pool::builder().limit("web", 1).build().unwrap(), &Count::default());
    let all_spawned = &Gate::default();
    pool.with(WEB).scope(|scope| {
        scope.spawn(|| {
            all_spawned.wait();
            steadily(|| !is_abandoned());
            scope.cancel();
            assert!(is_abandoned());
            assert!(scope.spawn(|| ran.add()).join().unwrap_err().is_cancelled());
            scope.spawn_with(Dispatch::new().label("other"), || ran.add()).unwrap();
            assert_eq!(scope.map(0.., |_: u32| ran.add()).count(), 1);
        });
        eventually(|| all_spawned.arrived() == 1);
        (0..2000).for_each(|_| _ = scope.spawn(|| ran.add()));
        all_spawned.open();
    });
    assert_eq!((ran.get(), pool.stats().cancelled), (0, 2000));
}
