//! `map_unordered`.

use pwqr_core::{JoinError, Pool, PoolHandle};
use pwqr_tests::harness::*;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::channel;
use std::sync::{Arc, Barrier};

#[test]
fn a_result_does_not_wait_for_a_slower_one() {
    let (pool, first) = (Pool::new().unwrap(), Gate::default());
    pool.scope(|scope| {
        let job = |n: u32| (n == 0).then(|| first.wait()).map_or(n, |()| 0);
        let mut results = scope.map_unordered(0..5000, job).map(Result::unwrap);
        let mut others = Vec::from_iter(results.by_ref().take(4999));
        others.sort();
        assert!(others.into_iter().eq(1..5000));
        first.open();
        assert_eq!(Vec::from_iter(results), [0]);
    });
}

#[test]
fn its_results_may_feed_its_source_even_inside_a_job_on_one_thread() {
    fn crawl(pool: PoolHandle) -> u32 {
        let (found, pages) = channel();
        found.send(1).unwrap();
        let (mut found, mut left, mut seen) = (Some(found), 1, 0);
        for page in pool.map_unordered(pages, |page: u32| page).map(Result::unwrap) {
            let links = [2 * page, 2 * page + 1].into_iter().filter(|&link| link <= 1000);
            left += links.map(|link| found.as_ref().unwrap().send(link).unwrap()).count();
            (left, seen) = (left - 1, seen + 1);
            found.take_if(|_| left == 0);
        }
        seen
    }
    for builder in [Pool::builder(), Pool::builder().fixed(1)] {
        let pool = builder.build().unwrap();
        assert_eq!(crawl(pool.handle()), 1000);
        assert_eq!(pool.install(|| crawl(pool.handle())).unwrap(), 1000);
    }
}

#[test]
fn enough_are_in_flight_for_jobs_that_block() {
    let (pool, all) = (Pool::new().unwrap(), Arc::new(Barrier::new(200)));
    let leaders = pool.map_unordered(0..200, move |_| all.wait().is_leader());
    assert_eq!(leaders.filter(|leader| matches!(leader, Ok(true))).count(), 1);
}

#[test]
fn an_endless_source_is_taken_lazily_and_only_so_far_ahead() {
    let (pool, taken) = (Pool::builder().max_threads(8).build().unwrap(), Count::default());
    let most = 4 * pool.concurrency() + 2 * 8;
    pool.scope(|scope| {
        let results = scope.map_unordered((0..).inspect(|_| taken.add()), |n: usize| n);
        steadily(|| taken.get() == 0);
        assert!(results.take(10_000).zip(0..).all(|(_, n)| taken.get() <= n + most));
    });
}

#[test]
fn dropping_it_waits_for_no_source_and_lets_that_go() {
    let (pool, (sender, items)) = (Pool::new().unwrap(), channel());
    sender.send(1).unwrap();
    assert_eq!(pool.map_unordered(items, |n: u32| n).next().unwrap().unwrap(), 1);
    drop(pool);
    eventually(|| sender.send(2).is_err());
}

#[test]
fn panics_and_a_shutdown_reach_the_caller() {
    let pool = Pool::new().unwrap();
    let results = pool.map_unordered(0..10, |n| assert_ne!(n, 7));
    assert_eq!(results.filter(|it| it.as_ref().is_err_and(JoinError::is_panic)).count(), 1);

    let source = (0..10).inspect(|&n| assert!(n < 7, "the source's"));
    let panic = catch_unwind(AssertUnwindSafe(|| pool.map_unordered(source, |_| ()).count()));
    assert_eq!(panic.unwrap_err().downcast_ref(), Some(&"the source's"));

    let mut results = pool.map_unordered(0.., |n: u64| n);
    results.next().unwrap().unwrap();
    pool.shutdown_now();
    let mut rest = Vec::from_iter(results);
    assert!(rest.pop().unwrap().unwrap_err().is_cancelled() && rest.iter().all(Result::is_ok));
}
