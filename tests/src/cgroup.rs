//! A scratch cgroup with the CPU or the memory controller, in v1 or v2.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// Two nested cgroups. The process sits in the inner one and the quota is on the outer one.
pub struct Cgroup {
    home: PathBuf,
    outer: PathBuf,
    inner: PathBuf,
    /// Where v1 counts CPU time in a hierarchy of its own, the same cgroups there.
    accounts: Option<Box<Self>>,
}

fn delegates(dir: &Path, controller: &str) -> bool {
    fs::read_to_string(dir.join("cgroup.subtree_control"))
        .is_ok_and(|on| on.split_whitespace().any(|name| name == controller))
}

impl Cgroup {
    /// Moves this process into new cgroups below its own, until the value is dropped.
    pub fn enter() -> io::Result<Self> {
        let levels = pwqr_agent::cgroup::levels(
            &fs::read("/proc/self/cgroup")?,
            &fs::read("/proc/self/mountinfo")?,
        );
        let dirs = Vec::from_iter(levels.iter().map(|level| level.dir.clone()));
        let parent =
            dirs.iter().find(|dir| dir.join("cpu.cfs_quota_us").exists() || delegates(dir, "cpu"));
        let parent = parent.ok_or_else(|| io::Error::other("no cgroup has the CPU controller"))?;
        let home = dirs.iter().find(|dir| dir.starts_with(parent)).unwrap_or(parent).clone();
        let counting = |dir: &Path| {
            let usage = levels.iter().find(|level| level.dir == dir)?.usage.as_ref()?;
            usage.parent().filter(|counts| *counts != dir).map(Path::to_owned)
        };
        let accounts = counting(parent).zip(counting(&home));
        let accounts =
            accounts.map(|(parent, home)| Self::below(&parent, home, None)).transpose()?;
        Self::below(parent, home, accounts.map(Box::new))
    }

    /// The same with a limit on memory, and no swap.
    pub fn enter_with_memory(bytes: u64) -> io::Result<Self> {
        let (cgroup, mounts) = (fs::read("/proc/self/cgroup")?, fs::read("/proc/self/mountinfo")?);
        let dirs = pwqr_agent::cgroup::directories("memory", &cgroup, &mounts);
        let is_fit =
            |dir: &&PathBuf| dir.join("memory.limit_in_bytes").exists() || delegates(dir, "memory");
        let parent = dirs.iter().find(is_fit);
        let parent =
            parent.ok_or_else(|| io::Error::other("no cgroup has the memory controller"))?;
        let home = dirs.iter().find(|dir| dir.starts_with(parent)).unwrap_or(parent).clone();
        let cgroup = Self::below(parent, home, None)?;
        let write = |file, value: u64| fs::write(cgroup.outer.join(file), value.to_string());
        let _ = write("memory.swappiness", 0).or_else(|_| write("memory.swap.max", 0));
        write("memory.limit_in_bytes", bytes).or_else(|_| write("memory.max", bytes))?;
        Ok(cgroup)
    }

    fn below(parent: &Path, home: PathBuf, accounts: Option<Box<Self>>) -> io::Result<Self> {
        let outer = parent.join(format!("pwqr-test-{}", std::process::id()));
        let cgroup = Self { home, inner: outer.join("inner"), outer, accounts };
        fs::create_dir_all(&cgroup.inner)?;
        fs::write(cgroup.inner.join("cgroup.procs"), std::process::id().to_string())?;
        Ok(cgroup)
    }

    pub fn limit(&self, cpus: Option<f64>) {
        let quota = cpus.map(|cpus| ((cpus * 100_000.0) as u64).to_string());
        match self.outer.join("cpu.max") {
            file if file.exists() => fs::write(file, quota.unwrap_or("max".into())),
            _ => fs::write(self.outer.join("cpu.cfs_quota_us"), quota.unwrap_or("-1".into())),
        }
        .unwrap();
    }

    /// The share of the quota's periods in which the kernel stopped the process.
    pub fn throttled(&self) -> f64 {
        let stat = fs::read_to_string(self.outer.join("cpu.stat")).unwrap();
        let count = |key: &str| -> f64 {
            stat.lines().find_map(|line| line.strip_prefix(key)?.trim().parse().ok()).unwrap()
        };
        count("nr_throttled") / count("nr_periods")
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        self.accounts.take();
        let _ = fs::write(self.home.join("cgroup.procs"), std::process::id().to_string());
        let _ = (fs::remove_dir(&self.inner), fs::remove_dir(&self.outer));
    }
}
