//! Priority inheritance and real-time pools.

use pwqr_agent::sys::sched::{Class, Cpu};
use pwqr_core::sync::{PiCondvar, PiMutex};
use pwqr_core::{BuildError, Pool, ThreadPriority};
use pwqr_tests::harness::*;
use pwqr_tests::tasks::{self, Task};
use std::thread;

fn may_use_fifo() -> bool {
    privileged(
        "real-time priorities",
        thread::spawn(|| Class::Fifo(50).enter().is_ok()).join().unwrap(),
    )
}

/// The real-time priority that a thread runs at, inherited or its own; 0 for none.
fn effective_priority(task: &Task) -> i32 {
    (-1 - tasks::stat_field(task, 18)).max(0)
}

#[test]
fn the_owner_inherits_its_waiters_priority() {
    if may_use_fifo() {
        let mutex = PiMutex::new(());
        let me = tasks::all().into_iter().find(|task| task.tid == nix::unistd::gettid()).unwrap();
        thread::scope(|scope| {
            let _held = mutex.lock();
            scope.spawn(|| (Class::Fifo(33).enter().unwrap(), drop(mutex.lock())));
            eventually(|| effective_priority(&me) == 33);
        });
        assert_eq!(effective_priority(&me), 0);
    }
}

fn released_in_priority_order(name: &str, notify: fn(&PiCondvar)) {
    let (order, changed) = (PiMutex::new(Vec::new()), PiCondvar::new());
    thread::scope(|scope| {
        let arrived = Count::default();
        for (waiting, priority) in (1..).zip([10, 30, 20, 40]) {
            let (order, changed, arrival) = (&order, &changed, arrived.clone());
            let wait = move || {
                Class::Fifo(priority).enter().unwrap();
                let held = order.lock();
                arrival.add();
                changed.wait(held).push(priority);
            };
            thread::Builder::new().name(name.into()).spawn_scoped(scope, wait).unwrap();
            eventually(|| {
                arrived.get() == waiting
                    && order.try_lock().is_some()
                    && tasks::named(name).iter().all(|task| !task.runnable)
            });
        }
        let switches = |task: &Task| {
            tasks::number(&format!("task/{}/status", task.tid), "voluntary_ctxt_switches")
        };
        let sleeps = || tasks::named(name).iter().map(switches).sum::<u64>();
        let (held, before) = (order.lock(), sleeps());
        notify(&changed);
        // No herd: nobody wakes only to find the mutex taken.
        steadily(|| sleeps() == before);
        drop(held);
    });
    assert_eq!(order.into_inner(), [40, 30, 20, 10]);
}

#[test]
fn waiters_leave_in_priority_order_without_a_herd() {
    if may_use_fifo() {
        released_in_priority_order("notify-all", PiCondvar::notify_all);
        released_in_priority_order("notify-one", |changed| {
            (0..4).for_each(|_| changed.notify_one())
        });
    }
}

#[test]
fn a_real_time_pool_does_not_starve_its_agent() {
    if may_use_fifo() {
        isolated_under(&["taskset", "-c", &Cpu::current().0.to_string()], || {
            let ordinary = Pool::new().unwrap();
            let pool = Pool::builder()
                .name("rt")
                .thread_priority(ThreadPriority::RealTime(20))
                .build()
                .unwrap();
            let priorities =
                |prefix| tasks::named(prefix).iter().map(effective_priority).collect::<Vec<_>>();
            let all = std::sync::Barrier::new(8);
            pool.scope(|scope| {
                (0..8).for_each(|_| _ = scope.spawn(|| (all.wait(), pwqr_tests::load::compute(MS))))
            });
            eventually(|| priorities("rt-").iter().all(|&priority| priority == 20));
            // A thread that the agent has just started bears its name until it runs.
            eventually(|| priorities("pwqr-agent") == [21] && priorities("pwqr-control") == [21]);

            ordinary.set_min_threads(3).unwrap();
            eventually(|| priorities("pool-") == [0; 3]);
            drop(pool);
            eventually(|| priorities("pwqr-agent") == [0]);
        });
    }
}

#[test]
fn without_the_privilege_a_real_time_pool_is_a_clear_error() {
    isolated(|| {
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_RTPRIO, 0, 0).unwrap();
        let _ = nix::unistd::setuid(65534.into());
        let error =
            Pool::builder().thread_priority(ThreadPriority::RealTime(5)).build().unwrap_err();
        assert!(
            matches!(error, BuildError::Priority(_)) && error.to_string().contains("CAP_SYS_NICE")
        );
        eventually(|| tasks::named("pwqr-").is_empty());
    });
}
