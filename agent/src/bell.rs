//! What an idle thread sleeps on.

use crate::shim::{Futex, Ordering};
use crate::sys::futex::Wait;
use std::sync::OnceLock;
use std::time::Duration;

/// Nobody has rung, and the owner is awake.
const QUIET: u32 = 0;
/// The owner is in the kernel or about to be, so a ring needs a system call.
const ASLEEP: u32 = 1;
/// The owner's next wait returns at once.
const RUNG: u32 = 2;

/// A wake-up for one thread that is remembered until it waits. A ring carries no meaning: the
/// owner looks elsewhere for the reason, so a stray ring is harmless.
#[derive(Debug, Default)]
pub struct Bell(Futex);

impl Bell {
    /// Wakes the owner. Lock-free and async-signal-safe.
    pub fn ring(&self) {
        // Release pairs with the Acquire swaps in `wait`. Overwriting RUNG calls the kernel too:
        // the earlier ringer may be a sentinel that lost its CPU before it could.
        if self.0.word.swap(RUNG, Ordering::AcqRel) != QUIET {
            self.0.wake();
        }
    }

    /// Sleeps until a ring, a signal or the timeout. Only the owner may call this.
    pub fn wait(&self, timeout: Option<Duration>) -> Wait {
        let outcome = match self.0.word.swap(ASLEEP, Ordering::AcqRel) {
            RUNG => Wait::Woken,
            _ => self.0.wait(ASLEEP, timeout),
        };
        match self.0.word.swap(QUIET, Ordering::AcqRel) {
            RUNG if outcome == Wait::TimedOut => Wait::Woken,
            _ => outcome,
        }
    }
}

/// A place in [`Bells`], and so the identity of one thread within its regulator.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Slot(pub u32);

/// The bells of one regulator's threads. None moves or is freed while the table lives, so a
/// sentinel can ring one with no lock and no reference count.
#[derive(Debug, Default)]
pub struct Bells {
    /// Row `n` holds 2^n bells.
    rows: [OnceLock<Box<[Bell]>>; 32],
}

impl Bells {
    /// The bell in `slot`. Only the first call for a slot may allocate.
    pub fn get(&self, slot: Slot) -> &Bell {
        let place = slot.0 as usize + 1;
        let row = place.ilog2() as usize;
        let bells = self.rows[row].get_or_init(|| (0..1 << row).map(|_| Bell::default()).collect());
        &bells[place - (1 << row)]
    }
}
