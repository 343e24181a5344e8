//! Reading what `top` shows of the selected pool alone.

use crate::others::{Group, groups};
use crate::scheduler::{Tasks, Worker};
use pwqr_core::control::{Pid, PoolId, Process};

pub type PoolKey = (Pid, PoolId);

pub struct Threads {
    pub pool: PoolKey,
    pub workers: Vec<Worker>,
    pub others: Vec<Group>,
    /// What holds the pool, or why that cannot be said.
    pub why: String,
}

/// Keeps the last reading, to tell shares of a CPU by.
#[derive(Default)]
pub struct ThreadReader(Option<(PoolKey, Tasks)>);

impl ThreadReader {
    pub fn read(&mut self, pool: Option<PoolKey>) -> Option<Threads> {
        let (earlier, pool @ (pid, id)) = (self.0.take(), pool?);
        let process = Process::open(pid).ok()?;
        let (own, rest) = (process.threads(id).ok()?, process.other_threads().ok()?);
        let (_, tasks) = self.0.insert((pool, Tasks::read(pid)));
        let (_, earlier) = earlier.filter(|(of, _)| *of == pool)?;
        let others = groups(tasks.workers(&earlier, rest));
        let why = process
            .why_among(id, &own)
            .map_or_else(|error| error.to_string(), |why| why.to_string());
        Some(Threads { pool, workers: tasks.workers(&earlier, own), others, why })
    }
}
