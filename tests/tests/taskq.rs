//! Fixed and dynamic pools, and the dispatch flags.

use pwqr_core::{Dispatch, Pool, SubmitError, ThreadPriority, WaitError};
use pwqr_tests::harness::*;
use pwqr_tests::tasks;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::{Arc, Mutex};
use std::thread;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

#[allow(unsafe_code)]
// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as our caller promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as our caller promises.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn refusal(pool: &Pool, how: Dispatch) -> Option<SubmitError> {
    pool.execute_with(how, || ()).err().map(|rejected| rejected.error())
}

#[test]
fn one_fixed_thread_is_strictly_first_in_first_out() {
    let pool = Arc::new(Pool::builder().fixed(1).build().unwrap());
    let order = Arc::new(Mutex::new(Vec::new()));
    pool.suspend();
    for n in 0..1000 {
        let (inner, order) = (pool.clone(), order.clone());
        let job = move || {
            thread::sleep(MS * u32::from(n % 100 == 0));
            order.lock().unwrap().push(n);
            inner.execute(move || order.lock().unwrap().push(n + 1000)).unwrap();
        };
        pool.execute(job).unwrap();
    }
    pool.resume();
    pool.wait_idle();
    assert_eq!(*order.lock().unwrap(), Vec::from_iter(0..2000));
    assert_eq!(pool.stats().threads_started, 1);
}

#[test]
fn a_fixed_pool_is_resized_by_its_concurrency() {
    let pool = Pool::builder().name("fixed").instance(3).fixed(2).build().unwrap();
    assert_eq!(pool.name(), "fixed_3");
    for threads in [5, 1] {
        pool.set_concurrency(threads).unwrap();
        eventually(|| tasks::named("fixed_3-").len() == threads);
    }
}

#[test]
fn a_dynamic_pool_has_a_thread_for_each_task_and_a_backing_queue() {
    let pool = Pool::builder().name("dynamic").dynamic(6).idle_timeout(10 * MS).build().unwrap();
    let (started, release, backed) = (Count::default(), Count::default(), Count::default());
    for _ in 0..6 {
        let (started, release) = (started.clone(), release.clone());
        // They never block, so a regulated pool would not start them all.
        pool.execute_with(Dispatch::new().no_queue(), move || {
            started.add();
            while release.get() == 0 {
                thread::yield_now()
            }
        })
        .unwrap();
    }
    eventually(|| started.get() == 6);
    assert_eq!(refusal(&pool, Dispatch::new().no_queue()), Some(SubmitError::NoThread));
    pool.execute(backed.job()).unwrap();
    steadily(|| backed.get() == 0);
    release.add();
    eventually(|| backed.get() == 1 && tasks::named("dynamic-").len() == 1);
}

#[test]
fn a_suspended_dynamic_pool_runs_what_had_a_thread_and_refuses_no_queue() {
    let (pool, ran) = (Pool::builder().dynamic(8).build().unwrap(), Count::default());
    (0..4).for_each(|_| pool.execute(ran.job()).unwrap());
    pool.suspend();
    eventually(|| ran.get() == 4);
    assert_eq!(refusal(&pool, Dispatch::new().no_queue()), Some(SubmitError::NoThread));
    pool.execute(ran.job()).unwrap();
    steadily(|| ran.get() == 4);
}

#[test]
fn forbidden_flags_are_refused() {
    let unsupported = |error| matches!(error, Some(SubmitError::Unsupported(_)));
    assert!(unsupported(refusal(
        &Pool::builder().dynamic(2).build().unwrap(),
        Dispatch::new().no_alloc()
    )));
    let fixed = Pool::builder().fixed(1).build().unwrap();
    assert!(unsupported(refusal(&fixed, Dispatch::new().no_queue())));
    assert!(unsupported(
        fixed.spawn_with(Dispatch::new().no_alloc(), || ()).err().map(|rejected| rejected.error())
    ));
    assert_eq!(refusal(&fixed, Dispatch::new().no_alloc()), Some(SubmitError::NoEntry));
}

