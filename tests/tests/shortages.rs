//! Jobs that would use up the process's descriptors, its memory or the pool's threads.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pwqr_core::{Dispatch, Pool, blocking};
use pwqr_tests::app::ctl;
use pwqr_tests::cgroup::Cgroup;
use pwqr_tests::harness::*;
use std::fs::File;
use std::hint::black_box;
use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

fn allow_descriptors(count: u64) {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, count, hard).unwrap();
}

fn in_300_mb(test: impl FnOnce()) {
    isolated(|| {
        pwqr_tests::artifact("pwqrctl"); // Cargo must not run in the cgroup.
        let cgroup = Cgroup::enter_with_memory(300_000_000);
        if privileged("a memory cgroup", cgroup.is_ok()) {
            test();
        }
    });
}

fn is_named_by_every_command(reason: &str, figures: &str) {
    let label = format!("reason=\"{reason}\"}} 1");
    let finding = format!("short of {reason}: ");
    for (command, words) in [("why", figures), ("doctor", &finding), ("metrics", &label)] {
        eventually(|| ctl(&format!("{command} {}", std::process::id())).ok().contains(words));
    }
}

fn open(files: usize) -> Vec<File> {
    (0..files).map(|_| File::open("/dev/null").unwrap()).collect()
}

#[test]
fn jobs_that_hold_descriptors_never_find_none_left() {
    let jobs: [fn(); 3] = [
        || (open(3), sleep(100 * MS)).1,
        || (open(10), blocking(|| sleep(30 * MS))).1,
        || (sleep(10 * MS), open(3), sleep(100 * MS)).2,
    ];
    isolated(|| {
        allow_descriptors(1024);
        for job in jobs {
            let pool = Pool::new().unwrap();
            (0..4000).for_each(|_| pool.execute(job).unwrap());
            pool.wait_idle();
            assert_eq!(pool.stats().panicked, 0);
        }
    });
}

#[test]
fn operators_hear_of_a_shortage_of_descriptors_and_raising_the_limit_ends_it() {
    isolated(|| {
        allow_descriptors(1024);
        let (pool, gate) = (Pool::new().unwrap(), Gate::default());
        for wait in (0..300).map(|_| gate.job()) {
            pool.execute(|| (open(5), wait()).1).unwrap();
        }
        is_named_by_every_command("descriptors", " of 1024 descriptors are open");
        eventually(|| gate.arrived() > 150);
        allow_descriptors(2048);
        eventually(|| gate.arrived() == 300);
        gate.open();
        pool.wait_idle();
        assert_eq!((pool.stats().panicked, pool.stats().descriptor_limit), (0, 2048));
    });
}

#[test]
fn jobs_that_need_no_descriptor_all_run_although_few_are_left() {
    isolated(|| {
        allow_descriptors(1024);
        let (_hoard, pool, gate) = (open(900), Pool::new().unwrap(), Gate::default());
        (0..200).for_each(|_| pool.execute(gate.job()).unwrap());
        eventually(|| gate.arrived() == 200);
        gate.open();
    });
}

/// Runs jobs that each wait for a time, and then hold memory.
fn is_not_killed(first: Duration, megabytes: usize) {
    let job =
        move || (sleep(first), black_box(vec![1u8; megabytes * 1_000_000]), sleep(100 * MS)).2;
    in_300_mb(|| {
        let pool = Pool::new().unwrap();
        for _batch in 0..2 {
            (0..80).for_each(|_| pool.execute(job).unwrap());
            pool.wait_idle();
        }
        assert_eq!(pool.stats().completed, 160);
    });
}

#[test]
fn jobs_that_hold_memory_do_not_get_the_process_killed() {
    is_not_killed(Duration::ZERO, 16);
}

#[test]
fn nor_do_jobs_that_hold_more_than_the_pool_presumes() {
    is_not_killed(Duration::ZERO, 45);
}

#[test]
fn nor_do_jobs_that_take_it_only_after_a_wait() {
    is_not_killed(20 * MS, 16);
}

#[test]
fn operators_hear_of_a_shortage_of_memory_and_cache_is_not_use() {
    in_300_mb(|| {
        let mut cached = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        (0..250).for_each(|_| cached.write_all(&[1; 1_000_000]).unwrap());
        cached.sync_all().unwrap();
        let (pool, gate) = (Pool::new().unwrap(), Gate::default());
        for wait in (0..100).map(|_| gate.job()) {
            pool.execute(|| (black_box(vec![1u8; 16_000_000]), wait()).1).unwrap();
        }
        eventually(|| gate.arrived() >= 12);
        is_named_by_every_command("memory", " of 286 MiB of memory are in use");
        gate.open();
        pool.shutdown_now();
    });
}

/// Hangs so many labels' jobs, and waits until they have what threads they will get.
fn hang(pool: &Pool, gate: &Gate, labels: std::ops::Range<usize>, jobs: usize) {
    for label in (0..jobs).flat_map(|_| labels.clone()) {
        pool.execute_with(Dispatch::new().label(&format!("host {label}")), gate.job()).unwrap();
    }
    eventually(|| {
        let before = gate.arrived();
        sleep(1000 * MS);
        before > pool.stats().threads / 2 && gate.arrived() == before
    });
}

#[test]
fn a_new_kind_gets_a_thread_while_200_others_hang_and_after_they_have_stalled() {
    let (pool, gate) = (Pool::new().unwrap(), Gate::default());
    hang(&pool, &gate, 0..200, 10);
    assert!(pool.spawn(|| ()).join_timeout(DEADLINE).is_some());
    eventually(|| gate.arrived() > 480);
    steadily(|| gate.arrived() < 512);
    assert!(pool.spawn(|| ()).join_timeout(DEADLINE).is_some());
    gate.open();
}

#[test]
fn a_healthy_kind_keeps_a_thread_although_more_kinds_hang_than_there_are_threads() {
    let (pool, gate) = (Pool::builder().max_threads(64).build().unwrap(), Gate::default());
    let is_answered = || pool.spawn(|| sleep(MS)).join_timeout(DEADLINE).is_some();
    std::thread::scope(|scope| {
        let hanging =
            scope.spawn(|| (hang(&pool, &gate, 0..1, 100), hang(&pool, &gate, 1..200, 3)));
        while !hanging.is_finished() {
            assert!(is_answered());
        }
    });
    assert!(is_answered() && gate.arrived() < 64);
    gate.open();
    pool.wait_idle();
    assert_eq!(gate.arrived(), 100 + 199 * 3);
}
