//! What the controller promises on real threads: overtaking, the shared budget, work that is done
//! elsewhere, and a concurrency that is given as a number.

use pwqr_core::{Builder, Dispatch, Pool, Priority};
use pwqr_tests::harness::*;
use pwqr_tests::load::compute;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::sleep;

/// Threads or jobs that compute until this is dropped.
#[derive(Default)]
struct Spinners {
    done: Arc<AtomicBool>,
    started: Count,
}

impl Spinners {
    fn job(&self) -> impl FnOnce() + Send + use<> {
        let (done, started) = (self.done.clone(), self.started.clone());
        move || {
            started.add();
            while !done.load(SeqCst) {}
        }
    }

    fn filling(pool: &Pool) -> Self {
        let spinners = Self::default();
        (0..pool.concurrency()).for_each(|_| pool.execute(spinners.job()).unwrap());
        eventually(|| spinners.started.get() == pool.concurrency());
        // Until nothing that a starting thread blocked on is remembered.
        eventually(|| pool.stats().window == pool.concurrency() && pool.stats().blocked == 0);
        spinners
    }
}

impl Drop for Spinners {
    fn drop(&mut self) {
        self.done.store(true, SeqCst);
    }
}

fn build(builder: Builder<Pool>) -> Pool {
    builder.build().unwrap()
}

#[test]
fn jobs_that_spin_for_a_queued_one_are_freed() {
    let pool = build(Pool::builder().set("shared-budget", "off"));
    let spinners = Spinners::filling(&pool);
    let freeing = pool.spawn(move || drop(spinners));
    eventually(|| freeing.is_finished());
}

#[test]
fn a_high_job_passes_long_ones_that_fill_the_target_each_time() {
    let pool = build(Pool::builder().set("shared-budget", "off"));
    let spinners = Spinners::filling(&pool);
    (0..100).for_each(|_| pool.execute(spinners.job()).unwrap());
    for _ in 0..20 {
        let high = pool.spawn_with(Dispatch::new().priority(Priority::High), || ()).unwrap();
        eventually(|| high.is_finished());
    }
    assert!(spinners.started.get() < 10 * pool.concurrency(), "ordinary jobs inherited the places");
}

#[test]
fn nothing_overtakes_under_a_number_or_with_overtaking_off() {
    isolated(|| {
        let cpus = Pool::new().unwrap().concurrency();
        for builder in [Pool::builder().concurrency(cpus), Pool::builder().set("overtaking", "off")]
        {
            let (pool, ran) = (build(builder), Count::default());
            (0..100).for_each(|_| pool.spawn(|| ()).join().unwrap());
            let _spinners = Spinners::filling(&pool);
            pool.execute(ran.job()).unwrap();
            pool.execute_with(Dispatch::new().priority(Priority::High), ran.job()).unwrap();
            (0..12).for_each(|_| steadily(|| ran.get() == 0));
        }
    });
}

#[test]
fn under_a_number_jobs_that_stay_blocked_add_no_running_ones() {
    isolated(|| {
        let (pool, gate, overlap) =
            (build(Pool::builder().concurrency(2)), Gate::default(), Overlap::default());
        (0..32).for_each(|_| pool.execute(gate.job()).unwrap());
        eventually(|| gate.arrived() == 32);
        eventually(|| {
            pool.scope(|scope| (0..200).for_each(|_| _ = scope.spawn(|| overlap.compute())));
            assert_eq!(pool.stats().window, 2);
            overlap.take_peak() == 2
        });
        gate.open();
    });
}

#[test]
fn under_a_number_the_window_closes_when_the_queue_runs_dry() {
    let cpus = Pool::new().unwrap().concurrency();
    let pool = build(Pool::builder().concurrency(cpus));
    eventually(|| {
        (0..100).for_each(|_| pool.execute(|| sleep(5 * MS)).unwrap());
        pool.stats().window > 2 * cpus
    });
    pool.wait_idle();
    assert_eq!(pool.stats().window, cpus);
}

#[test]
fn overtaken_jobs_count_again_once_a_number_is_set() {
    let (pool, ran) = (build(Pool::builder().set("shared-budget", "off")), Count::default());
    let _spinners = Spinners::filling(&pool);
    pool.spawn(|| ()).join().unwrap();
    pool.set_concurrency(pool.concurrency()).unwrap();
    eventually(|| pool.stats().busy == pool.concurrency());
    pool.execute(ran.job()).unwrap();
    steadily(|| ran.get() == 0);
}