#[test]
fn no_alloc_uses_only_prepopulated_entries() {
    let pool = Pool::builder().fixed(1).prepopulate(4, 6).build().unwrap();
    let no_alloc = Dispatch::new().no_alloc();
    let before = ALLOCATIONS.get();
    assert_eq!(refusal(&pool, no_alloc), None);
    assert_eq!(ALLOCATIONS.get(), before);
    pool.wait_idle();
    pool.suspend();

    let (before, large) = (ALLOCATIONS.get(), [0u64; 8]);
    assert_eq!(
        pool.execute_with(no_alloc, move || _ = std::hint::black_box(large)).unwrap_err().error(),
        SubmitError::NoEntry
    );
    assert_eq!(
        [(); 5].map(|()| refusal(&pool, no_alloc)),
        [None, None, None, None, Some(SubmitError::NoEntry)]
    );
    assert_eq!(ALLOCATIONS.get(), before);
    assert_eq!(
        [(); 3].map(|()| refusal(&pool, Dispatch::new().no_sleep())),
        [None, None, Some(SubmitError::Full)]
    );
}

#[test]
fn waiting_covers_earlier_tasks_and_no_later_one() {
    let pool = Pool::builder().fixed(4).build().unwrap();
    let gates = [(); 3].map(|()| Gate::default());
    let wait = || pool.wait_dispatched().unwrap();
    let asleep =
        |name: &str| eventually(|| matches!(&tasks::named(name)[..], [task] if !task.runnable));
    thread::scope(|scope| {
        let waiters = [0, 1].map(|n| {
            pool.execute(gates[n].job()).unwrap();
            let waiter = thread::Builder::new()
                .name(format!("flusher{n}"))
                .spawn_scoped(scope, wait)
                .unwrap();
            steadily(|| !waiter.is_finished());
            asleep(&format!("flusher{n}"));
            waiter
        });
        pool.execute(gates[2].job()).unwrap();
        pool.spawn(|| ()).join().unwrap();
        gates[0].open();
        eventually(|| waiters[0].is_finished());
        steadily(|| !waiters[1].is_finished());
        gates[1].open();
    });
    gates[2].open();
}

#[test]
fn waiting_from_a_task_is_an_error_and_membership_is_known() {
    let (pool, other) = (Pool::builder().fixed(1).build().unwrap(), Pool::new().unwrap());
    let inside = || {
        (
            pool.wait_dispatched(),
            pool.suspend_and_wait(),
            pool.is_current(),
            other.is_current(),
            thread::current().id(),
        )
    };
    let (waited, suspended, ours, theirs, worker) =
        pool.scope(|scope| scope.spawn(inside).join().unwrap());
    assert_eq!(
        (waited, suspended, ours, theirs),
        (Err(WaitError::FromOwnJob), Err(WaitError::FromOwnJob), true, false)
    );
    assert!(
        pool.is_member(worker)
            && !other.is_member(worker)
            && !pool.is_member(thread::current().id())
    );
    assert!(pool.scope(|scope| scope.spawn(|| pool.wait_idle()).join().is_err()));
}

#[test]
fn nothing_submitted_after_suspend_starts_before_resume() {
    let (pool, ran) = (Pool::new().unwrap(), Count::default());
    for round in 0..2000 {
        pool.suspend();
        pool.execute(ran.job()).unwrap();
        thread::yield_now();
        assert!(pool.is_suspended() && ran.get() == round);
        pool.resume();
        pool.wait_idle();
    }
}

#[test]
fn suspend_and_wait_outlasts_running_tasks() {
    let (pool, gate) = (Pool::builder().fixed(2).build().unwrap(), Gate::default());
    let job = pool.spawn(gate.job());
    eventually(|| gate.arrived() == 1);
    thread::scope(|scope| {
        let suspending = scope.spawn(|| pool.suspend_and_wait().unwrap());
        steadily(|| !suspending.is_finished());
        gate.open();
    });
    assert!(job.is_finished() && pool.is_suspended());
}

#[test]
fn induced_failures_hit_only_dispatches_that_may_fail() {
    let pool = Pool::builder().fail_every(3).build().unwrap();
    assert_eq!([(); 6].map(|()| refusal(&pool, Dispatch::new())), [None; 6]);
    let failed = Some(SubmitError::Induced);
    assert_eq!(
        [(); 6].map(|()| refusal(&pool, Dispatch::new().no_sleep())),
        [None, None, failed, None, None, failed]
    );
}

#[test]
fn the_system_pool_is_one_and_threads_take_their_nice_value() {
    assert!(std::ptr::eq(Pool::global().unwrap(), Pool::global().unwrap()));
    assert_eq!(
        Pool::global()
            .unwrap()
            .spawn(|| thread::current().name().unwrap().starts_with("system-"))
            .join()
            .ok(),
        Some(true)
    );
    let pool = Pool::builder().thread_priority(ThreadPriority::Nice(19)).build().unwrap();
    let nice = pool.spawn(|| std::process::Command::new("nice").output().unwrap().stdout);
    assert_eq!(nice.join().unwrap(), b"19\n");
}
