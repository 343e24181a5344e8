//! The processes that the tree has open.

use pwqr_agent::lock;
use pwqr_core::control::{ControlError, Pid, Process};
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

/// One process's page. Another process with the same pid gets another serial number, and
/// so does one that changes its owner, since the kernel may still go by the old one.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) struct Incarnation {
    pub pid: Pid,
    pub owner: (u32, u32),
    serial: u64,
}

#[derive(Default)]
pub(crate) struct Processes {
    open: Mutex<HashMap<Pid, (Incarnation, Arc<Process>)>>,
    serials: AtomicU64,
}

impl Processes {
    /// Whichever process has this pid now.
    pub fn find(&self, pid: Pid) -> Result<Incarnation, ControlError> {
        self.live(pid).map_or_else(|| self.adopt(Process::open(pid)?), Ok)
    }

    /// The same, if it is open already.
    pub fn live(&self, pid: Pid) -> Option<Incarnation> {
        let (known, process) = lock(&self.open).get(&pid).cloned()?;
        if process.owner().is_ok_and(|owner| owner == known.owner) {
            return Some(known);
        }
        let mut open = lock(&self.open);
        if open.get(&pid).is_some_and(|(current, _)| *current == known) {
            open.remove(&pid);
        }
        None
    }

    fn adopt(&self, process: Process) -> Result<Incarnation, ControlError> {
        let new = Incarnation {
            pid: process.pid(),
            owner: process.owner()?,
            serial: self.serials.fetch_add(1, Ordering::Relaxed),
        };
        Ok(lock(&self.open).entry(new.pid).or_insert((new, Arc::new(process))).0)
    }

    pub fn get(&self, wanted: Incarnation) -> Option<Arc<Process>> {
        lock(&self.open)
            .get(&wanted.pid)
            .filter(|(known, _)| *known == wanted)
            .map(|(_, process)| process.clone())
    }

    pub fn scan(&self) -> Vec<Incarnation> {
        let opened = pwqr_core::control::scan()
            .into_iter()
            .flatten()
            .filter_map(|(_, process)| process.ok());
        opened
            .filter_map(|process| self.live(process.pid()).or_else(|| self.adopt(process).ok()))
            .collect()
    }

    /// Closes the pages of processes that have gone.
    pub fn sweep(&self) {
        let pids: Vec<_> = lock(&self.open).keys().copied().collect();
        pids.into_iter().for_each(|pid| _ = self.live(pid));
    }
}
