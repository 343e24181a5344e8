//! The one pool engine: what a pool's submitters and workers share.

use super::backlog::Backlog;
use super::os_threads::OsThreads;
use super::warnings::Warnings;
use crate::builder::{Hooks, PanicHook};
use crate::pool::books::{Deadlines, Guest, Lobby, Need};
use crate::pool::job::{Dismissal, InducedFailures};
use crate::regulator::Workers;
use crate::service::Service;
use crate::settings::Mode;
use crossbeam_utils::CachePadded;
use pwqr_agent::fork::Origin;
use pwqr_agent::parker::Parker;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

pub(crate) struct Engine {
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
        // A delayed job joins the counters before it leaves the timers, so the timers are read first.
        let Backlog { counters, timers, .. } = &*self.backlog;
        if counters.is_closed() && timers.is_empty() && counters.is_drained() {
            self.service.close();
        }
    }

    pub fn call_clerk(&self) {
        if !self.clerk.is_wanted() {
            self.clerk.is_wanted.store(true, Relaxed);
            self.workers().wake_manager();
        }
        self.clerk.parker.unpark();
    }

    /// Queues the jobs that are due, and returns when the next is.
    pub fn release_due(&self) -> Option<Duration> {
        let (backlog, mut any) = (&*self.backlog, false);
        let next = backlog.timers.release(clock::now(), |(job, kind, position)| {
            let shard = backlog.counters.shard(Cpu::current());
            let ticket = backlog.counters.accept(Need::Nothing, Some(shard));
            let ticket = ticket.expect("the pool's own jobs are always accepted");
            backlog.push_late(job, kind, position, &ticket);
            any = true;
        });
        if any {
            self.workers().notify();
        }
        next
    }

    /// Ends a job that was taken out of the lobby.
    pub fn turn_away(&self, Guest { job, kind, .. }: Guest, why: Dismissal) {
        self.backlog.failures.rejected.fetch_add(1, Relaxed);
        self.backlog.dismiss_unqueued(job, kind, why);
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

/// How other threads reach the one that sees to waiting jobs. Each flag is set before an unpark and read after a park, which orders them.
#[derive(Default)]
pub(crate) struct Clerk {
    pub parker: Arc<Parker>,
    is_wanted: AtomicBool,
    is_dismissed: AtomicBool,
}

impl Clerk {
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
