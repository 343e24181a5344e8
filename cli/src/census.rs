//! Reading many processes, so that one that fails or hangs hides no other.

use crate::args::Selection;
use crate::failure::Failure;
use pwqr_core::control::{self, ControlError, Pid, PoolStatus, Process};
use std::sync::Mutex;

/// How many processes are asked at once.
const READERS: usize = 16;

/// A pool and its process.
pub struct Found {
    pub pid: Pid,
    pub command: String,
    pub pool: PoolStatus,
}

impl Found {
    pub fn to_json(&self) -> serde_json::Value {
        let mut json = self.pool.to_json(self.pid);
        json["command"] = self.command.clone().into();
        json
    }
}

#[derive(Default)]
pub struct Census {
    pub pools: Vec<Found>,
    pub failures: Vec<(Pid, ControlError)>,
}

fn read(process: &Process) -> Result<Vec<Found>, ControlError> {
    let (pid, command) = (process.pid(), process.command()?);
    Ok(process
        .pools()?
        .into_iter()
        .map(|pool| Found { pid, command: command.clone(), pool })
        .collect())
}

/// The command of a process that may be unreadable otherwise.
pub fn command(pid: Pid) -> Option<String> {
    let name = std::fs::read(format!("/proc/{pid}/comm")).ok()?;
    Some(String::from_utf8_lossy(name.strip_suffix(b"\n")?).into())
}

impl Census {
    /// Fails only if the selection names a process and that cannot be read.
    pub fn take(selection: &Selection) -> Result<Self, Failure> {
        let mut census = Self::with_failures(selection)?;
        census.check(selection).map(|()| census)
    }

    /// Takes out the failure of a process that the selection names.
    pub fn check(&mut self, selection: &Selection) -> Result<(), Failure> {
        selection
            .pid
            .and_then(|_| self.failures.pop())
            .map_or(Ok(()), |(_, error)| Err(error.into()))
    }

    /// Counts even a named process among the failures.
    pub fn with_failures(selection: &Selection) -> std::io::Result<Self> {
        let of = |pid| {
            let process = Process::open(pid)?;
            selection.pool.as_deref().map(|name| process.pool(Some(name))).transpose()?;
            read(&process)
        };
        let mut census = match selection.pid.map(|pid| (pid, of(pid))) {
            Some((_, Ok(pools))) => Self { pools, failures: Vec::new() },
            Some((pid, Err(error))) => Self { pools: Vec::new(), failures: vec![(pid, error)] },
            None => Self::of_everything()?,
        };
        census
            .pools
            .retain(|found| selection.pool.as_ref().is_none_or(|name| *name == found.pool.name));
        Ok(census)
    }

    fn of_everything() -> std::io::Result<Self> {
        let (processes, census) = (Mutex::new(control::scan()?), Mutex::new(Self::default()));
        let next = || pwqr_agent::lock(&processes).next();
        let work = || {
            while let Some((pid, process)) = next() {
                match process.and_then(|process| read(&process)) {
                    Ok(pools) => pwqr_agent::lock(&census).pools.extend(pools),
                    Err(ControlError::NoProcess(_) | ControlError::NoPool(_)) => {}
                    Err(error) => pwqr_agent::lock(&census).failures.push((pid, error)),
                }
            }
        };
        std::thread::scope(|scope| {
            (1..READERS).for_each(|_| _ = std::thread::Builder::new().spawn_scoped(scope, work));
            work();
        });
        let mut census = std::mem::take(&mut *pwqr_agent::lock(&census));
        census.pools.sort_by_key(|found| (found.pid, found.pool.id));
        census.failures.sort_by_key(|(pid, _)| *pid);
        Ok(census)
    }

    /// An object for each pool, and one with `pid` and `error` for each failure.
    pub fn to_json(&self) -> serde_json::Value {
        let failures = self
            .failures
            .iter()
            .map(|(pid, error)| serde_json::json!({ "pid": pid.0, "error": error.to_string() }));
        self.pools.iter().map(Found::to_json).chain(failures).collect()
    }
}
