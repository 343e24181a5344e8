//! The application's own threads at a gate, where each waits for its own turn.
//!
//! Everything here happens under the regulator's lock. Whoever frees a permit settles, and settling
//! gives the permit to the next in line before it wakes that thread, so none can be passed by.

mod inner;
#[cfg(all(test, pwqr_loom))]
mod models;
mod turnstile;

use super::inspect::Inspect;
use super::monitor::{Locked, Monitor, Parts, Setup};
use super::supervisor::{Supervised, Supervisor};
use super::threads::{State, Thread};
use crate::backoff::Backoff;
use crate::kinds::{KindId, Kinds};
use crate::ledger::{Ledger, Outcome, Taken};
use pwqr_agent::probe::Probe;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use pwqr_agent::thread::{Alert, Subject};
use std::sync::Arc;
use std::time::Duration;
use turnstile::Turnstile;

/// For how long a thread will wait for its turn.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Timeout {
    Zero,
    /// By [`clock::now`].
    Until(Duration),
    Never,
}

impl Timeout {
    pub fn left(self) -> Duration {
        match self {
            Self::Zero => Duration::ZERO,
            Self::Until(deadline) => deadline.saturating_sub(clock::now()),
            Self::Never => Duration::MAX,
        }
    }
}

/// Called now and then, under the lock, while a thread waits for a named limit. It returns whether it has acquired a
/// borrowed permit.
pub(crate) type Borrow<'a> = Option<&'a mut dyn FnMut() -> bool>;

/// A permit of some kind that a thread holds.
#[derive(Clone, Copy)]
pub(crate) enum Held {
    /// The one that its job began with.
    Outer(KindId),
    /// One that it took in the middle of its job.
    Inner(KindId),
}

impl Held {
    pub fn kind(self) -> KindId {
        let (Self::Outer(kind) | Self::Inner(kind)) = self;
        kind
    }
}

#[derive(Clone)]
pub(crate) struct Passes {
    monitor: Arc<Monitor<Turnstile>>,
    ledger: Arc<Ledger>,
}

impl Passes {
    pub fn new(setup: Setup) -> Self {
        // Jobs are counted under the lock, so one CPU's counters do for all.
        let ledger = Arc::new(Ledger::new(1, setup.locking));
        let setup = Setup { kinds: Some(ledger.kinds().clone()), ..setup };
        Self { monitor: Arc::new(Monitor::new(setup, Turnstile::new(ledger.clone()))), ledger }
    }

    pub fn kinds(&self) -> &Arc<Kinds> {
        self.ledger.kinds()
    }

    pub fn is_inherited(&self) -> bool {
        self.monitor.origin.is_inherited()
    }

    pub fn is_closed(&self) -> bool {
        self.is_inherited() || self.monitor.read(|parts| parts.config.is_closed())
    }

    /// Adds the calling thread, as an idle one.
    pub fn add_thread(&self) -> Arc<Thread> {
        let thread = self.monitor.lock().threads.add(State::Waiting);
        thread.probe.get_or_init(Probe::current);
        thread
    }

    pub fn remove_thread(&self, thread: &Thread) {
        self.monitor.lock().threads.remove(thread);
    }

    pub fn report_overload(&self, thread: &Thread) {
        self.monitor.report_overload(thread, None);
    }

    /// Begins a job on a thread that holds no pass.
    pub fn enter(
        &self,
        thread: &Thread,
        kind: KindId,
        timeout: Timeout,
        borrow: Borrow<'_>,
    ) -> Option<Taken> {
        let mut parts = self.monitor.lock();
        let Parts { config, threads, role: turnstile, .. } = &mut *parts;
        let has_permit = turnstile.try_acquire(config, threads, kind);
        if !has_permit && timeout == Timeout::Zero {
            turnstile.refuse(kind);
            return None;
        }
        let accepted = self.ledger.accept(kind, Cpu(0));
        if has_permit {
            threads.set(thread.slot, State::Running);
        } else {
            let id = turnstile.join_line(threads, thread.slot, kind);
            let is_in = |parts: &Parts<_>| parts.threads.state(thread.slot) != State::Queued;
            let let_in = |it: &mut Parts<Turnstile>| it.threads.release(it.role.leave_line(id));
            parts = Self::sleep(parts, thread, (timeout, borrow), is_in, let_in);
            if !is_in(&parts) {
                parts.role.leave_line(id);
                parts.threads.set(thread.slot, State::Waiting);
                self.ledger.finish(self.ledger.skip(kind, Cpu(0)), Outcome::Cancelled);
                return None;
            }
        }
        let job = self.ledger.start(accepted, Cpu(0));
        drop(parts);
        thread.set_kind(kind);
        thread.begin_job(clock::coarse());
        Some(job)
    }

