//! How many threads this process can usefully run at once.

use crate::cgroup::{self, Quota};
use crate::sys::fork::PerProcess;
use crate::sys::{clock, sched};
use nix::unistd::getpid;
use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// How long a reading of the quota is used.
pub const MAX_AGE: Duration = Duration::from_millis(250);

/// The limits on this process's CPU use.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Capacity {
    /// Online CPUs in the process's affinity mask, which is its main thread's.
    pub cpus: usize,
    /// The tightest cgroup quota.
    pub quota: Option<Quota>,
}

#[derive(Default)]
struct Cache {
    /// `/proc/self/cgroup` as it was when `dirs` was worked out.
    membership: Vec<u8>,
    dirs: Vec<PathBuf>,
    quota: Option<Quota>,
    expires: Duration,
}

impl Cache {
    fn quota(&mut self) -> Option<Quota> {
        let now = clock::now();
        // Out of fds, the last reading is a better guess than "no limit".
        if now >= self.expires
            && let Ok(membership) = fs::read("/proc/self/cgroup")
        {
            if membership != self.membership
                && let Ok(mounts) = fs::read("/proc/self/mountinfo")
            {
                self.dirs = cgroup::directories(&membership, &mounts);
                self.membership = membership;
            }
            (self.quota, self.expires) = (Quota::tightest(&self.dirs), now + MAX_AGE);
        }
        self.quota
    }
}

/// Once there is a reading this never waits, so that a preempted reader cannot hold up the agent.
fn quota() -> Option<Quota> {
    const UNLIMITED: u64 = u64::MAX;
    static CACHE: PerProcess<Mutex<Cache>> = PerProcess::new();
    /// The latest reading, or 0 before the first.
    static LATEST: AtomicU64 = AtomicU64::new(0);
    let first = LATEST.load(Relaxed) == 0;
    if let Some(mut cache) =
        if first { Some(crate::lock(CACHE.get())) } else { CACHE.get().try_lock().ok() }
    {
        LATEST.store(cache.quota().map_or(UNLIMITED, |quota| quota.0.max(1)), Relaxed);
    }
    Some(LATEST.load(Relaxed)).filter(|&share| share != UNLIMITED).map(Quota)
}

impl Capacity {
    /// The limits now, with a quota at most [`MAX_AGE`] old.
    pub fn current() -> Self {
        let cpus = sched::affinity_count(getpid()).unwrap_or_else(|_| sched::online_cpus());
        Self { cpus: cpus.max(1), quota: quota() }
    }

    /// The automatic concurrency.
    pub fn threads(self) -> usize {
        self.quota.map_or(self.cpus, |quota| quota.threads().min(self.cpus))
    }
}
