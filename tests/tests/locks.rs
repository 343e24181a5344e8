//! `PiMutex` and `PiCondvar`, where no priority is involved.

use nix::errno::Errno;
use pwqr_core::sync::{PiCondvar, PiMutex};
use pwqr_tests::harness::*;
use pwqr_tests::{seccomp, tasks};
use std::thread::{self, Scope, ScopedJoinHandle};

/// Starts a thread, and returns once it is asleep after counting itself in.
fn sleeper<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    body: impl FnOnce(&dyn Fn()) -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let (tids, tid) = std::sync::mpsc::channel();
    let thread = scope.spawn(move || body(&|| tids.send(nix::unistd::gettid()).unwrap()));
    let tid = tid.recv().unwrap();
    eventually(|| !tasks::all().iter().any(|task| task.tid == tid && task.runnable));
    thread
}

fn fail_futex(op: i32, errno: Errno) {
    seccomp::fail_when(libc::SYS_futex, 1, (0x7f, op as u32), errno);
}

#[test]
fn the_mutex_excludes() {
    let count = PiMutex::new(0);
    thread::scope(|scope| {
        (0..4).for_each(|_| _ = scope.spawn(|| (0..5000).for_each(|_| *count.lock() += 1)))
    });
    let held = count.lock();
    assert!(*held == 20_000 && count.try_lock().is_none());
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(count.lock()))).is_err());
}

#[test]
fn no_notification_is_lost() {
    ping_pong();
}

fn ping_pong() {
    let (turn, changed) = (PiMutex::new(0), PiCondvar::new());
    let play = |side| {
        for _ in 0..3000 {
            *changed.wait_while(turn.lock(), |turn| *turn % 2 != side) += 1;
            changed.notify_one();
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| play(0));
        play(1)
    });
    assert_eq!(turn.into_inner(), 6000);
}

#[test]
fn a_timed_wait_returns_with_the_mutex_even_if_it_must_wait_for_it() {
    let (value, never) = (PiMutex::new(0), PiCondvar::new());
    thread::scope(|scope| {
        let mut held = value.lock();
        scope.spawn(|| {
            let mut held = value.lock();
            *held = 1;
            thread::sleep(50 * MS);
            *held = 2;
        });
        while *held == 0 {
            let (again, result) = never.wait_timeout(held, 5 * MS);
            assert!(result.timed_out() && value.try_lock().is_none());
            held = again;
        }
        assert_eq!(*held, 2);
    });
}

#[test]
fn a_notified_wait_has_not_timed_out_however_long_the_mutex_takes() {
    for (notify, timeouts) in [(PiCondvar::notify_one as fn(&_), 1), (PiCondvar::notify_all, 0)] {
        // Until the machine lets the notification come before the timeouts.
        eventually(|| {
            let (mutex, changed, began) =
                (PiMutex::new(()), PiCondvar::new(), std::time::Instant::now());
            thread::scope(|scope| {
                let wait = |ready: &dyn Fn()| {
                    let held = mutex.lock();
                    ready();
                    changed.wait_timeout(held, 200 * MS).1.timed_out()
                };
                let waiters = [sleeper(scope, wait), sleeper(scope, wait)];
                let held = mutex.lock();
                notify(&changed);
                let in_time = began.elapsed() < 200 * MS;
                thread::sleep(300 * MS);
                drop(held);
                let timed_out = waiters.map(|waiter| u32::from(waiter.join().unwrap()));
                assert!(!in_time || timed_out.iter().sum::<u32>() == timeouts, "{timed_out:?}");
                in_time
            })
        });
    }
}

#[test]
fn every_locker_fails_alike_once_an_owner_has_exited() {
    for waiters in [0, 3] {
        let (mutex, gate) = (PiMutex::new(()), Gate::default());
        thread::scope(|scope| {
            let owner =
                sleeper(scope, |ready| (std::mem::forget(mutex.lock()), ready(), gate.wait()));
            let lock = |ready: &dyn Fn()| (ready(), drop(mutex.lock()));
            let early = Vec::from_iter((0..waiters).map(|_| sleeper(scope, lock)));
            gate.open();
            owner.join().unwrap();
            for locker in early.into_iter().chain((0..2).map(|_| sleeper(scope, lock))) {
                let message = *locker.join().unwrap_err().downcast::<&str>().unwrap();
                assert_eq!(message, "the owner of a PiMutex exited without unlocking it");
            }
            assert!(mutex.try_lock().is_none());
        });
    }
}

#[test]
fn both_work_on_a_kernel_without_priority_inheritance() {
    isolated(|| {
        use libc::{FUTEX_CMP_REQUEUE_PI, FUTEX_LOCK_PI, FUTEX_UNLOCK_PI, FUTEX_WAIT_REQUEUE_PI};
        for op in [FUTEX_LOCK_PI, FUTEX_UNLOCK_PI, FUTEX_WAIT_REQUEUE_PI, FUTEX_CMP_REQUEUE_PI] {
            fail_futex(op, Errno::ENOSYS);
        }
        ping_pong();
        let (mutex, changed) = (PiMutex::new(()), PiCondvar::new());
        assert!(changed.wait_timeout(mutex.lock(), 5 * MS).1.timed_out());
        thread::scope(|scope| {
            // It would never be seen asleep if it spun.
            sleeper(scope, |ready| {
                let held = mutex.lock();
                ready();
                drop(changed.wait(held));
            });
            drop(mutex.lock());
            changed.notify_one();
        });
    });
}

#[test]
fn a_notification_that_the_kernel_refuses_still_arrives() {
    isolated(|| {
        // The latest filter decides.
        for errno in [Errno::ENOMEM, Errno::EAGAIN, Errno::ESRCH] {
            fail_futex(libc::FUTEX_CMP_REQUEUE_PI, errno);
            ping_pong();
        }
    });
}

#[test]
fn a_notification_that_would_deadlock_is_reported() {
    let (outer, inner, changed) = (PiMutex::new(()), PiMutex::new(()), PiCondvar::new());
    thread::scope(|scope| {
        let waiter = sleeper(scope, |ready| {
            let (_outer, held) = (outer.lock(), inner.lock());
            ready();
            drop(changed.wait(held));
        });
        sleeper(scope, |ready| drop((inner.lock(), ready(), outer.lock())));
        changed.notify_one();
        let message = *waiter.join().unwrap_err().downcast::<&str>().unwrap();
        assert_eq!(message, "locking this PiMutex would deadlock");
    });
}
