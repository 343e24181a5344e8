//! The application's own threads, which register with a regulator and run a job loop of their own.

mod automatic;
#[cfg(all(test, pwqr_loom))]
mod models;
mod pipe;
#[cfg(all(test, not(pwqr_loom)))]
mod properties;
mod waiters;

pub use waiters::Wakeup;

use super::current::Current;
use super::inspect::Inspect;
use super::monitor::{Locked, Monitor, Parts, Setup};
use super::role::Role;
use super::supervisor::Supervised;
use super::threads::{State, Thread};
use crate::kinds::Stopwatches;
use crate::lock::Lock;
use pipe::{ExcessPipe, Reporter};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::futex::Wait;
use pwqr_agent::thread::{Alert, Subject};
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use waiters::{Habit, Waiters};

/// A thread could not be registered.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum RegisterError {
    /// The regulator was closed, or inherited through fork.
    #[error("the regulator is closed, or was inherited through fork")]
    Closed,
    /// The thread belongs to a pool.
    #[error("a pool's worker cannot move to another regulator")]
    PoolWorker,
    /// The regulator has 16,384 threads.
    #[error("the regulator has as many threads as it may")]
    Full,
    /// The thread is running its thread-local destructors.
    #[error("the thread is exiting")]
    Exiting,
}

pub(crate) struct Registered {
    monitor: Arc<Monitor<Waiters>>,
    pipes: Arc<Lock<Vec<ExcessPipe>>>,
    /// Mirrors the [`Habit`], so that only the call that first shows one takes the lock.
    habit: AtomicU8,
    cohort: Arc<Stopwatches>,
}

impl Registered {
    pub fn new(setup: Setup) -> Self {
        let pipes = Arc::new(Lock::new(setup.locking, Vec::new()));
        let waiters = Waiters::default();
        Self {
            cohort: waiters.cohort.clone(),
            monitor: Arc::new(Monitor::new(setup, waiters)),
            pipes,
            habit: AtomicU8::default(),
        }
    }

    pub fn register(&self) -> Result<Rc<Current>, RegisterError> {
        if Current::is_worker() {
            return Err(RegisterError::PoolWorker);
        }
        if self.monitor.origin.is_inherited() {
            return Err(RegisterError::Closed);
        }
        let thread = match &mut *self.monitor.lock() {
            Parts { config, .. } if config.is_closed() => return Err(RegisterError::Closed),
            Parts { config, threads, .. } if threads.len() >= config.max_threads() => {
                return Err(RegisterError::Full);
            }
            Parts { threads, .. } => threads.add(State::Running),
        };
        let current =
            Current::enter(&self.monitor, thread.clone()).ok_or(RegisterError::Exiting)?;
        thread.begin_job(clock::coarse());
        Ok(current)
    }

    pub fn wait(&self, me: &Current, ticket_changed: impl FnOnce() -> bool) -> Wakeup {
        self.between_jobs(me, |thread| self.wait_as(thread, ticket_changed))
    }

    /// `gives_way` says that [`Registered::should_park`] told the thread to.
    pub fn park(&self, me: &Current, gives_way: bool) -> Wakeup {
        self.between_jobs(me, |thread| self.park_as(thread, gives_way))
    }

    fn between_jobs(&self, me: &Current, sleep: impl FnOnce(&Thread) -> Wakeup) -> Wakeup {
        let Some(thread) = me.thread() else { return Wakeup::Unregistered };
        me.lap.take().inspect(|&lap| self.cohort.give_back(lap));
        let wakeup = thread.region.suspend(|| sleep(thread));
        me.lap.set(self.cohort.start(None));
        wakeup
    }

    fn wait_as(&self, thread: &Thread, ticket_changed: impl FnOnce() -> bool) -> Wakeup {
        let mut parts = self.monitor.lock();
        let Parts { threads, role: waiters, .. } = &mut *parts;
        waiters.wait(threads, thread.slot, ticket_changed());
        thread.note_wait();
        Self::sleep(parts, thread)
    }

