//! Hostile surroundings: every accepted job still runs once, and the pool says what is wrong.

use libc::MFD_NOEXEC_SEAL as NOEXEC_SEAL;
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pwqr_agent::machine::Machine;
use pwqr_agent::sys::sched::{self, Cpu};
use pwqr_core::control::{Pid, Process};
use pwqr_core::{BuildError, Pool};
use pwqr_tests::app::{App, Running};
use pwqr_tests::cgroup::Cgroup;
use pwqr_tests::harness::*;
use pwqr_tests::{seccomp, tasks};
use std::process::Command;

/// Runs twelve jobs that finish only if blocked workers are replaced.
fn regulates(pool: &Pool) {
    let (gate, before) = (Gate::default(), pool.stats().completed);
    (0..12).for_each(|_| pool.execute(gate.job()).unwrap());
    eventually(|| gate.arrived() == 12);
    gate.open();
    pool.wait_idle();
    assert_eq!(pool.stats().completed, before + 12);
}

#[track_caller]
fn is_degraded(pool: &Pool, reason: &str) {
    let degraded = pool.stats().degraded;
    assert!(degraded.iter().any(|why| why.contains(reason)), "{degraded:?}");
}

/// Lowers a soft limit, and returns the way back.
fn limit(resource: Resource, soft: u64) -> impl FnOnce() {
    let (before, hard) = getrlimit(resource).unwrap();
    setrlimit(resource, soft, hard).unwrap();
    move || setrlimit(resource, before, hard).unwrap()
}

#[test]
fn failing_thread_creation_is_counted_and_retried() {
    isolated(|| {
        // Root is exempt from the limit.
        let _ = nix::unistd::setuid(65533.into());
        let pool = Pool::builder().concurrency(2).build().unwrap();
        let (restore, gate) = (limit(Resource::RLIMIT_NPROC, 1), Gate::default());
        assert!(matches!(Pool::new(), Err(BuildError::Thread(_))));
        (0..6).for_each(|_| pool.execute(gate.job()).unwrap());
        eventually(|| pool.stats().spawn_failures > 2 && gate.arrived() == 1);
        is_degraded(&pool, "threads cannot be started");
        restore();
        eventually(|| gate.arrived() == 6 && pool.stats().degraded.is_empty());
        gate.open();
    });
}

#[test]
fn with_no_descriptors_left() {
    isolated(|| {
        let restore = limit(Resource::RLIMIT_NOFILE, 0);
        let pool = Pool::builder().concurrency(2).build().unwrap();
        regulates(&pool);
        is_degraded(&pool, "no file descriptor is left");
        is_degraded(&pool, "cannot be published");
        restore();
    });
}

#[test]
fn the_sampler_keeps_to_its_share_of_descriptors() {
    isolated(|| {
        let _restore = limit(Resource::RLIMIT_NOFILE, 256);
        let (before, pool, gate) = (tasks::open_fds(), Pool::new().unwrap(), Gate::default());
        (0..300).for_each(|_| pool.execute(gate.job()).unwrap());
        eventually(|| pool.stats().blocked == 300 && tasks::open_fds() == before + 1 + 256 / 16);
        assert!(pool.stats().degraded.is_empty());
        gate.open();
    });
}

#[test]
fn a_file_size_limit_does_not_kill_the_process() {
    isolated(|| {
        let _restore = limit(Resource::RLIMIT_FSIZE, 4096);
        is_degraded(&Pool::new().unwrap(), "cannot be published");
    });
}

fn without_usable_proc(mount: &str) {
    if is_root() {
        isolated_under(&["unshare", "--mount"], || {
            assert!(Command::new("sh").args(["-c", mount]).status().unwrap().success());
            let (pool, overlap) =
                (Pool::builder().concurrency(2).build().unwrap(), Overlap::default());
            regulates(&pool);
            is_degraded(&pool, "/proc is missing");
            eventually(|| {
                pool.stats().degraded.iter().any(|why| why.contains("cannot be counted"))
            });
            is_degraded(&pool, "the use of memory cannot be read");
            eventually(|| {
                pool.scope(|scope| (0..50).for_each(|_| _ = scope.spawn(|| overlap.compute())));
                overlap.take_peak() == 2
            });
        });
    }
}

#[test]
fn with_no_proc() {
    without_usable_proc("mount -t tmpfs none /proc");
}

#[test]
fn with_the_proc_of_an_unrelated_pid_namespace() {
    without_usable_proc("unshare --pid --fork mount -t proc proc /proc");
}

