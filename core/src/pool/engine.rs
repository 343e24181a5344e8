//! The one pool engine: what a pool's submitters and workers share.

use super::backlog::Backlog;
use super::clerk::Clerk;
use super::deadline::Deadlines;
use super::dispatch::InducedFailures;
use super::join::PoolRef;
use super::lobby::Lobby;
use super::os_threads::OsThreads;
use super::warnings::Warnings;
use crate::builder::Hooks;
use crate::regulator::Workers;
use crate::service::Service;
use crate::settings::Mode;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;

pub(super) struct Engine {
    pub service: Service<Workers>,
    pub backlog: Arc<Backlog>,
    pub deadlines: Arc<Deadlines>,
    pub lobby: Lobby,
    pub clerk: Clerk,
    pub threads: OsThreads,
    pub induced: InducedFailures,
    pub hooks: Hooks,
    pub warnings: Warnings,
    pub refs: Box<[PoolRef]>,
    pub mode: Mode,
    /// How many threads may poll for a moment before they sleep.
    pub spinners: usize,
}

impl Engine {
    #[inline]
    pub fn workers(&self) -> &Workers {
        &self.service.regulator
    }

    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.service.origin.is_inherited()
    }

    /// For a new handle.
    #[inline]
    pub fn pool_ref(&self) -> PoolRef {
        self.refs[Cpu::current().0 as usize % self.refs.len()].clone()
    }

    /// For a thread that has stopped taking jobs: tells whoever waits for the last one.
    pub fn ran_dry(&self) {
        self.backlog.counters.ran_dry();
        if self.backlog.counters.is_drained() {
            self.service.close();
        }
    }
}