#[test]
fn dropping_an_inherited_regulator_leaves_the_childs_own_pools_alone() {
    isolated(|| {
        let inherited = pwqr_core::Regulator::builder().build().unwrap();
        in_forked_child(|| {
            let pool = build(Pool::builder().name("regulator"));
            drop(inherited);
            let namesake = build(Pool::builder().name(pool.name()));
            assert_eq!(namesake.name(), "regulator-2");
        });
    });
}

#[test]
fn pools_share_the_cpus_unless_told_not_to() {
    isolated(|| {
        let pools = [(); 8].map(|()| Pool::new().unwrap());
        let (cpus, ran) = (pools[0].concurrency(), [(); 8].map(|()| Count::default()));
        for (pool, ran) in pools.iter().zip(&ran) {
            let job = |ran: Count| move || (compute(MS), ran.add()).1;
            (0..100_000).for_each(|_| pool.execute(job(ran.clone())).unwrap());
        }
        let windows = || pools.iter().map(|pool| pool.stats().window).sum::<usize>();
        eventually(|| windows() == cpus);
        let before = ran.each_ref().map(Count::get);
        eventually(|| ran.iter().zip(before).all(|(ran, before)| ran.get() > before + 50));
        pools.iter().for_each(|pool| pool.set("shared-budget", "off").unwrap());
        eventually(|| windows() == 8 * cpus);
        pools.iter().for_each(Pool::shutdown_now);
    });
}

#[test]
fn endless_jobs_in_other_pools_do_not_keep_a_pool_from_its_own() {
    isolated(|| {
        let pools = [(); 5].map(|()| build(Pool::builder().set("overtaking", "off")));
        let spinners = Spinners::default();
        for pool in &pools[1..] {
            (0..4 * pool.concurrency()).for_each(|_| pool.execute(spinners.job()).unwrap());
        }
        let ran = Count::default();
        (0..1000).for_each(|_| pools[0].execute(ran.job()).unwrap());
        eventually(|| ran.get() == 1000);
    });
}

#[test]
fn jobs_that_wait_for_busy_children_do_not_multiply() {
    // Beside a load from outside, more children do get more done, which can spoil any one attempt.
    isolated(|| {
        let child = || {
            let script = "i=0; while [ $i -lt 20000 ]; do i=$((i + 1)); done";
            assert!(
                std::process::Command::new("sh").args(["-c", script]).status().unwrap().success()
            );
        };
        eventually(|| {
            let pool = Pool::new().unwrap();
            (0..20 * pool.concurrency()).for_each(|_| pool.execute(child).unwrap());
            pool.wait_idle();
            pool.stats().peak_busy <= 8 * pool.concurrency()
        });
    });
}

#[test]
fn jobs_that_wait_for_queued_ones_finish_on_a_busy_host() {
    let (pool, gate, hogs) = (Pool::new().unwrap(), Gate::default(), Spinners::default());
    (0..2 * pool.concurrency()).for_each(|_| drop(std::thread::spawn(hogs.job())));
    (0..64).for_each(|_| pool.execute(gate.job()).unwrap());
    eventually(|| gate.arrived() == 64);
    gate.open();
}

#[test]
fn the_window_widens_for_jobs_that_block_and_closes_when_they_stop() {
    let pool = build(Pool::builder().set("shared-budget", "off"));
    (0..20_000).for_each(|_| pool.execute(|| sleep(20 * MS)).unwrap());
    eventually(|| pool.stats().window > 50);
    eventually(|| pool.stats().queued == 0 && pool.stats().window == pool.concurrency());
}

#[test]
fn jobs_have_the_default_time_slice_and_not_the_agents() {
    fn slice() -> String {
        let text = std::fs::read_to_string("/proc/thread-self/sched").unwrap_or_default();
        text.lines().filter(|line| line.starts_with("se.slice")).collect()
    }
    let (pool, all) = (build(Pool::builder().concurrency(1)), std::sync::Barrier::new(3));
    pool.scope(|scope| {
        let jobs = [(); 3].map(|()| scope.spawn(|| (all.wait(), slice()).1));
        assert_eq!(jobs.map(|job| job.join().unwrap()), [(); 3].map(|()| slice()));
    });
}
