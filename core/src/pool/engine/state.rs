//! The one pool engine: what a pool's submitters and workers share.

use super::jobs::Jobs;
use super::os_threads::OsThreads;
use super::warnings::Warnings;
use crate::builder::{Hooks, PanicHook};
use crate::ledger::Ledger;
use crate::lock::Locking;
use crate::pool::job::{InducedFailures, Timer};
use crate::pool::order::{Lanes, Queue, Shape};
use crate::regulator::{Setup, Workers};
use crate::service::Service;
use crate::settings::Mode;
use crate::{BuildError, Builder, ThreadPriority};
use crossbeam_utils::CachePadded;
use pwqr_agent::capacity::Capacity;
use pwqr_agent::fork::Origin;
use pwqr_agent::sys::sched::Cpu;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// More shards than this would cost readers more than they save workers.
const MAX_SHARDS: usize = 32;

pub(crate) struct Engine {
    service: Service<Workers>,
    jobs: Arc<Jobs>,
    threads: OsThreads,
    hooks: Hooks,
    induced: InducedFailures,
    warnings: Warnings,
    refs: Box<[PoolRef]>,
    mode: Mode,
    spinners: usize,
}

impl Engine {
    /// It has no thread yet.
    pub fn new<T>(builder: &Builder<T>) -> Result<Arc<Self>, BuildError> {
        let (options, mode) = (&builder.pool, builder.mode);
        let (locking, cpus) = (options.priority.locking(), Capacity::current().threads());
        let shape = match mode {
            _ if options.reserve > 0 || locking == Locking::Inheriting => Shape::Locked,
            Mode::Regulated => Shape::Stealing,
            _ => Shape::Ordered,
        };
        let lanes = Lanes::new(locking, options.reserve).map_err(|error| {
            BuildError::Invalid(format!("cannot prepopulate the queue: {error}"))
        })?;
        let shards = cpus.min(MAX_SHARDS);
        let ledger = Arc::new(Ledger::new(shards, locking));
        let queue = Queue::new(shape, lanes, ledger.kinds().clone(), locking);
        let jobs = Arc::new(Jobs::new(ledger.clone(), queue, locking));
        // Between threads of different priorities, the kernel decides.
        let shares_cpus = options.priority == ThreadPriority::Inherit;
        let regulate = |setup: Setup| Workers::new(setup, ledger, jobs.clone(), shares_cpus);
        let service = Service::start(builder, regulate)?;
        // A real-time spinner could keep the submitter that it waits for off the CPU.
        let spinners = if locking == Locking::Plain { cpus / 2 } else { 0 };
        Ok(Arc::new_cyclic(|engine| Self {
            service,
            jobs,
            threads: OsThreads::new(&builder.name, options),
            hooks: options.hooks.clone(),
            induced: InducedFailures::new(options.fail_every),
            warnings: Warnings::default(),
            refs: (0..shards)
                .map(|_| PoolRef::new(engine.clone(), spinners > 0, options.hooks.panic.clone()))
                .collect(),
            mode,
            spinners,
        }))
    }

    pub fn service(&self) -> &Service<Workers> {
        &self.service
    }

    #[inline(always)]
    pub fn workers(&self) -> &Workers {
        &self.service.regulator
    }

    #[inline(always)]
    pub fn jobs(&self) -> &Arc<Jobs> {
        &self.jobs
    }

    #[inline(always)]
    pub fn threads(&self) -> &OsThreads {
        &self.threads
    }

    #[inline(always)]
    pub fn hooks(&self) -> &Hooks {
        &self.hooks
    }

    #[inline(always)]
    pub fn is_dynamic(&self) -> bool {
        self.mode == Mode::Dynamic
    }

    #[inline(always)]
    pub fn is_inherited(&self) -> bool {
        self.service.origin.is_inherited()
    }

    /// How many threads may poll for a moment before they sleep.
    pub fn spinners(&self) -> usize {
        self.spinners
    }

    /// The CPUs that it had at its start, or as many of them as it has shards for.
    pub fn shards(&self) -> usize {
        self.refs.len()
    }

    /// For a new handle.
    #[inline]
    pub fn pool_ref(&self) -> PoolRef {
        self.refs[Cpu::current().0 as usize % self.refs.len()].clone()
    }

    /// Whether a submission that may fail is one of those that are made to.
    pub fn induces_failure(&self) -> bool {
        self.induced.hits()
    }

    #[inline]
    pub fn check_depth(&self, depth: u64) {
        self.warnings.check_depth(&self.service, depth);
    }

    pub fn warn_of_full_queue(&self) {
        self.warnings.queue_is_full(self.service.label(), self.jobs.ledger());
    }

    /// For whoever may have made room in the queue, or has begun to wait for some.
    #[cold]
    pub fn let_in(&self) {
        if !self.is_inherited() && self.jobs.let_in() {
            self.workers().notify();
        }
    }

    /// A pool's first timer has the manager start the timer thread.
    pub fn issue_timer(&self, due: Duration) -> Timer {
        let is_first = !self.jobs.timers().has_issued();
        let timer = self.jobs.timers().issue(due);
        if is_first {
            self.workers().wake_manager();
        }
        timer
    }

    /// For a thread that has stopped taking jobs: tells whoever waits for the last one.
    pub fn ran_dry(&self) {
        self.jobs.waits().ran_dry();
        if self.jobs.is_drained() {
            self.service.close();
        }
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
