//! This process as the kernel sees it.

use pwqr_agent::stat::{RunState, Stat};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Tid;
use std::fs;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Task {
    pub tid: Tid,
    pub name: String,
    pub runnable: bool,
}

pub fn all() -> Vec<Task> {
    let read = |entry: fs::DirEntry| {
        let line = fs::read(entry.path().join("stat")).ok()?;
        let stat = Stat::parse(&line).filter(|stat| stat.state != RunState::Dead)?;
        let tid = Tid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        Some(Task {
            tid,
            name: String::from_utf8_lossy(stat.name).into(),
            runnable: stat.state == RunState::Runnable,
        })
    };
    fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(read).collect()
}

pub fn named(prefix: &str) -> Vec<Task> {
    all().into_iter().filter(|task| task.name.starts_with(prefix)).collect()
}

pub fn cpu_time(prefix: &str) -> Duration {
    named(prefix).iter().filter_map(|task| clock::cpu_time(task.tid)).sum()
}

/// The first number of a line in `/proc/self/<file>`, such as `VmRSS` in `status`.
pub fn number(file: &str, key: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/self/{file}")).unwrap_or_default();
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(':')?.split_whitespace().next());
    value.map_or(0, |value| value.parse().unwrap())
}

/// How often threads other than the caller have gone to sleep.
pub fn sleeps_of_others() -> u64 {
    let others = all().into_iter().filter(|task| task.tid != nix::unistd::gettid());
    others.map(|task| number(&format!("task/{}/status", task.tid), "voluntary_ctxt_switches")).sum()
}

pub fn open_fds() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

/// A number in a thread's `stat`, counted as in proc_pid_stat(5), or the highest once it has exited.
pub fn stat_field(task: &Task, field: usize) -> i32 {
    let stat = fs::read_to_string(format!("/proc/self/task/{}/stat", task.tid)).unwrap_or_default();
    let value = stat.rsplit(')').next().and_then(|rest| rest.split(' ').nth(field - 2));
    value.map_or(i32::MAX, |value| value.parse().unwrap())
}
