//! A pool's workers have what its own builder had, whoever built a pool before.

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use pwqr_agent::sys::sched::{self, Class};
use pwqr_core::{Builder, Pool, ThreadPriority};
use pwqr_tests::harness::*;
use pwqr_tests::{seccomp, tasks};
use std::sync::Barrier;
use std::thread;

/// What `ask` gives on each of eight workers.
fn on_workers<T: Send>(pool: &Pool, ask: fn() -> T) -> [T; 8] {
    let all = Barrier::new(8);
    pool.scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| (all.wait(), ask()).1)).map(|it| it.join().unwrap())
    })
}

fn build(builder: Builder<Pool>) -> Pool {
    builder.build().unwrap()
}

fn give_up_privileges() {
    setrlimit(Resource::RLIMIT_NICE, 0, 0).and(setrlimit(Resource::RLIMIT_RTPRIO, 0, 0)).unwrap();
    let _ = nix::unistd::setuid(65534.into());
}

fn may_raise_priority() -> bool {
    let raises = thread::spawn(|| Class::Fifo(50).enter().and(sched::set_nice(-5)).is_ok());
    privileged("raised priorities", raises.join().unwrap())
}

#[test]
fn a_nice_first_builder_slows_neither_a_later_pool_nor_the_agent() {
    isolated(|| {
        give_up_privileges();
        let nice = thread::spawn(|| sched::set_nice(19).map(|()| Pool::new().unwrap()));
        let (nice, ours) = (nice.join().unwrap().unwrap(), sched::nice());
        for priority in [ThreadPriority::Inherit, ThreadPriority::Nice(ours)] {
            let pool = build(Pool::builder().thread_priority(priority));
            assert_eq!(on_workers(&pool, sched::nice), [ours; 8]);
            assert!(pool.stats().degraded.is_empty());
        }
        assert_eq!(on_workers(&nice, sched::nice), [19; 8]);
        let nice_of = |task: &tasks::Task| tasks::stat_field(task, 19);
        eventually(|| {
            Vec::from_iter(tasks::named("pwqr-agent").iter().map(nice_of)) == [i32::from(ours)]
        });
    });
}

#[test]
fn a_sandbox_covers_the_pools_that_are_built_in_it_and_no_others() {
    isolated(|| {
        let (before, outside) = (Pool::new().unwrap(), prctl::get_no_new_privs().unwrap());
        // It sets no_new_privs too.
        seccomp::deny_here(&[libc::SYS_getpgid]);
        let state = || (prctl::get_no_new_privs().unwrap(), nix::unistd::getpgid(None).err());
        assert_eq!(on_workers(&Pool::new().unwrap(), state), [(true, Some(Errno::EPERM)); 8]);
        assert_eq!(on_workers(&before, state), [(outside, None); 8]);
    });
}

#[test]
fn what_a_job_does_to_its_thread_reaches_no_other_worker() {
    let pool = Pool::new().unwrap();
    pool.spawn(|| sched::set_nice(19)).join().unwrap().unwrap();
    let changed = on_workers(&pool, sched::nice).into_iter().filter(|&it| it != sched::nice());
    assert!(changed.count() <= 1);
}

#[test]
fn a_real_time_pool_leaves_the_others_their_nice_value() {
    if may_raise_priority() {
        isolated_under(&["nice", "-n", "10"], || {
            let _real_time = build(Pool::builder().thread_priority(ThreadPriority::RealTime(5)));
            assert_eq!(on_workers(&Pool::new().unwrap(), sched::nice), [sched::nice(); 8]);
        });
    }
}

#[test]
fn a_new_pool_has_the_affinity_that_the_process_has_by_then() {
    isolated(|| {
        // So that this is the main thread.
        in_forked_child(|| {
            let (_before, me) = (Pool::new().unwrap(), nix::unistd::gettid());
            let mut one = nix::sched::CpuSet::new();
            one.set(sched::Cpu::current().0 as usize).unwrap();
            nix::sched::sched_setaffinity(me, &one).unwrap();
            let cpus = || sched::affinity_count(sched::gettid()).unwrap();
            assert_eq!(on_workers(&Pool::new().unwrap(), cpus), [1; 8]);
        });
    });
}

#[test]
fn a_priority_outlasts_its_privilege_or_the_pool_says_so() {
    if may_raise_priority() && is_root() {
        isolated(|| {
            let [nice, real_time] = [ThreadPriority::Nice(-5), ThreadPriority::RealTime(5)]
                .map(|priority| build(Pool::builder().thread_priority(priority)));
            let managers = || tasks::named("pwqr-manager");
            eventually(|| managers().iter().any(|task| tasks::stat_field(task, 19) == -5));
            give_up_privileges();
            assert_eq!(on_workers(&nice, sched::nice), [-5; 8]);
            assert!(nice.stats().degraded.is_empty());
            on_workers(&real_time, || ());
            assert!(real_time.stats().degraded[0].contains("refused the thread priority"));
        });
    }
}
