//! A pool's workers: the calls of its submitters and of its job loop.

#[cfg(all(test, pwqr_loom))]
mod models;
mod searchers;
mod supply;

pub(crate) use supply::JobSource;

use super::config::Phase;
use super::current::Current;
use super::inspect::Inspect;
use super::monitor::{Locked, Monitor, Parts, Setup};
use super::role::Role;
use super::steering::Sharing;
use super::supervisor::{Supervised, Supervisor};
use super::threads::{State, Thread};
use crate::ledger::Ledger;
use crate::settings::{Key, Source, Value};
use pwqr_agent::awaiters::{Awaiters, Lookout};
use pwqr_agent::sys::Errno;
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Alert, Subject};
use searchers::Searchers;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;
use supply::Supply;

/// Proof that a worker is counted as a searcher. It ends in [`Workers::found_work`] or
/// [`Workers::rest`].
#[must_use]
pub(crate) struct Searching(());

/// A worker that was told to exit counts against `max-threads` until it drops this.
pub(crate) struct Departure(Weak<Monitor<Supply>>);

impl Drop for Departure {
    fn drop(&mut self) {
        if let Some(monitor) = self.0.upgrade().filter(|it| !it.origin.is_inherited()) {
            monitor.lock().role.leaving -= 1;
        }
    }
}

pub(crate) struct Workers {
    monitor: Arc<Monitor<Supply>>,
    searchers: Arc<Searchers>,
    jobs: Arc<dyn JobSource>,
    shares_cpus: bool,
    pub awaiters: Arc<Awaiters>,
}

impl Workers {
    /// `shares_cpus` says that the threads have the same priority as other pools' do.
    pub fn new(
        setup: Setup,
        ledger: Arc<Ledger>,
        jobs: Arc<dyn JobSource>,
        shares_cpus: bool,
    ) -> Self {
        let searchers = Arc::<Searchers>::default();
        let setup = Setup { kinds: Some(ledger.kinds().clone()), ..setup };
        let supply = Supply::new(&setup, searchers.clone(), ledger, jobs.clone());
        let monitor = Arc::new(Monitor::new(setup, supply));
        let awaiters = Arc::new(Awaiters::new(monitor.agent.clone()));
        Self { monitor, searchers, jobs, shares_cpus, awaiters }
    }

    /// Starts every thread that is needed now.
    pub fn start_threads(&self, spawn: impl Fn(Arc<Thread>) -> io::Result<()>) -> io::Result<()> {
        let mut parts = self.monitor.lock();
        loop {
            let Parts { config, threads, role: supply, .. } = &mut *parts;
            let Some(thread) = supply.add_worker(config, threads) else { return Ok(()) };
            let spawned;
            (parts, spawned) = parts.unlocked(|| spawn(thread.clone()));
            let Parts { threads, role: supply, .. } = &mut *parts;
            supply.spawned(threads, &thread, spawned.as_ref().err());
            spawned?;
        }
    }

    /// For the one thread that calls that: sleeps until more may be needed. Returns false once the
    /// pool has closed.
    pub fn await_demand(&self, timeout: Option<Duration>) -> bool {
        self.monitor.manager.park(timeout);
        self.monitor.read(|parts| !parts.config.is_closed())
    }

    /// Ends that sleep.
    pub fn wake_manager(&self) {
        self.monitor.manager.unpark();
    }

    /// Sees to it that a job that was just queued gets a worker.
    #[inline]
    pub fn notify(&self) {
        if !self.searchers.is_attended() {
            self.settle();
        }
    }

    #[cold]
    fn settle(&self) {
        drop(self.monitor.lock());
    }

    /// Runs the application's start hook, during which other threads see to the jobs.
    pub fn prepare(&self, thread: &Thread, hook: impl FnOnce()) {
        let mut parts = self.monitor.lock();
        if parts.threads.state(thread.slot) == State::Running {
            self.searchers.end(); // Settling looks at the queue.
        }
        parts.threads.set(thread.slot, State::Starting);
        drop(parts);
        hook();
        if !self.monitor.origin.is_inherited() {
            self.monitor.lock().threads.set(thread.slot, State::Waiting);
        }
    }

    /// For a worker that was told to exit.
    pub fn departure(&self) -> Departure {
        Departure(Arc::downgrade(&self.monitor))
    }

    /// The first call of a new thread after any hook, which says whether it got its priority.
    pub fn enter(&self, thread: Arc<Thread>, priority: Result<(), Errno>) -> Option<Rc<Current>> {
        if let Err(errno) = priority {
            self.monitor.lock().role.priority_error = Some(errno);
        }
        Current::enter(&self.monitor, thread)
    }

    /// The second, which is like [`Workers::rest`].
    pub fn first_wait(&self, thread: &Thread) -> Option<Searching> {
        Self::wait(self.monitor.lock(), thread)
    }

    /// Whether a worker between jobs must call [`Workers::rest`]. Usually one relaxed load.
    #[inline]
    pub fn must_rest(&self, thread: &Thread) -> bool {
        let flag = &self.monitor.flag;
        flag.orders().is_some_and(|orders| {
            orders.hold || (orders.recount && thread.excuse().is_some()) || flag.take()
        })
    }

