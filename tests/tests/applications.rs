//! Applications that fork, spawn, panic and churn.

use pwqr_core::control::{ControlError, Pid, Process};
use pwqr_core::{BuildError, JoinError, Pool, Regulator, SubmitError, WaitError, Wakeup};
use pwqr_tests::app::App;
use pwqr_tests::harness::*;
use pwqr_tests::tasks;
use std::process::Command;
use std::sync::{Arc, Mutex, mpsc};

#[test]
fn a_forked_child_cannot_use_an_inherited_pool_but_can_build_its_own() {
    isolated(|| {
        let me = || Process::open(Pid(std::process::id()));
        let names = || {
            me().unwrap()
                .pools()
                .unwrap()
                .into_iter()
                .map(|pool| (pool.gauge("concurrency"), pool.name))
                .collect::<Vec<_>>()
        };
        let mut pool =
            Some(Pool::builder().name("parent").concurrency(2).max_threads(4).build().unwrap());
        let (gate, regulator) =
            (Gate::default(), Regulator::builder().concurrency(1).build().unwrap());
        let mut jobs: Vec<_> = (0..8).map(|_| pool.as_ref().unwrap().spawn(gate.job())).collect();
        let (registration, before) = (regulator.register().unwrap(), names());
        eventually(|| gate.arrived() == 4);

        in_forked_child(|| {
            let inherited = pool.take().unwrap();
            assert_eq!(inherited.execute(|| ()), Err(SubmitError::Inherited));
            assert_eq!(inherited.wait_dispatched(), Err(WaitError::Inherited));
            assert!(
                inherited.set_concurrency(9).is_err()
                    && matches!(jobs.pop().unwrap().join(), Err(JoinError::Inherited))
            );
            assert_eq!((registration.park(), regulator.wake(1)), (Wakeup::Unregistered, 0));
            inherited.wait_idle();
            drop(inherited);
            assert!(matches!(me(), Err(ControlError::NoPool(_))));

            let own = Pool::builder().name("child").concurrency(3).build().unwrap();
            let all = std::sync::Barrier::new(8);
            own.scope(|scope| (0..8).for_each(|_| _ = scope.spawn(|| all.wait())));
            assert_eq!(names(), [(3, "child".into())]);
        });
        assert_eq!(names(), before);
        gate.open();
        assert_eq!(jobs.into_iter().filter_map(|job| job.join().ok()).count(), 8);
    });
}

#[test]
fn spawned_children_inherit_no_descriptor_mask_or_affinity() {
    isolated(|| {
        let inherited = || {
            let status = Command::new("grep")
                .args(["-E", "SigBlk|SigIgn|Cpus_allowed:", "/proc/self/status"])
                .output();
            let rest = Command::new("sh")
                .args([
                    "-c",
                    "ls /proc/self/fd; chrt -p $$ | cut -d: -f2; cat /proc/self/timerslack_ns",
                ])
                .output();
            String::from_utf8([status.unwrap().stdout, rest.unwrap().stdout].concat()).unwrap()
        };
        let (expected, pool) = (inherited(), Pool::new().unwrap());
        let _fd =
            Regulator::builder().build().map(|regulator| (regulator.overcommit_fd(), regulator));
        pool.scope(|scope| {
            (0..60).for_each(|_| _ = scope.spawn(|| assert_eq!(inherited(), expected)))
        });
        assert_eq!(inherited(), expected);
    });
}

#[test]
fn a_pinned_builder_does_not_pin_the_pool() {
    isolated(|| {
        let mask = || pwqr_agent::sys::sched::affinity(nix::unistd::gettid()).unwrap();
        let everywhere = mask();
        let mut only = nix::sched::CpuSet::new();
        only.set(everywhere[0].0 as usize).unwrap();
        nix::sched::sched_setaffinity(nix::unistd::gettid(), &only).unwrap();
        assert_eq!(Pool::new().unwrap().spawn(mask).join().unwrap(), everywhere);
    });
}

#[test]
fn jobs_may_wait_on_locks_and_on_jobs_that_are_still_queued() {
    let pool = Pool::builder().concurrency(1).build().unwrap();
    let (lock, (first, mut link)) = (Arc::new(Mutex::new(0)), mpsc::channel());
    let mut jobs = Vec::new();
    for _ in 0..100 {
        let (sender, next) = mpsc::channel();
        let (previous, lock) = (std::mem::replace(&mut link, next), lock.clone());
        jobs.push(move || {
            let value: u32 = previous.recv().unwrap();
            *lock.lock().unwrap() += 1;
            sender.send(value + 1).unwrap();
        });
    }
    // In reverse, so that each needs the one queued after it.
    jobs.into_iter().rev().for_each(|job| pool.execute(job).unwrap());
    first.send(0).unwrap();
    assert_eq!((link.recv_timeout(DEADLINE), *lock.lock().unwrap()), (Ok(100), 100));
}

#[test]
fn the_jobs_of_a_blocked_worker_are_taken_by_others() {
    let pool = Pool::builder().concurrency(1).build().unwrap();
    let parent = || {
        let (sender, receiver) = mpsc::channel();
        (0..50)
            .map(|n| (n, sender.clone()))
            .for_each(|(n, sender)| pool.execute(move || sender.send(n).unwrap()).unwrap());
        receiver.iter().take(50).sum::<u32>()
    };
    assert_eq!(pool.scope(|scope| scope.spawn(parent).join().unwrap()), 1225);
}

