//! The guard through which one of the application's threads talks to its regulator.

use crate::regulator::{Current, Registered};
use crate::service::Service;
use crate::{RegisterError, Wakeup};
use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

/// Keeps the calling thread under a [`Regulator`](crate::Regulator) until it is dropped.
#[must_use = "the thread is unregistered when the guard is dropped"]
pub struct Registration {
    service: Arc<Service<Registered>>,
    me: Rc<Current>,
    /// What the last flag exchange said.
    gives_way: Cell<bool>,
}

impl Registration {
    pub(super) fn new(service: &Arc<Service<Registered>>) -> Result<Self, RegisterError> {
        Ok(Self {
            me: service.regulator.register()?,
            service: service.clone(),
            gives_way: Cell::new(false),
        })
    }

    /// Waits for [`wake`](crate::Regulator::wake), unless `ticket` no longer holds `expected`.
    /// Read the ticket, look for work, then wait; to add work, change the ticket before waking.
    ///
    /// A thread that is one too many blocks in quarantine whatever the ticket holds. If the ticket
    /// had changed, it returns [`Wakeup::TicketChanged`] as soon as there is room for it.
    pub fn wait(&self, ticket: &AtomicU32, expected: u32) -> Wakeup {
        self.service.regulator.wait(&self.me, || ticket.load(Ordering::SeqCst) != expected)
    }

    /// Becomes a spare, until the regulator needs another running thread or
    /// [`wake_overcommit`](crate::Regulator::wake_overcommit) asks for one.
    pub fn park(&self) -> Wakeup {
        self.service.regulator.park(&self.me, self.gives_way.take())
    }

    /// The flag exchange. Call it once between each job and the next, since it is also how the regulator
    /// counts jobs. It takes no lock unless there is an excess, and is then true for the one thread that
    /// wins the flag, which should [`park`](Self::park).
    #[inline]
    pub fn should_park(&self) -> bool {
        self.gives_way.set(self.service.regulator.should_park(&self.me));
        self.gives_way.get()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.me.leave();
    }
}

impl std::fmt::Debug for Registration {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Registration").field(&self.service.label()).finish()
    }
}
