//! The lock that pwqr's own state is under: a plain one, or in a real-time pool one that inherits
//! priority, so that a preempted submitter cannot hold up a worker. Only Linux has those priorities.

#[cfg(native)]
use crate::sync::{PiCondvar, PiMutex, PiMutexGuard};
use pwqr_agent::shim;
use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Locking {
    Plain,
    Inheriting,
}

/// A mutex with one condition variable. No user code runs under it, so it is never poisoned.
pub(crate) struct Lock<T> {
    inner: Inner<T>,
    /// Written only under the mutex.
    acquisitions: AtomicU64,
}

enum Inner<T> {
    Plain(shim::Mutex<T>, shim::Condvar),
    #[cfg(native)]
    Inheriting(PiMutex<T>, PiCondvar),
}

pub(crate) enum Guard<'a, T> {
    Plain(shim::MutexGuard<'a, T>, &'a shim::Condvar),
    #[cfg(native)]
    Inheriting(PiMutexGuard<'a, T>, &'a PiCondvar),
}

impl<T> Lock<T> {
    pub fn new(locking: Locking, value: T) -> Self {
        let inner = match locking {
            #[cfg(native)]
            Locking::Inheriting => Inner::Inheriting(PiMutex::new(value), PiCondvar::new()),
            _ => Inner::Plain(shim::Mutex::new(value), shim::Condvar::new()),
        };
        Self { inner, acquisitions: AtomicU64::new(0) }
    }

    pub fn lock(&self) -> Guard<'_, T> {
        let guard = match &self.inner {
            Inner::Plain(mutex, changed) => {
                Guard::Plain(mutex.lock().unwrap_or_else(PoisonError::into_inner), changed)
            }
            #[cfg(native)]
            Inner::Inheriting(mutex, changed) => Guard::Inheriting(mutex.lock(), changed),
        };
        self.acquisitions.store(self.acquisitions() + 1, Relaxed);
        guard
    }

    pub fn acquisitions(&self) -> u64 {
        self.acquisitions.load(Relaxed)
    }

    pub fn notify_all(&self) {
        match &self.inner {
            Inner::Plain(_, changed) => changed.notify_all(),
            #[cfg(native)]
            Inner::Inheriting(_, changed) => changed.notify_all(),
        }
    }
}

impl<T> Guard<'_, T> {
    /// Sleeps until [`Lock::notify_all`], or for no reason.
    pub fn wait(self) -> Self {
        match self {
            Self::Plain(guard, on) => {
                Self::Plain(on.wait(guard).unwrap_or_else(PoisonError::into_inner), on)
            }
            #[cfg(native)]
            Self::Inheriting(guard, on) => Self::Inheriting(on.wait(guard), on),
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        match self {
            Self::Plain(guard, _) => guard,
            #[cfg(native)]
            Self::Inheriting(guard, _) => guard,
        }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        match self {
            Self::Plain(guard, _) => guard,
            #[cfg(native)]
            Self::Inheriting(guard, _) => guard,
        }
    }
}
