//! The one pool engine: what a pool's submitters and workers share.

use super::backlog::Backlog;
use super::dispatch::InducedFailures;
use super::os_threads::OsThreads;
use crate::regulator::Workers;
use crate::service::Service;
use crate::settings::Mode;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(super) struct Engine {
    pub service: Service<Workers>,
    pub backlog: Arc<Backlog>,
    pub threads: OsThreads,
    pub induced: InducedFailures,
    /// When overload may next be logged: on the monotonic clock, in milliseconds.
    pub next_warning: AtomicU64,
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

    /// For a thread that has stopped taking jobs: tells whoever waits for the last one.
    pub fn ran_dry(&self) {
        self.backlog.counters.ran_dry();
        if self.backlog.counters.is_drained() {
            self.service.close();
        }
    }
}
