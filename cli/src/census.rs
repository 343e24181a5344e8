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

impl Census {
    /// Fails only if the selection names a process and that cannot be read.
    pub fn take(selection: &Selection) -> Result<Self, Failure> {
        let mut census = match selection.pid {
            Some(pid) => {
                let process = Process::open(pid)?;
                selection.pool.as_deref().map(|name| process.pool(Some(name))).transpose()?;
                Self { pools: read(&process)?, failures: Vec::new() }
            }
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
