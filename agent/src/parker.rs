//! What an idle thread sleeps on.

use crate::shim::{Futex, Ordering};
use crate::sys::futex::Wait;
use std::time::Duration;

/// The owner is awake, and has not been notified.
const EMPTY: u32 = 0;
/// The owner is in the kernel or about to be, so waking it takes a system call.
const PARKED: u32 = 1;
/// The owner's next `park` returns at once.
const NOTIFIED: u32 = 2;

/// A wake-up for one thread that is remembered until it parks. It carries no meaning: the owner
/// looks elsewhere for the reason, so a stray one is harmless.
#[derive(Debug, Default)]
pub struct Parker(Futex);

impl Parker {
    /// Wakes the owner. Lock-free and async-signal-safe.
    pub fn unpark(&self) {
        // Release pairs with the Acquire swaps in `park`. Overwriting NOTIFIED calls the kernel
        // too: the earlier caller may have lost its CPU before it could, or stayed behind in a fork.
        if self.0.word.swap(NOTIFIED, Ordering::AcqRel) != EMPTY {
            self.0.wake();
        }
    }

    /// Sleeps until [`Parker::unpark`], a signal or the timeout. Only the owner may call this.
    pub fn park(&self, timeout: Option<Duration>) -> Wait {
        let outcome = match self.0.word.swap(PARKED, Ordering::AcqRel) {
            NOTIFIED => Wait::Woken,
            _ => self.0.wait(PARKED, timeout),
        };
        match self.0.word.swap(EMPTY, Ordering::AcqRel) {
            NOTIFIED if outcome == Wait::TimedOut => Wait::Woken,
            _ => outcome,
        }
    }
}