    fn park_as(&self, thread: &Thread, gives_way: bool) -> Wakeup {
        let mut parts = self.monitor.lock();
        let Parts { threads, role: waiters, .. } = &mut *parts;
        waiters.park(threads, thread.slot, gives_way);
        Self::sleep(parts, thread)
    }

    fn sleep(mut parts: Locked<'_, Waiters>, thread: &Thread) -> Wakeup {
        let mut last = Wait::Woken;
        thread.end_job();
        parts.role.add_ended(thread.take_ended());
        loop {
            let Parts { config, threads, role: waiters, .. } = &mut *parts;
            if let Some(verdict) = waiters.take_verdict(thread.slot) {
                thread.begin_job(clock::coarse());
                return if config.is_closed() { Wakeup::Closed } else { verdict };
            } else if config.is_closed() || last == Wait::Interrupted {
                waiters.let_go(threads, thread.slot, Wakeup::Interrupted);
            } else {
                (parts, last) = parts.unlocked(|| thread.parker.park(None));
            }
        }
    }

    #[inline]
    fn learn(&self, habit: Habit) {
        if self.habit.load(Relaxed) < habit as u8 {
            let mut parts = self.monitor.lock();
            parts.role.learn(habit);
            parts.retune();
            self.habit.fetch_max(habit as u8, Relaxed);
        }
    }

    /// The application has shown that it looks for an excess in some way other than the flag.
    pub fn note_probe(&self) {
        self.learn(Habit::Probes);
    }

    /// Ends a job, and makes the flag exchange. The winner still checks that the excess holds.
    #[inline]
    pub fn should_park(&self, me: &Current) -> bool {
        let Monitor { flag, .. } = &*self.monitor;
        let Some(thread) = me.thread() else { return false };
        self.learn(Habit::Exchanges);
        thread.turn_over();
        me.lap.take().inspect(|&lap| self.cohort.stop(lap));
        me.lap.set(self.cohort.start(None));
        let Some(orders) = flag.orders() else { return false };
        if thread.excuse().is_some() {
            self.monitor.lock().threads.set(thread.slot, State::Running);
        }
        // Without settling, which would raise the flag again before the winner has parked.
        let gives_way = |Parts { config, threads, role: waiters, .. }: &Parts<Waiters>| {
            waiters.excess(threads, config.target()) + threads.count(State::Stopped) > 0
        };
        (flag.take() || orders.hold) && self.monitor.read(gives_way)
    }

    pub fn wake(&self, count: usize) -> usize {
        let mut parts = self.monitor.lock();
        // Before anyone is refused, check that the threads in the way are really running.
        if !parts.role.is_steered()
            && parts.threads.room(parts.config.target())
                < count.min(parts.threads.count(State::Waiting))
        {
            drop(parts);
            parts = self.monitor.lock_fresh();
        }
        let Parts { config, threads, role: waiters, .. } = &mut *parts;
        waiters.wake(threads, config.target(), count)
    }

    pub fn wake_overcommit(&self, count: usize) -> usize {
        let Parts { config, threads, role: waiters, .. } = &mut *self.monitor.lock();
        waiters.wake_overcommit(threads, config.target(), count)
    }

    pub fn excess(&self) -> usize {
        self.note_probe();
        self.monitor.read(Parts::excess)
    }

    /// Reports each excess on this pipe until the regulator closes.
    pub fn report_to(&self, write_end: OwnedFd) -> io::Result<()> {
        let (pipe, mut pipes) = (ExcessPipe::new(write_end)?, self.pipes.lock());
        if !self.monitor.read(|parts| parts.config.is_closed()) {
            pipes.push(pipe);
        }
        Ok(())
    }
}

impl Supervised for Registered {
    fn inspector(&self) -> Arc<dyn Inspect> {
        self.monitor.clone()
    }

    fn supervisor(&self) -> (Box<dyn Subject>, Alert) {
        let reporter = Reporter::new(self.monitor.clone(), self.pipes.clone());
        (Box::new(reporter), self.monitor.agent.clone())
    }

    fn close(&self) {
        self.monitor.close();
        self.pipes.lock().clear();
    }
}
