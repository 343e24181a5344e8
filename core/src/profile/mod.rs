//! What jobs are called, and what the jobs of each name have cost.

mod meter;
mod names;

pub(crate) use meter::Meter;
pub(crate) use names::{JobName, NameId};

use meter::{Counts, Tally, Totals};
use names::{NAMES, Names};
use pwqr_agent::lock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// One pool's.
pub(crate) struct Profile {
    pub names: Names,
    totals: Box<[Totals]>,
    is_timing: AtomicBool,
    workers: Mutex<WorkerCounts>,
}

/// A new worker goes on with the counts of one that has retired.
#[derive(Default)]
struct WorkerCounts {
    all: Vec<Arc<Counts>>,
    spare: Vec<Tally>,
}

/// The jobs of one name.
pub(crate) struct Usage {
    pub name: NameId,
    pub started: u64,
    /// The times of those that have ended.
    pub cpu: Duration,
    pub blocked: Duration,
}

impl Profile {
    pub fn new() -> Self {
        Self {
            names: Names::new(),
            totals: (0..NAMES).map(|_| Totals::default()).collect(),
            is_timing: AtomicBool::new(false),
            workers: Mutex::default(),
        }
    }

    pub fn set_timing(&self, on: bool) {
        self.is_timing.store(on, Relaxed);
    }

    /// Each name of which a job has started.
    pub fn usage(&self) -> Vec<Usage> {
        let workers = lock(&self.workers).all.clone();
        let usage = |name: NameId| {
            let started = workers.iter().map(|counts| counts.get(name)).sum();
            let (cpu, blocked) = self.totals[name.index()].read();
            Usage { name, started, cpu, blocked }
        };
        self.names.ids().map(usage).filter(|usage| usage.started > 0).collect()
    }
}
