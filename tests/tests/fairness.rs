//! Every job gets its turn. Waits are counted in jobs, so that a slow machine changes nothing.
#![cfg_attr(not(feature = "linux"), allow(unused))]

use pwqr_core::{Dispatch, Pool, PoolHandle, Priority};
use pwqr_tests::harness::*;
use pwqr_tests::load::compute;
#[cfg(feature = "linux")]
use pwqr_tests::tasks;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// Longer than any kernel's timer tick.
const LONG: Duration = Duration::from_millis(11);

/// Jobs that submit themselves again, until this is dropped.
struct Loops {
    pool: Arc<Pool>,
    stop: Arc<AtomicBool>,
}

impl Loops {
    fn on(threads: usize) -> Self {
        let pool = Pool::builder().concurrency(threads).max_threads(threads).build().unwrap();
        Self { pool: Arc::new(pool), stop: Arc::default() }
    }

    fn job(&self, length: Duration, turns: &Count) -> impl FnOnce() + Send + use<> {
        fn turn(pool: Arc<Pool>, stop: Arc<AtomicBool>, length: Duration, turns: Count) {
            compute(length);
            turns.add();
            if !stop.load(SeqCst) {
                pool.clone().execute(move || turn(pool, stop, length, turns)).unwrap();
            }
        }
        let (pool, stop, turns) = (self.pool.clone(), self.stop.clone(), turns.clone());
        move || turn(pool, stop, length, turns)
    }

    /// Has one job start `count` loops. Returns their turns.
    fn start_many(&self, count: usize, length: Duration) -> Vec<Count> {
        let turns = Vec::from_iter((0..count).map(|_| Count::default()));
        let (jobs, pool) =
            (Vec::from_iter(turns.iter().map(|it| self.job(length, it))), self.pool.clone());
        self.pool
            .execute(move || jobs.into_iter().for_each(|job| pool.execute(job).unwrap()))
            .unwrap();
        turns
    }
}

impl Drop for Loops {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        self.pool.wait_idle();
    }
}

/// Without `/proc`, a worker that waits for a CPU looks blocked. Its own jobs then move to the shared queue, and may be ahead.
#[cfg(feature = "linux")]
#[test]
fn an_outside_job_waits_for_at_most_two_long_jobs_of_each_worker() {
    for threads in [1, 2] {
        let (loops, turns) = (Loops::on(threads), Count::default());
        (0..2).for_each(|_| loops.pool.execute(loops.job(LONG, &turns)).unwrap());
        eventually(|| turns.get() > 4);
        for _ in 0..20 {
            let theirs = turns.clone();
            let job = loops.pool.spawn(move || theirs.get());
            let before = turns.get();
            // With more threads, one may lose its CPU between taking the job and starting it.
            let waited = job.join().unwrap().saturating_sub(before);
            assert!(waited <= if threads == 1 { 2 } else { 20 }, "{waited}");
        }
    }
}

#[test]
fn an_outside_job_gets_a_turn_beside_a_loop_whose_every_job_blocks() {
    fn again(turns: Count, outside: Count) {
        std::thread::sleep(3 * LONG);
        turns.add();
        if turns.get() < 100 && outside.get() == 0 {
            PoolHandle::current().unwrap().execute(move || again(turns, outside)).unwrap();
        }
    }
    for most in [1, 2] {
        let pool = Pool::builder().max_threads(most).build().unwrap();
        let (turns, outside) = (Count::default(), Count::default());
        for (turns, outside) in vec![(turns.clone(), outside.clone()); most] {
            pool.execute(move || again(turns, outside)).unwrap();
        }
        eventually(|| turns.get() > 4);
        pool.execute(outside.job()).unwrap();
        let before = turns.get();
        pool.wait_idle();
        assert!(turns.get() - before <= 5 * most, "{before} to {} on {most}", turns.get());
    }
}

#[cfg(feature = "linux")]
#[test]
fn a_flood_of_outside_jobs_leaves_a_workers_own_their_turns() {
    let (loops, own, outside) = (Loops::on(1), Count::default(), Count::default());
    loops.pool.suspend();
    loops.pool.execute(loops.job(LONG, &own)).unwrap();
    for _ in 0..20 {
        let outside = outside.clone();
        loops.pool.execute(move || (compute(LONG), outside.add()).1).unwrap();
    }
    let theirs = own.clone();
    let last = loops.pool.spawn(move || theirs.get());
    loops.pool.resume();
    assert!((19..=22).contains(&last.join().unwrap()));
}