#[test]
fn a_pool_dropped_from_its_own_job_finishes_and_ends() {
    isolated(|| {
        let (before, ran) = (tasks::all().len(), Count::default());
        for _ in 0..50 {
            let pool = Pool::builder().max_threads(2).build().unwrap();
            let (sender, receiver) = mpsc::channel::<Pool>();
            pool.execute(move || drop(receiver.recv())).unwrap();
            (0..100).for_each(|_| pool.execute(ran.job()).unwrap());
            sender.send(pool).unwrap();
        }
        eventually(|| ran.get() == 5000 && tasks::all().len() == before);
    });
}

#[test]
fn panics_in_destructors_cost_no_worker() {
    /// Panics when dropped, with a payload that does so too, this many times.
    struct Bomb(u32);
    impl Drop for Bomb {
        fn drop(&mut self) {
            if let Some(left) = self.0.checked_sub(1) {
                std::panic::panic_any(Bomb(left));
            }
        }
    }
    let pool = Pool::builder().fixed(1).build().unwrap();
    let holding = |bomb: Bomb| move || drop(bomb);
    pool.suspend();
    pool.execute(holding(Bomb(3))).unwrap();
    drop(pool.spawn(|| Bomb(3)));
    drop(pool.spawn(holding(Bomb(3))));
    assert!(pool.spawn(holding(Bomb(3))).cancel());
    pool.resume();
    assert_eq!(pool.spawn(|| 1).join().unwrap(), 1);
    pool.suspend();
    pool.execute(holding(Bomb(3))).unwrap();
    pool.shutdown_now();
    assert_eq!((pool.stats().threads_started, pool.stats().queued), (1, 0));
}

#[test]
fn a_process_exits_with_jobs_running() {
    let mut app = App::start(&["busy"]);
    let _ = (app.ask("block 5"), app.ask("load"));
    drop(app.process.0.stdin.take());
    assert_eq!(app.process.exit_code(), Some(0));
}

#[test]
fn ten_thousand_pools_leave_nothing_behind() {
    isolated(|| {
        let in_turn = |pools: u32| {
            for n in 0..pools {
                let (pool, ran) = (Pool::new().unwrap(), Count::default());
                (0..4).for_each(|_| pool.execute(ran.job()).unwrap());
                (0..if n % 50 == 0 { 8 } else { 0 })
                    .for_each(|_| pool.execute(|| std::thread::sleep(MS)).unwrap());
                drop(pool);
                assert_eq!(ran.get(), 4);
            }
        };
        let churn = |pools: u32| {
            std::thread::scope(|scope| {
                (0..10).for_each(|_| _ = scope.spawn(|| in_turn(pools / 10)))
            })
        };
        let (threads, fds) = (tasks::all().len(), tasks::open_fds());
        churn(2000);
        let memory = tasks::number("status", "VmRSS");
        churn(7700);
        // Alone, each pool also starts and ends the service threads.
        in_turn(300);
        eventually(|| tasks::all().len() == threads);
        assert_eq!(tasks::open_fds(), fds);
        assert!(tasks::number("status", "VmRSS") < memory + 4096, "it began at {memory} KiB");
    });
}

#[test]
fn the_limit_on_pools_is_enforced_and_all_of_them_are_listed() {
    isolated(|| {
        let build = |n| Pool::builder().name(format!("{n:\u{1}>80}")).min_threads(0).build();
        let pools: Vec<_> = (0..1024).map(|n| build(n).unwrap()).collect();
        assert!(matches!(build(0), Err(BuildError::TooMany(1024))));
        let process = Process::open(Pid(std::process::id())).unwrap();
        eventually(|| process.pools().is_ok_and(|listed| listed.len() == pools.len()));
    });
}

#[test]
fn more_parents_than_threads_can_each_wait_for_a_child() {
    let pool = Pool::builder().concurrency(1).max_threads(8).build().unwrap();
    let parent = || {
        let (sender, receiver) = mpsc::channel();
        pool.execute(move || sender.send(()).unwrap()).unwrap();
        receiver.recv_timeout(DEADLINE).unwrap();
    };
    pool.scope(|scope| (0..200).for_each(|_| _ = scope.spawn(parent)));
    assert_eq!(pool.stats().submitted, 400);
}

#[test]
fn a_retiring_workers_thread_local_may_drop_the_pool() {
    thread_local!(static KEPT: std::cell::Cell<Option<Pool>> = const { std::cell::Cell::new(None) });
    isolated(|| {
        let before = tasks::all().len();
        for _ in 0..20 {
            let pool = Pool::builder().min_threads(0).idle_timeout(MS).build().unwrap();
            let (sender, receiver) = mpsc::channel();
            pool.execute(move || KEPT.set(receiver.recv().ok())).unwrap();
            pool.execute(|| std::thread::sleep(5 * MS)).unwrap();
            sender.send(pool).unwrap();
        }
        eventually(|| tasks::all().len() == before);
    });
}