    /// Takes one more permit for a thread that is in a job.
    pub fn enter_inner(
        &self,
        thread: &Thread,
        kind: KindId,
        timeout: Timeout,
        borrow: Borrow<'_>,
    ) -> bool {
        let (mut parts, slot) = (self.monitor.lock(), thread.slot);
        let Parts { config, threads, role: turnstile, .. } = &mut *parts;
        turnstile.ask(config, threads, slot, kind);
        let is_in = |parts: &Parts<Turnstile>| !parts.role.inner.is_waiting(slot);
        let let_in =
            |parts: &mut Parts<Turnstile>| parts.role.inner.admit(&mut parts.threads, slot);
        let mut parts = Self::sleep(parts, thread, (timeout, borrow), is_in, let_in);
        let has_permit = is_in(&parts);
        if !has_permit {
            parts.role.inner.withdraw(slot);
        }
        has_permit
    }

    /// Returns once `is_in` holds, or the timeout has run out. `let_in` is for a thread that has borrowed a permit.
    fn sleep<'a>(
        mut parts: Locked<'a, Turnstile>,
        thread: &Thread,
        (timeout, mut borrow): (Timeout, Borrow<'_>),
        is_in: impl Fn(&Parts<Turnstile>) -> bool,
        let_in: impl Fn(&mut Parts<Turnstile>),
    ) -> Locked<'a, Turnstile> {
        let mut backoff = None;
        while !is_in(&parts) {
            let timeout = match (timeout, &mut borrow) {
                _ if timeout.left().is_zero() => break,
                (Timeout::Zero | Timeout::Until(_), _) => Some(timeout.left()),
                (Timeout::Never, None) => None,
                (Timeout::Never, Some(borrow)) => {
                    if borrow() {
                        let_in(&mut parts);
                        break;
                    }
                    Some(backoff.get_or_insert_with(Backoff::begin).pause())
                }
            };
            parts = parts.unlocked(|| thread.parker.park(timeout)).0;
        }
        parts
    }

    /// Frees a permit, ends the thread's job, or both.
    pub fn leave(&self, thread: &Thread, permit: Option<Held>, job: Option<Taken>) {
        if job.is_some() {
            thread.end_job();
        }
        let Parts { threads, role: turnstile, .. } = &mut *self.monitor.lock();
        match permit {
            Some(Held::Outer(kind)) => self.kinds().permits.acquired(kind).leave(),
            Some(Held::Inner(kind)) => turnstile.inner.leave(kind),
            None => {}
        }
        if let Some(job) = job {
            threads.set(thread.slot, State::Waiting);
            self.ledger.finish(job, Outcome::Returned);
        }
    }
}

impl Supervised for Passes {
    fn inspector(&self) -> Arc<dyn Inspect> {
        self.monitor.clone()
    }

    fn supervisor(&self) -> (Box<dyn Subject>, Alert) {
        // A pool's jobs may use the gate, so the two must not divide the CPUs between them.
        let supervisor = Supervisor::new(self.monitor.clone(), None);
        (Box::new(supervisor), self.monitor.agent.clone())
    }

    fn close(&self) {
        self.monitor.close();
    }
}

#[cfg(all(test, not(pwqr_loom)))]
#[test]
fn a_tick_that_panics_does_not_leave_the_window_closed() {
    use super::role::Role;
    use crate::settings::{Key, Mode, Source, Value};

    let passes = Passes::new(Setup::for_test(Mode::Gate, 1));
    passes.monitor.edit(&Key::Concurrency.into(), Value::Auto, Source::Application).unwrap();
    let cpus = passes.inspector().stats().concurrency;
    passes.monitor.lock().role.steer(&Default::default());
    assert_eq!(passes.inspector().stats().window, 0);
    passes.supervisor().0.recover();
    assert_eq!(passes.inspector().stats().window, cpus);
}
