//! The guard through which one of the application's threads talks to its regulator.

use super::hub::Hub;
use super::ledger::State;
use super::{Member, Membership, Shared, Wakeup};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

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

/// Keeps the calling thread under a [`Regulator`](crate::Regulator) until it is dropped.
#[must_use = "the thread is unregistered when the guard is dropped"]
pub struct Registration(Rc<Membership>);

impl Registration {
    pub(super) fn new(shared: &Arc<Shared>) -> Result<Self, RegisterError> {
        if Membership::current().is_some_and(|current| current.shared.hub.work.is_some()) {
            return Err(RegisterError::PoolWorker);
        }
        if shared.origin.is_inherited() {
            return Err(RegisterError::Closed);
        }
        let member = match shared.hub.desk() {
            desk if desk.closed => return Err(RegisterError::Closed),
            desk if desk.ledger.len() >= desk.max_threads() => return Err(RegisterError::Full),
            mut desk => desk.add(State::Running),
        };
        let membership = Membership::begin(shared.clone(), member).ok_or(RegisterError::Exiting)?;
        membership.member.begin_stint();
        Ok(Self(membership))
    }

    /// Waits for [`wake`](crate::Regulator::wake), unless `ticket` no longer holds `expected`.
    /// Read the ticket, look for work, then wait; to add work, change the ticket before waking.
    ///
    /// A thread that is one too many blocks in quarantine whatever the ticket holds. If the ticket
    /// had changed, it returns [`Wakeup::TicketChanged`] as soon as there is room for it.
    pub fn wait(&self, ticket: &AtomicU32, expected: u32) -> Wakeup {
        self.sleep(|hub, me| hub.wait(me, || ticket.load(Ordering::SeqCst) != expected))
    }

    /// Becomes a spare, until the regulator needs another running thread or
    /// [`wake_overcommit`](crate::Regulator::wake_overcommit) asks for one.
    pub fn park(&self) -> Wakeup {
        self.sleep(Hub::park)
    }

    /// The flag exchange, for the top of a job loop. It is one relaxed load unless there is an
    /// excess, and then true for the one thread that wins the flag, which should [`park`](Self::park).
    #[inline]
    pub fn should_park(&self) -> bool {
        let hub = &self.0.shared.hub;
        hub.flag.orders().is_some() && self.0.is_valid() && hub.should_park(&self.0.member)
    }

    fn sleep(&self, sleep: impl FnOnce(&Hub, &Member) -> Wakeup) -> Wakeup {
        let Membership { shared, member, .. } = &*self.0;
        match self.0.is_valid() {
            true => member.region.suspend(|| sleep(&shared.hub, member)),
            false => Wakeup::Unregistered,
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.0.end();
    }
}

impl std::fmt::Debug for Registration {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Registration").field(&self.0.shared.label).finish()
    }
}
