//! What the kernel tells anybody about another process's use of the CPUs.

use nix::sched::{CpuSet, sched_setaffinity};
use pwqr_agent::cgroup::{self, Quota};
use pwqr_agent::machine::Ticks;
use pwqr_agent::status;
use pwqr_agent::sys::affinity::Affinity;
use pwqr_core::control::{Pid, ThreadStatus};
use serde_json::json;
use std::collections::HashMap;
use std::fs;
use std::iter::Sum;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Parts of one CPU, over some time.
#[derive(Clone, Copy, Default)]
pub struct Share {
    pub running: f64,
    /// Runnable, but waiting for a CPU.
    pub waiting: f64,
}

impl Sum for Share {
    fn sum<I: Iterator<Item = Self>>(shares: I) -> Self {
        shares.fold(Self::default(), |sum, share| Self {
            running: sum.running + share.running,
            waiting: sum.waiting + share.waiting,
        })
    }
}

/// A thread, as the application and the kernel see it.
pub struct Worker {
    pub status: ThreadStatus,
    /// As the caller's pid namespace numbers it, unless it has exited.
    pub tid: Option<u32>,
    /// `None` where the kernel keeps no such statistics.
    pub share: Option<Share>,
}

impl Worker {
    pub fn to_json(&self) -> serde_json::Value {
        let mut json = json!(self.status);
        json["host-tid"] = json!(self.tid);
        json["cpu-share"] = json!(self.share.map(|share| share.running));
        json["run-queue-share"] = json!(self.share.map(|share| share.waiting));
        json
    }

    /// How long ago it last ran. The kernel notes that by a clock of the CPU's own, which only a
    /// thread on the same CPU can read.
    pub fn asleep_for(&self) -> Option<Duration> {
        let last_ran = |dir: &str| {
            let text = fs::read(format!("{dir}/sched")).ok()?;
            let text = String::from_utf8_lossy(&text);
            let line = text.lines().rfind(|line| line.starts_with("se.exec_start"))?;
            line.rsplit(' ').next()?.parse::<f64>().ok()
        };
        let mut cpu = CpuSet::new();
        cpu.set(self.status.cpu as usize).ok()?;
        let read_clock = move || {
            sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpu).ok()?;
            last_ran("/proc/thread-self")
        };
        let now = std::thread::Builder::new().spawn(read_clock).ok()?.join().ok()??;
        let millis = now - last_ran(&format!("/proc/{}", self.tid?))?;
        Duration::try_from_secs_f64(millis / 1e3).ok()
    }
}

struct Task {
    tid: u32,
    /// Nanoseconds on a CPU, and waiting for one.
    times: Option<[u64; 2]>,
}

/// A process's threads at one moment, by the ids that the process itself knows.
pub struct Tasks {
    at: Instant,
    tasks: HashMap<u32, Task>,
}

impl Tasks {
    pub fn read(pid: Pid) -> Self {
        let task = |(dir, own_id): (PathBuf, u32)| {
            let times = fs::read_to_string(dir.join("schedstat")).ok().and_then(|line| {
                Vec::from_iter(line.split(' ').flat_map(str::parse)).first_chunk().copied()
            });
            Some((own_id, Task { tid: dir.file_name()?.to_str()?.parse().ok()?, times }))
        };
        let tasks = status::tasks(format!("/proc/{pid}")).filter_map(task).collect();
        Self { at: Instant::now(), tasks }
    }

    fn share(&self, earlier: &Self, own_id: u32) -> Option<Share> {
        let before = earlier.tasks.get(&own_id).and_then(|task| task.times).unwrap_or_default();
        let now = self.tasks.get(&own_id)?.times?;
        let elapsed = (self.at - earlier.at).as_nanos() as f64;
        // The kernel counts a wait only once it is over, so one may have begun before.
        let [running, waiting] =
            [0, 1].map(|it| (now[it].saturating_sub(before[it]) as f64 / elapsed).min(1.0));
        Some(Share { running, waiting })
    }

    /// The whole process's share since `earlier`.
    pub fn total(&self, earlier: &Self) -> Share {
        self.tasks.keys().filter_map(|&id| self.share(earlier, id)).sum()
    }

    pub fn workers(&self, earlier: &Self, threads: Vec<ThreadStatus>) -> Vec<Worker> {
        let worker = |status: ThreadStatus| Worker {
            tid: self.tasks.get(&status.tid).map(|task| task.tid),
            share: self.share(earlier, status.tid),
            status,
        };
        threads.into_iter().map(worker).collect()
    }
}

/// The CPUs that a process may use, and its cgroups' limits, at one moment.
pub struct Surroundings {
    pub cpus: usize,
    pub quota: Option<Quota>,
    /// Clock ticks in which those CPUs ran anything, and all of theirs.
    busy: [u64; 2],
    /// For each cgroup, the quota's periods in which it was stopped, and all of them.
    throttled: Vec<[u64; 2]>,
}

fn ratio(now: [u64; 2], before: [u64; 2]) -> f64 {
    now[0].saturating_sub(before[0]) as f64 / now[1].saturating_sub(before[1]).max(1) as f64
}

impl Surroundings {
    pub fn read(pid: Pid) -> Self {
        let allowed = Affinity::of(nix::unistd::Pid::from_raw(pid.0 as i32));
        let allowed = Vec::from_iter(allowed.iter().flat_map(Affinity::iter));
        let file = |path: &str| fs::read(path).unwrap_or_default();
        let ticks = Ticks::of(allowed.iter().copied(), &file("/proc/stat"));

        let dirs = cgroup::directories(
            "cpu",
            &file(&format!("/proc/{pid}/cgroup")),
            &file("/proc/self/mountinfo"),
        );
        let periods = |dir: &std::path::PathBuf| {
            let stat = fs::read_to_string(dir.join("cpu.stat")).unwrap_or_default();
            let count = |name| stat.lines().find_map(|line| line.strip_prefix(name)?.parse().ok());
            ["nr_throttled ", "nr_periods "].map(|name| count(name).unwrap_or(0))
        };
        Self {
            cpus: allowed.len(),
            quota: Quota::tightest(&dirs),
            busy: [ticks.iter().map(|it| it.busy).sum(), ticks.iter().map(|it| it.all).sum()],
            throttled: dirs.iter().map(periods).collect(),
        }
    }

    /// How many of the CPUs were busy since `earlier`, with any process.
    pub fn busy_cpus(&self, earlier: &Self) -> f64 {
        ratio(self.busy, earlier.busy) * self.cpus as f64
    }

    /// The share of a quota's periods in which the kernel stopped the process.
    pub fn throttled(&self, earlier: &Self) -> f64 {
        let each = self.throttled.iter().zip(&earlier.throttled);
        each.map(|(&now, &before)| ratio(now, before)).fold(0.0, f64::max)
    }
}
