//! A scratch cgroup with the CPU controller, in v1 or v2.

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

impl Cgroup {
    /// Moves this process into new cgroups below its own, until the value is dropped.
    pub fn enter() -> io::Result<Self> {
        let levels = pwqr_agent::cgroup::levels(
            &fs::read("/proc/self/cgroup")?,
            &fs::read("/proc/self/mountinfo")?,
        );
        let dirs = Vec::from_iter(levels.iter().map(|level| level.dir.clone()));
        let delegates = |dir: &Path| {
            fs::read_to_string(dir.join("cgroup.subtree_control"))
                .is_ok_and(|on| on.split_whitespace().any(|name| name == "cpu"))
        };
        let parent =
            dirs.iter().find(|dir| dir.join("cpu.cfs_quota_us").exists() || delegates(dir));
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