#[test]
fn with_a_proc_that_shows_only_processes() {
    if is_root() {
        isolated_under(&["unshare", "--mount"], || {
            let mount = ["-t", "proc", "-o", "subset=pid", "proc", "/proc"];
            assert!(Command::new("mount").args(mount).status().unwrap().success());
            let pool = Pool::new().unwrap();
            is_degraded(&pool, "no idle time");
            regulates(&pool);

            let script = "i=0; while [ $i -lt 20000 ]; do i=$((i + 1)); done";
            let child = move || _ = Command::new("sh").args(["-c", script]).status().unwrap();
            // Beside a load from outside, more children do get more done.
            eventually(|| {
                let pool = Pool::new().unwrap();
                (0..20 * pool.concurrency()).for_each(|_| pool.execute(child).unwrap());
                pool.wait_idle();
                pool.stats().peak_busy <= 8 * pool.concurrency()
            });
        });
    }
}

#[test]
fn with_the_cpus_renumbered_as_by_lxcfs() {
    let cpus = pwqr_agent::sys::affinity::Affinity::of(nix::unistd::getpid()).unwrap();
    let Cpu(last) = cpus.iter().last().unwrap();
    if is_root() && privileged("a CPU other than the first", last > 0) {
        isolated_under(&["taskset", "-c", &last.to_string(), "unshare", "--mount"], || {
            let stat = tempfile::NamedTempFile::new().unwrap();
            let show = |cpus: &[u32], idle: u32| {
                let line = |cpu| format!("cpu{cpu} 1 1 1 {idle} 0 0 0 0\n");
                std::fs::write(&stat, String::from_iter(cpus.iter().map(line))).unwrap();
            };
            let mut mount = Command::new("mount");
            assert!(
                mount.arg("--bind").arg(stat.path()).arg("/proc/stat").status().unwrap().success()
            );

            show(&[0], 100);
            let mut machine = Machine::default();
            machine.idle_time(true);
            show(&[0], 200);
            eventually(|| machine.idle_time(true) == 1000 * MS);
            assert!(!machine.is_blind());

            show(&[0, last + 1], 300);
            is_degraded(&Pool::new().unwrap(), "no idle time");
        });
    }
}

#[test]
fn jobs_that_wait_for_queued_ones_finish_beside_children_that_fill_the_cpus() {
    isolated(|| {
        let pool = Pool::new().unwrap();
        let hog =
            |_| Running(Command::new("sh").args(["-c", "while :; do :; done"]).spawn().unwrap());
        let _hogs = Vec::from_iter((0..2 * pool.concurrency()).map(hog));
        regulates(&pool);
    });
}

#[test]
fn jobs_start_while_another_process_spends_the_whole_quota() {
    if is_root() {
        isolated(|| {
            let cgroup = Cgroup::enter().unwrap();
            cgroup.limit(Some(0.5));
            let _hog =
                Running(Command::new("sh").args(["-c", "while :; do :; done"]).spawn().unwrap());
            let (pool, ran) = (Pool::new().unwrap(), Count::default());
            let job = |ran: Count| move || (pwqr_tests::load::compute(MS), ran.add()).1;
            (0..300).for_each(|_| pool.execute(job(ran.clone())).unwrap());
            eventually(|| {
                assert!(pool.stats().window >= 1);
                ran.get() == 300
            });
        });
    }
}

#[test]
fn with_the_proc_of_an_outer_pid_namespace() {
    if is_root() {
        isolated_under(&["unshare", "--pid", "--fork"], || {
            let pool = Pool::builder().concurrency(2).build().unwrap();
            regulates(&pool);
            assert_eq!(pool.stats().degraded, [""; 0]);
        });
    }
}

#[test]
fn with_memfd_affinity_and_scheduling_calls_denied() {
    isolated(|| {
        seccomp::deny(&[
            libc::SYS_memfd_create,
            libc::SYS_sched_setaffinity,
            libc::SYS_sched_getaffinity,
            libc::SYS_sched_setscheduler,
            libc::SYS_sched_setattr,
        ]);
        let pool = Pool::builder().concurrency(2).build().unwrap();
        regulates(&pool);
        is_degraded(&pool, "cannot be published");
        assert_eq!(pool.stats().degraded.len(), 1);
    });
}

#[test]
fn under_a_filter_that_kills_for_changes_to_resources_and_privileges() {
    use libc::*;
    isolated(|| {
        // A pinned builder would otherwise have the pool's threads widen their affinity.
        let mut one = nix::sched::CpuSet::new();
        one.set(Cpu::current().0 as usize).unwrap();
        nix::sched::sched_setaffinity(sched::gettid(), &one).unwrap();
        let scheduling = [SYS_sched_setaffinity, SYS_sched_setattr, SYS_sched_setparam];
        let resources = [SYS_sched_setscheduler, SYS_setpriority, SYS_ioprio_set, SYS_mbind];
        let privileges = [SYS_set_mempolicy, SYS_capset, SYS_fchown, SYS_setuid];
        seccomp::kill_for(&[&scheduling[..], &resources, &privileges].concat());
        let pool = Pool::new().unwrap();
        regulates(&pool);
        let timely = pwqr_core::Dispatch::new().deadline(DEADLINE);
        pool.spawn_with(timely, || pwqr_core::preemptible(|| ())).unwrap().join().unwrap();
        Process::open(Pid(std::process::id())).unwrap().pool(None).unwrap();
        assert_eq!(pool.stats().degraded, [""; 0]);
    });
}

