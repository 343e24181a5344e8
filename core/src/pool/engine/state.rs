//! The one pool engine: what a pool's submitters and workers share.

use super::jobs::Jobs;
use super::os_threads::OsThreads;
use super::warnings::Warnings;
use crate::builder::{Hooks, PanicHook};
use crate::pool::accounting::Added;
use crate::pool::job::InducedFailures;
use crate::regulator::Workers;
use crate::service::Service;
use crate::settings::Mode;
use crossbeam_utils::CachePadded;
use pwqr_agent::fork::Origin;
use pwqr_agent::parker::Parker;
use pwqr_agent::sys::sched::Cpu;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

pub(crate) struct Engine {
    pub service: Service<Workers>,
    pub jobs: Arc<Jobs>,
    pub timer: TimerThread,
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
        self.jobs.counters.ran_dry();
        // A delayed job joins the counters before it leaves the timers, so the timers are read first.
        let Jobs { counters, timers, .. } = &*self.jobs;
        if counters.is_closed() && !timers.has_delayed() && counters.is_drained() {
            self.service.close();
        }
    }

    pub fn timer_added(&self, added: Added) {
        if added == Added::Earliest {
            self.wake_timer();
        }
    }

    pub fn wake_timer(&self) {
        if !self.timer.is_wanted() {
            self.timer.is_wanted.store(true, Relaxed);
            self.workers().wake_manager();
        }
        self.timer.parker.unpark();
    }
}

/// A handle's way back to its pool, which it does not keep alive. A pool has one for each CPU, so
/// that spawners do not share a reference count.
#[derive(Clone)]
pub(crate) struct PoolRef(pub Arc<CachePadded<Link>>);

pub(crate) struct Link {
    pub engine: Weak<Engine>,
    origin: Origin,
    pub may_spin: bool,
    pub on_panic: PanicHook,
}

impl PoolRef {
    pub fn new(engine: Weak<Engine>, may_spin: bool, on_panic: PanicHook) -> Self {
        Self(Arc::new(Link { engine, origin: Origin::current(), may_spin, on_panic }.into()))
    }

    pub fn is_inherited(&self) -> bool {
        self.0.origin.is_inherited()
    }
}

/// How other threads reach it. Each flag is set before an unpark and read after a park, which orders them.
#[derive(Default)]
pub(crate) struct TimerThread {
    parker: Arc<Parker>,
    is_wanted: AtomicBool,
    is_dismissed: AtomicBool,
}

impl TimerThread {
    pub fn parker(&self) -> &Arc<Parker> {
        &self.parker
    }

    pub fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed)
    }

    pub fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Relaxed)
    }

    pub fn dismiss(&self) {
        self.is_dismissed.store(true, Relaxed);
        self.parker.unpark();
    }
}
