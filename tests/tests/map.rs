//! `map` and `install`.

use pwqr_core::{JoinError, Pool, PoolHandle};
use pwqr_tests::harness::*;
use pwqr_tests::load::compute;
use std::sync::{Arc, Barrier};
use std::thread::sleep;

#[test]
fn results_come_in_order_with_each_panic_in_its_place() {
    let job = |n: u32| (sleep(MS * (n % 3)), assert_ne!(n, 7), n).2;
    let results = Pool::global().unwrap().map(0..200, job);
    assert_eq!(results.size_hint(), (200, Some(200)));
    assert!(results.map(Result::ok).eq((0..200).map(|n| Some(n).filter(|&n| n != 7))));
}

#[test]
fn an_endless_source_is_taken_lazily_and_only_so_far_ahead() {
    let (pool, taken, gate) =
        (Pool::builder().max_threads(8).build().unwrap(), Count::default(), Gate::default());
    let (most, first) = (4 * pool.concurrency() + 2 * 8, gate.clone());
    let source = (0..).inspect(|_| taken.add());
    let mut results =
        pool.map(source, move |n: usize| (n == 0).then(|| first.wait()).map_or(n, |()| 0));
    steadily(|| taken.get() == 0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually(|| taken.get() == most);
            steadily(|| taken.get() == most);
            gate.open();
        });
        for n in 0..10_000 {
            assert!(results.next().unwrap().unwrap() == n && taken.get() <= n + most);
        }
    });
}

#[test]
fn enough_are_in_flight_for_jobs_that_block() {
    let (pool, all) = (Pool::new().unwrap(), Arc::new(Barrier::new(200)));
    let leaders = pool.map(0..200, move |_| all.wait().is_leader());
    assert_eq!(leaders.filter(|leader| matches!(leader, Ok(true))).count(), 1);
}

#[test]
fn it_works_inside_a_job_even_on_one_thread() {
    for builder in [Pool::builder(), Pool::builder().fixed(1)] {
        let pool = builder.build().unwrap();
        let inner = |n: u64| PoolHandle::current().unwrap().map(0..n, |m| m).flatten().sum::<u64>();
        let outer = || pool.map(0..100, inner).map(Result::unwrap).sum::<u64>();
        assert_eq!(pool.install(outer).unwrap(), 161_700);
    }
}

#[test]
fn dropping_it_cancels_what_has_not_started() {
    let (pool, gate) = (Pool::builder().fixed(1).build().unwrap(), Gate::default());
    pool.scope(|scope| {
        let mut results = scope.map(0.., |n| (n > 0).then(|| gate.wait()));
        results.next().unwrap().unwrap();
        eventually(|| gate.arrived() == 1);
        drop(results);
        assert_eq!(pool.stats().queued, 0);
        gate.open();
    });
    pool.wait_idle();
    assert!(pool.stats().completed == 2 && pool.stats().cancelled >= 2);
}

#[test]
fn a_scope_outlasts_a_map_that_was_leaked() {
    let (pool, mut cells) = (Pool::new().unwrap(), [0; 3]);
    pool.scope(|scope| {
        let mut results = scope.map(&mut cells, |cell| (sleep(10 * MS), *cell = 1));
        results.next();
        std::mem::forget(results);
    });
    assert_eq!(cells, [1; 3]);
}

#[test]
fn install_borrows_runs_on_the_pool_and_returns_failures() {
    let (pool, mut count) = (Pool::new().unwrap(), 0);
    assert!(pool.install(|| (count += 1, pool.is_current()).1).unwrap() && count == 1);
    assert!(matches!(pool.install(|| panic!()), Err(JoinError::Panicked(_))));
    pool.shutdown();
    assert!(matches!(pool.install(|| ()), Err(JoinError::Rejected(_))));
    assert!(matches!(pool.map([()], |()| ()).next(), Some(Err(JoinError::Rejected(_)))));
}

#[test]
fn a_result_that_is_ready_comes_before_the_source_is_asked_again() {
    let (pool, taken) = (Pool::new().unwrap(), Count::default());
    let mut results =
        pool.map((0..100).inspect(|_| taken.add()), |n| sleep(MS * 20 * (1 - n.min(1))));
    results.next().unwrap().unwrap();
    pool.wait_idle();
    let ahead = taken.get();
    assert_eq!(results.take(ahead - 1).count(), ahead - 1);
    assert_eq!(taken.get(), ahead);
}

#[test]
fn results_are_not_withheld_during_a_lull_in_a_channel() {
    // On a machine that stalls, the map rightly stops waiting for a result, so any one try may fail.
    eventually(|| {
        let (pool, (sender, items)) = (Pool::new().unwrap(), std::sync::mpsc::channel());
        (0..5).for_each(|n| sender.send(n).unwrap());
        let (done, is_done) = std::sync::mpsc::channel();
        let producer = std::thread::spawn(move || (is_done.recv_timeout(1000 * MS), sender).0);
        assert_eq!(pool.map(items, |n: u32| n).take(5).flatten().sum::<u32>(), 10);
        let _ = done.send(());
        producer.join().unwrap().is_ok()
    });
}

#[test]
fn it_falls_back_after_a_slow_item_and_keeps_to_a_bound() {
    let pool = Pool::builder().concurrency(2).max_threads(64).build().unwrap();
    for (bound, most) in [(usize::MAX, 4 * pool.stats().capacity.min(2) + 2 * 64), (3, 3), (0, 1)] {
        let taken = Count::default();
        let job = |n| if n == 0 { eventually(|| taken.get() == most) } else { compute(MS / 4) };
        pool.scope(|scope| {
            let results = scope.map_bounded(bound, (0..).inspect(|_| taken.add()), job);
            let mut ahead = results.map(Result::unwrap).zip(0..).map(|((), n)| taken.get() - n);
            assert_eq!(ahead.next(), Some(most));
            let later = ahead.take(1000).inspect(|&ahead| assert!(ahead <= most)).skip(500);
            assert!(later.sum::<usize>() / 500 <= most.min(48));
        });
    }
}

#[test]
fn panics_that_a_dropped_map_has_not_yielded_go_to_the_handler() {
    let handled = Count::default();
    let theirs = handled.clone();
    let pool = Pool::builder().panic_handler(move |_| theirs.add()).build().unwrap();
    let job = || {
        let both = Barrier::new(2);
        move |_| -> () {
            both.wait();
            panic!("an item's")
        }
    };
    assert!(pool.scope(|scope| scope.map(0..2, job()).collect::<Result<(), _>>()).is_err());
    assert!(pool.map(0..2, job()).collect::<Result<(), _>>().is_err());
    pool.wait_idle();
    assert_eq!(handled.get(), 2);
}

#[test]
fn a_map_whose_pool_has_shut_down_gives_one_error_and_ends() {
    for end in [Pool::shutdown_now, Pool::shutdown] {
        let pool = Pool::new().unwrap();
        let mut results = pool.map(0..1_000_000, |item| item);
        assert_eq!(results.next().unwrap().unwrap(), 0);
        end(&pool);
        let mut rest = Vec::from_iter(results);
        assert!(rest.pop().unwrap().unwrap_err().is_cancelled());
        assert!(rest.iter().zip(1..).all(|(result, item)| result.as_ref().ok() == Some(&item)));
    }
}