#[test]
fn no_file_that_is_kept_open_asks_for_the_right_to_append() {
    isolated(|| {
        let pool = Pool::builder().concurrency(2).build().unwrap();
        regulates(&pool);
        let is_in_proc = |fd: &u32| {
            std::fs::read_link(format!("/proc/self/fd/{fd}")).is_ok_and(|it| it.ends_with("stat"))
        };
        // The kernel writes the flags in octal.
        let flags = |fd| tasks::number(&format!("fdinfo/{fd}"), "flags").to_string();
        let kept =
            (0..200).filter(is_in_proc).map(|fd| i32::from_str_radix(&flags(fd), 8).unwrap());
        assert_eq!(kept.map(|flags| flags & (libc::O_APPEND | libc::O_ACCMODE)).max(), Some(0));
    });
}

#[test]
fn the_page_cannot_be_executed_where_the_kernel_can_promise_that() {
    isolated(|| {
        let is_published = || {
            let _pool = Pool::new().unwrap();
            Process::open(Pid(std::process::id())).is_ok()
        };
        // As under vm.memfd_noexec = 2 in Linux 6.3 to 6.5.
        let knows_seal = memfd_create("", MFdFlags::from_bits_retain(NOEXEC_SEAL)).is_ok();
        in_forked_child(|| {
            seccomp::fail_when(libc::SYS_memfd_create, 1, (NOEXEC_SEAL, 0), Errno::EACCES);
            assert_eq!(is_published(), knows_seal);
        });
        // As in earlier kernels.
        seccomp::fail_when(libc::SYS_memfd_create, 1, (NOEXEC_SEAL, NOEXEC_SEAL), Errno::EINVAL);
        assert!(is_published());
    });
}

#[test]
fn the_affinity_mask_counts_on_a_machine_with_thousands_of_cpus() {
    isolated_under(&["taskset", "-c", &Cpu::current().0.to_string()], || {
        // The kernel's answer to a set of under 4,096 CPUs.
        seccomp::fail_when(libc::SYS_sched_getaffinity, 1, (!511, 0), Errno::EINVAL);
        assert_eq!(Pool::new().unwrap().stats().capacity, 1);
    });
}

#[test]
fn a_quota_is_found_from_inside_a_cgroup_namespace() {
    if is_root() {
        isolated(|| {
            let (app, cgroup) = (pwqr_tests::artifact("test-app"), Cgroup::enter().unwrap());
            cgroup.limit(Some(0.5));
            let mut app = App::spawn(Command::new("unshare").arg("--cgroup").arg(app).arg("pool"));
            assert_eq!(app.ask("concurrency"), "1");
        });
    }
}

#[test]
fn the_target_follows_the_affinity_mask() {
    let cpus = sched::affinity(nix::unistd::getpid()).unwrap();
    if privileged("two CPUs", cpus.len() >= 2) {
        isolated(|| {
            let taskset = |cpus: &[Cpu]| {
                let list = cpus.iter().map(|cpu| cpu.0.to_string()).collect::<Vec<_>>().join(",");
                // It fails if a thread exits while it walks them.
                eventually(|| {
                    Command::new("taskset")
                        .args(["-apc", &list, &std::process::id().to_string()])
                        .output()
                        .unwrap()
                        .status
                        .success()
                });
            };
            taskset(&cpus[..2]);
            let (pool, all) = (
                Pool::new().unwrap(),
                Pool::builder().name("all").fixed_percent(100).build().unwrap(),
            );
            for count in [2, 1, 2] {
                regulates(&pool);
                taskset(&cpus[..count]);
                assert_eq!(pool.concurrency(), count.min(pool.stats().capacity));
                // Nobody asks this one: it notices by itself once it has work.
                eventually(|| {
                    all.execute(|| ()).is_ok() && tasks::named("all-").len() == pool.concurrency()
                });
            }
        });
    }
}

#[test]
fn the_target_follows_a_parent_cgroups_quota() {
    if is_root() {
        isolated(|| {
            let pool = Pool::new().unwrap();
            let (full, cgroup) = (pool.concurrency(), Cgroup::enter().unwrap());
            for (quota, target) in
                [(Some(0.5), 1), (Some(1.5), full.min(2)), (Some(1.0), 1), (None, full)]
            {
                cgroup.limit(quota);
                eventually(|| pool.concurrency() == target);
                regulates(&pool);
            }
        });
    }
}

#[test]
fn a_short_soak() {
    isolated(|| {
        let report = pwqr_tests::soak::run(5000 * MS, 400_000);
        let (early, late) = report.memory_drift();
        assert!(report.edits > 0 && late < early + 16_384, "{early} KiB grew to {late}");
    });
}