    /// Runs `job` inside the worker's current one, but as a job of its own would run: counted, and
    /// not preemptible. Returns false without running it if there is no room for that.
    #[inline]
    pub fn nest(&self, thread: &Thread, job: impl FnOnce()) -> bool {
        let hinted = thread.is_hinted();
        thread.region.suspend(|| {
            if (hinted || thread.excuse() == Some(State::Excused)) && !self.rejoin_window(thread) {
                return false;
            }
            job();
            if hinted && !self.monitor.origin.is_inherited() {
                self.monitor.lock().threads.set(thread.slot, State::Hinted);
            }
            true
        })
    }

    #[cold]
    fn rejoin_window(&self, thread: &Thread) -> bool {
        let Parts { config, threads, role: supply, .. } = &mut *self.monitor.lock();
        let counted = threads.state(thread.slot) == State::Running;
        // A job that took its place back at once, child after child, would keep its spare from starting.
        let fits = threads.room(supply.limit(config, threads) + usize::from(counted)) > 0
            && !supply.awaits_thread(config, threads);
        if fits {
            threads.set(thread.slot, State::Running);
        }
        fits
    }

    /// Whether another thread could take a job, if all the busy ones were to block.
    pub fn has_spare_thread(&self) -> bool {
        self.monitor.read(|parts| parts.threads.busy() < parts.config.max_threads())
    }

    /// Whether a job may step aside for queued ones. Few may at once, since those might all do the same.
    pub fn may_give_way(&self) -> bool {
        self.monitor.read(|parts| parts.threads.count(State::Hinted) < parts.config.target())
            && self.has_spare_thread()
    }

    /// Lets a worker poll for work without sleeping, unless `limit` others are.
    pub fn begin_search(&self, limit: usize) -> Option<Searching> {
        (self.searchers.count() < limit).then(|| {
            self.searchers.begin();
            Searching(())
        })
    }

    /// Submitters may have counted on this searcher for more jobs than the one it took.
    pub fn found_work(&self, _: Searching) {
        if self.searchers.end() && self.jobs.any() {
            self.settle();
        }
    }

    /// Gives up the worker's place, and waits until there is both work and room for it, which may
    /// be at once. Returns `None` if the thread should exit.
    pub fn rest(&self, thread: &Thread, searching: Option<Searching>) -> Option<Searching> {
        let mut parts = self.monitor.lock();
        if searching.is_some() {
            self.searchers.end(); // Settling looks at the queue.
        }
        parts.threads.set(thread.slot, State::Waiting);
        Self::wait(parts, thread)
    }

    fn wait(mut parts: Locked<'_, Supply>, thread: &Thread) -> Option<Searching> {
        let mut idle_since = None;
        loop {
            let Parts { config, threads, role: supply, .. } = &mut *parts;
            if threads.state(thread.slot) == State::Running {
                return Some(Searching(())); // Counted by whoever released us.
            }
            let unwanted = config.is_closed() || threads.len() > config.max_threads();
            if !unwanted && supply.admit(config, threads, thread.slot) {
                return Some(Searching(()));
            }
            let now = clock::now();
            let idle = now - *idle_since.get_or_insert(now);
            let timeout = (threads.len() > config.min_threads())
                .then(|| config.settings().time(Key::IdleTimeout).saturating_sub(idle));
            if unwanted || timeout.is_some_and(|left| left.is_zero()) {
                threads.remove(thread);
                supply.leaving += 1;
                return None;
            }
            parts = parts.unlocked(|| thread.parker.park(timeout)).0;
        }
    }

    pub fn set_suspended(&self, suspended: bool) {
        // It fails only once the pool has shut down, when there is nothing to suspend.
        let _ = self.monitor.edit(
            &Key::Suspended.into(),
            Value::Switch(suspended),
            Source::Application,
        );
    }

    /// Resumes the pool for good, so that its last jobs can run.
    pub fn drain(&self) {
        let mut parts = self.monitor.lock();
        if parts.config.is_suspended() {
            let _ = parts.config.edit(
                &Key::Suspended.into(),
                Value::Switch(false),
                Source::Application,
            );
            parts.retune();
        }
        parts.config.advance(Phase::Draining);
    }

    /// Whether the pool is suspended and some job has yet to end.
    pub fn is_winding_down(&self) -> bool {
        self.monitor.read(|parts| parts.config.is_suspended() && parts.threads.busy() > 0)
    }

    /// How many jobs the pool can have in flight, unless it has to wait for something.
    pub fn attainable(&self) -> usize {
        self.monitor.read(|Parts { threads, config, role: supply, .. }| match () {
            () if config.is_suspended() || config.is_closed() => 0,
            () if supply.cannot_spawn() => threads.len().min(config.target()),
            () => config.target(),
        })
    }

    /// The target, and the most threads.
    pub fn sizes(&self) -> (usize, usize) {
        self.monitor.read(|parts| (parts.config.target(), parts.config.max_threads()))
    }

    /// How many workers there are, or are about to be.
    pub fn expected(&self) -> usize {
        self.monitor.read(|Parts { threads, config, .. }| {
            threads.len().max(config.target().min(config.max_threads()))
        })
    }
}

impl Supervised for Workers {
    fn inspector(&self) -> Arc<dyn Inspect> {
        self.monitor.clone()
    }

    fn supervisor(&self) -> (Box<dyn Subject>, Alert) {
        let (monitor, alert) = (self.monitor.clone(), self.monitor.agent.clone());
        let sharing =
            || Sharing { alert: alert.clone(), awaiters: Lookout::new(self.awaiters.clone()) };
        (Box::new(Supervisor::new(monitor, self.shares_cpus.then(sharing))), alert)
    }

    fn close(&self) {
        self.monitor.close();
    }
}