#[cfg(feature = "linux")]
#[test]
fn many_loops_get_about_equal_turns_whatever_their_length() {
    for (threads, length, rounds) in [(1, MS, 5), (2, MS, 12), (1, Duration::ZERO, 5000)] {
        let loops = Loops::on(threads);
        let turns = loops.start_many(200, length);
        eventually(|| turns.iter().all(|turns| turns.get() > 0));
        // The first tick may go to the newest alone.
        let before = Vec::from_iter(turns.iter().map(Count::get));
        let since = || turns.iter().zip(&before).map(|(turns, before)| turns.get() - before);
        eventually(|| since().sum::<usize>() >= 200 * rounds);
        loops.pool.suspend_and_wait().unwrap();
        let (least, most) = (since().min().unwrap(), since().max().unwrap());
        loops.pool.resume();
        assert!(most <= 3 * least, "{least} to {most} on {threads} threads");
    }
}

#[test]
fn the_child_of_a_blocked_job_is_not_starved_by_a_loop() {
    let (loops, turns) = (Loops::on(2), Count::default());
    loops.pool.execute(loops.job(LONG, &turns)).unwrap();
    eventually(|| turns.get() > 70);
    let pool = loops.pool.clone();
    let parent = loops.pool.spawn(move || {
        let ((sender, receiver), theirs) = (std::sync::mpsc::channel(), turns.clone());
        pool.execute(move || sender.send(theirs.get()).unwrap()).unwrap();
        let before = turns.get();
        receiver.recv().unwrap().saturating_sub(before)
    });
    assert!(parent.join().unwrap() <= 2);
}

#[cfg(feature = "linux")]
#[test]
fn an_outside_job_does_not_wait_for_scopes_to_work_through_their_children() {
    for (threads, scopes) in [(1, 1), (2, 1), (2, 2)] {
        let pool = Pool::builder().concurrency(threads).build().unwrap();
        let (children, stop) = (Count::default(), AtomicBool::new(false));
        let child = || (!stop.load(SeqCst)).then(|| (compute(LONG), children.add()));
        let parent = || pool.scope(|scope| (0..2000).for_each(|_| _ = scope.spawn(child)));
        pool.scope(|scope| {
            (0..scopes).for_each(|_| _ = scope.spawn(parent));
            eventually(|| children.get() > 4);
            let wait = |_| {
                let (job, before) = (scope.spawn(|| children.get()), children.get());
                job.join().unwrap().saturating_sub(before)
            };
            let longest = (0..10).map(wait).max();
            stop.store(true, SeqCst);
            assert!(longest <= Some(12), "{longest:?} for {scopes} on {threads}");
        });
    }
}

#[test]
fn jobs_that_go_to_the_front_again_and_again_leave_their_class_some_turns() {
    fn again(how: Dispatch, left: Count, turns: Count) {
        turns.add();
        if left.get() < 10 && turns.get() < 10_000 {
            let next = move || again(how, left, turns);
            PoolHandle::current().unwrap().execute_with(how, next).unwrap();
        }
    }
    for builder in [Pool::builder().concurrency(1), Pool::builder().fixed(1)] {
        let pool = builder.build().unwrap();
        for class in [Priority::High, Priority::Default, Priority::Low] {
            let (how, others, turns) =
                (Dispatch::new().priority(class), Count::default(), Count::default());
            pool.suspend();
            (0..10).for_each(|_| pool.execute_with(how, others.job()).unwrap());
            let (theirs, counted) = (others.clone(), turns.clone());
            pool.execute_with(how.front(), move || again(how.front(), theirs, counted)).unwrap();
            pool.resume();
            pool.wait_idle();
            assert!((8..100).contains(&turns.get()), "{}", turns.get());
        }
    }
}

#[cfg(feature = "linux")]
#[test]
fn submitters_at_the_bound_get_in_in_the_order_in_which_they_came() {
    isolated(|| {
        let pool = Pool::builder().fixed(1).max_queued(1).build().unwrap();
        pool.suspend();
        pool.execute(|| ()).unwrap();
        let (sender, order) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            for n in 0..50 {
                let (pool, sender) = (&pool, sender.clone());
                let submit = move || pool.execute(move || sender.send(n).unwrap()).unwrap();
                std::thread::Builder::new()
                    .name("waiter".into())
                    .spawn_scoped(scope, submit)
                    .unwrap();
                let asleep = || tasks::named("waiter").iter().filter(|it| !it.runnable).count();
                eventually(|| (0..5).all(|_| asleep() == n + 1));
            }
            pool.resume();
        });
        assert!(order.iter().take(50).eq(0..50));
    });
}

#[test]
fn the_last_thread_takes_a_blocked_jobs_child_before_another_parent() {
    let pool = Pool::builder().concurrency(1).min_threads(2).max_threads(2).build().unwrap();
    let parent = || {
        let (sender, receiver) = std::sync::mpsc::channel();
        PoolHandle::current().unwrap().execute(move || sender.send(()).unwrap()).unwrap();
        pwqr_core::blocking(|| receiver.recv_timeout(DEADLINE))
    };
    for _ in 0..10 {
        std::thread::sleep(LONG);
        assert_eq!([(); 2].map(|()| pool.spawn(parent)).map(|it| it.join().unwrap()), [Ok(()); 2]);
    }
}
