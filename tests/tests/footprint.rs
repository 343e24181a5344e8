//! Memory and wake-ups follow what is live, and features that are mixed at random keep every promise.

use pwqr_core::{Dispatch, Pool, Scope};
use pwqr_tests::harness::*;
use pwqr_tests::{mixing, tasks};
use std::sync::mpsc;
use std::thread;

fn peak_megabytes() -> u64 {
    tasks::number("status", "VmHWM") >> 10
}

#[test]
fn a_scope_forgets_the_jobs_that_have_ended() {
    fn relay<'scope>(scope: &'scope Scope<'scope, '_>, left: u32, ran: &'scope Count) {
        ran.add();
        let ballast = [0u8; 256];
        if left > 1 {
            scope.spawn(move || (std::hint::black_box(ballast), relay(scope, left - 1, ran)).1);
        }
    }
    isolated(|| {
        let (pool, ran, before) = (Pool::new().unwrap(), Count::default(), peak_megabytes());
        let run = || pool.scope(|scope| (0..16).for_each(|_| relay(scope, 6000, &ran)));
        run();
        pool.install(run).unwrap();
        assert!(ran.get() == 192_000 && peak_megabytes() < before + 12, "{}", peak_megabytes());
    });
}

#[test]
fn children_that_another_thread_cancels_do_not_stay_in_their_parents_queue() {
    isolated(|| {
        let pool = Pool::builder().max_threads(1).build().unwrap();
        let ((sender, children), before) = (mpsc::sync_channel(100), peak_megabytes());
        let (ballast, handle) = ([0u8; 256], pool.handle());
        let spawn = move |_| sender.send(handle.spawn(move || ballast.len())).unwrap();
        pool.execute(|| (0..200_000).for_each(spawn)).unwrap();
        assert!(children.iter().filter(|child| child.cancel()).count() > 199_000);
        assert!(peak_megabytes() < before + 12, "{}", peak_megabytes());
    });
}

/// Waits for a second in which all other threads together wake at most twelve times.
fn comes_to_rest() {
    eventually(|| {
        let before = tasks::sleeps_of_others();
        thread::sleep(1000 * MS);
        tasks::sleeps_of_others().saturating_sub(before) <= 12
    });
}

#[test]
fn a_pool_in_which_nothing_changes_hardly_wakes_and_then_goes_on() {
    fn stuck(gate: &Gate) -> Pool {
        let pool = Pool::builder().max_threads(16).build().unwrap();
        (0..100).for_each(|_| pool.execute(gate.job()).unwrap());
        pool
    }
    fn hinted(gate: &Gate) -> Pool {
        let (pool, wait) = (Pool::new().unwrap(), gate.job());
        pool.execute(|| pwqr_core::blocking(wait)).unwrap();
        pool
    }
    fn joining_later(_: &Gate) -> Pool {
        let (pool, later) = (Pool::new().unwrap(), Dispatch::new().after(10 * DEADLINE));
        let child = pool.spawn_with(later, || ()).unwrap();
        pool.execute(|| drop(child.join())).unwrap();
        pool
    }
    fn suspended(_: &Gate) -> Pool {
        let (pool, started) = (Pool::builder().fixed(32).build().unwrap(), Gate::default());
        for _ in 0..32 {
            let (wait, handle) = (started.job(), pool.handle());
            pool.execute(move || (wait(), handle.spawn(|| ()).join().unwrap()).1).unwrap();
        }
        eventually(|| started.arrived() == 32);
        pool.suspend();
        started.open();
        pool
    }
    isolated(|| {
        for start in [stuck, hinted, joining_later, suspended] {
            let gate = Gate::default();
            let pool = start(&gate);
            comes_to_rest();
            gate.open();
            if pool.stats().delayed > 0 {
                pool.shutdown_now()
            } else {
                pool.shutdown()
            }
            assert_eq!((pool.stats().panicked, pool.stats().queued), (0, 0));
        }
    });
}

#[test]
fn features_mixed_at_random() {
    isolated(|| {
        // Some scopes panic by design, and printing a backtrace would load the binary's debug information.
        std::panic::set_hook(Box::new(|panic| eprintln!("{panic}")));
        let (first, before) = (mixing::seed_from_environment(), peak_megabytes());
        let jobs: usize = (first..first + 60).map(mixing::run).sum();
        assert!(jobs > 10_000 && peak_megabytes() < before + 64, "{jobs}, {}", peak_megabytes());
    });
}

#[test]
fn more_threads_than_the_process_can_map_are_refused_and_leave_it_able_to_build_others() {
    isolated(|| {
        let most = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
        match Pool::builder().fixed(16_384).build() {
            Ok(pool) => assert!(most.trim().parse::<usize>().unwrap() > 4 * pool.stats().threads),
            Err(error) => {
                assert!(error.to_string().starts_with("cannot start a thread"), "{error}")
            }
        }
        assert_eq!(Pool::new().unwrap().spawn(|| 7).join().unwrap(), 7);
    });
}
