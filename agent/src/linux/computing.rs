//! How much computing the process and its descendants do, on which jobs that look blocked may be waiting.

use crate::policy::Computing;
use crate::stat::{RunState, Stat};
use crate::sys::clock;
use nix::errno::Errno;
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The kernel brings a running thread's CPU time up to date only on a timer tick, so a reading spans two.
const SPAN: Duration = Duration::from_millis(8);
/// Finding the descendants takes longer the more processes there are. It may take this part of the time.
const COST_DIVISOR: u32 = 50;

/// Looks no more often than it can afford to.
#[derive(Debug, Default)]
pub struct Lookout {
    latest: Computing,
    /// When the process's CPU clock was last read, and what it said.
    clock: Option<(Duration, Duration)>,
    count_due: Duration,
    /// The inodes of processes that are no descendants. Unlike a pid, one is not soon used again.
    strangers: HashSet<u64>,
}

impl Lookout {
    /// The latest figures, which are kept up only while `wanted` is true without a break.
    pub fn look(&mut self, wanted: bool) -> Computing {
        let now = clock::now();
        if !wanted {
            (self.latest, self.clock) = Default::default();
        } else if self.clock.is_none_or(|(read, _)| now >= read + SPAN) {
            let used = clock::process_cpu_time();
            if let Some((read, before)) = self.clock.replace((now, used)) {
                self.latest.cpus = Some(used.saturating_sub(before).div_duration_f64(now - read));
                if now >= self.count_due {
                    self.latest.in_children = if has_children() { self.count() } else { 0 };
                    self.count_due = now + (clock::now() - now) * COST_DIVISOR;
                }
            }
        }
        self.latest
    }

    /// The descendants' runnable threads. Not every kernel has `/proc/PID/task/TID/children`.
    ///
    /// Every pid here comes from `/proc`, so it does not matter whose namespace that shows.
    fn count(&mut self) -> usize {
        let Some(me) = fs::read_link("/proc/self").ok().and_then(|it| pid_of(&it)) else {
            return 0;
        };
        let known = std::mem::take(&mut self.strangers);
        let mut by_parent = HashMap::<u32, Vec<_>>::new();
        for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
            if known.contains(&entry.ino()) {
                self.strangers.insert(entry.ino());
            } else if let Some(pid) = pid_of(&entry.path())
                && let Some(parent) = read_stat(entry.path(), |stat| stat.parent)
            {
                by_parent.entry(parent).or_default().push((pid, entry.ino()));
            }
        }
        let (mut family, mut runnable) = (vec![me], 0);
        while let Some(parent) = family.pop() {
            for (child, _) in by_parent.remove(&parent).unwrap_or_default() {
                family.push(child);
                runnable += runnable_threads(child);
            }
        }
        self.strangers.extend(by_parent.into_values().flatten().map(|(_, inode)| inode));
        runnable
    }
}

/// Asking reaps none. Where the call is denied, there may be some.
fn has_children() -> bool {
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    waitid(Id::All, peek) != Err(Errno::ECHILD)
}

fn pid_of(dir: &Path) -> Option<u32> {
    dir.file_name()?.to_str()?.parse().ok()
}

fn read_stat<T>(dir: PathBuf, field: fn(Stat) -> T) -> Option<T> {
    Stat::parse(&fs::read(dir.join("stat")).ok()?).map(field)
}

fn runnable_threads(pid: u32) -> usize {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let states = threads.filter_map(|thread| read_stat(thread.path(), |stat| stat.state));
    states.filter(|&state| state == RunState::Runnable).count()
}
