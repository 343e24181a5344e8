//! Jobs that say that their back end has turned them away.

use pwqr_core::{Dispatch, Pool, Stats, report_overload};
use pwqr_tests::app::ctl;
use pwqr_tests::harness::{self, *};
use pwqr_tests::load::Slots;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

const API: Dispatch = Dispatch::new().label("api");

/// Refuses any callers beyond its slots, unless it has been told to take them all.
struct Server {
    slots: Slots,
    is_roomy: AtomicBool,
    calls: Count,
}

impl Server {
    fn new(slots: usize) -> Arc<Self> {
        Arc::new(Self { slots: Slots::new(slots), is_roomy: false.into(), calls: Count::default() })
    }

    fn call(&self) {
        self.calls.add();
        if self.is_roomy.load(SeqCst) {
            sleep(20 * MS);
        } else if self.slots.within(Duration::ZERO, || sleep(20 * MS)).is_none() {
            report_overload();
        }
    }

    /// Waits for 500 calls in a row of which few are refused.
    fn is_spared(&self, stats: impl Fn() -> Stats) {
        eventually(|| {
            let (calls, refused) = (self.calls.get(), stats().overloads);
            eventually(|| self.calls.get() >= calls + 500);
            refused > 0 && stats().overloads - refused < 25
        });
    }
}

#[test]
fn a_pool_backs_off_says_why_and_grows_again_when_the_server_does() {
    isolated(|| {
        let (pool, server) = (Pool::new().unwrap(), Server::new(12));
        for server in std::iter::repeat_n(server.clone(), 200_000) {
            pool.execute_with(API, move || server.call()).unwrap();
        }
        server.is_spared(|| pool.stats());
        for (command, words) in [
            ("why", "its jobs reported an overload with"),
            ("doctor", "refused: job \"api\""),
            ("metrics", "kind=\"api\",reason=\"refused\"} 1"),
        ] {
            eventually(|| ctl(&format!("{command} {}", std::process::id())).ok().contains(words));
        }
        server.is_roomy.store(true, SeqCst);
        eventually(|| pool.stats().busy > 60);
        pool.shutdown_now();
    });
}

#[test]
fn a_gate_backs_off_and_the_pool_around_it_hears_nothing() {
    let (gate, server) = (pwqr_core::Gate::new().unwrap(), Server::new(12));
    let (pool, done) = (Pool::builder().fixed(60).build().unwrap(), AtomicBool::new(false));
    pool.scope(|scope| {
        let _stop = OnDrop(|| done.store(true, SeqCst));
        for _ in 0..60 {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let _pass = gate.enter("api");
                    server.call();
                }
            });
        }
        server.is_spared(|| gate.stats());
    });
    assert_eq!(pool.stats().overloads, 0);
}

#[test]
fn a_job_counts_once_and_nothing_outside_a_job_counts() {
    let pool = Pool::builder().on_thread_start(report_overload).build().unwrap();
    let gate = pwqr_core::Gate::new().unwrap();
    drop(gate.enter("api"));
    report_overload();
    thread::spawn(report_overload).join().unwrap();
    pool.spawn(|| (report_overload(), report_overload())).join().unwrap();
    assert_eq!((pool.stats().overloads, gate.stats().overloads), (1, 0));
}

#[test]
fn a_named_limit_and_a_fixed_size_stay_as_they_are() {
    for builder in [Pool::builder().limit("api", 10), Pool::builder().fixed(10)] {
        let (pool, gate) = (builder.build().unwrap(), harness::Gate::default());
        (0..100).for_each(|_| pool.execute_with(API, report_overload).unwrap());
        pool.wait_idle();
        (0..10).for_each(|_| pool.execute_with(API, gate.job()).unwrap());
        eventually(|| gate.arrived() == 10);
        gate.open();
    }
}

/// Had it gone on as it does for jobs that only sleep, the pool would have started 300 by then.
#[test]
fn a_new_pool_waits_a_moment_for_downloads_that_are_under_way_and_then_starts_the_rest() {
    isolated(|| {
        let (pool, began) = (Pool::new().unwrap(), Instant::now());
        let (early, all) = (Count::default(), Count::default());
        for (early, all) in std::iter::repeat_n((early.clone(), all.clone()), 400) {
            let download = move || {
                (began.elapsed() < 600 * MS).then(|| early.add());
                all.add();
                while all.get() < 400 {
                    sleep(10 * MS);
                }
            };
            pool.execute(download).unwrap();
        }
        eventually(|| all.get() == 400);
        assert!(early.get() <= 150, "{}", early.get());
    });
}
