//! The part of a promise that does not depend on the job's type: who has claimed it, and whether it is done.

use super::deadline::Deadline;
use super::receipt::{Admission, Receipt, Timer};
use crate::kinds::WaiterId;
use crate::lending::JobKey;
use pwqr_agent::awaiters::Awaited;
use pwqr_agent::shim::{AtomicBool, Futex, Ordering};
use std::time::Duration;

/// Not done, and nobody sleeps on it.
const PENDING: u32 = 0;
/// Not done, and finishing must call the kernel.
const AWAITED: u32 = 1;
/// The result is in place, and the closure is gone.
const DONE: u32 = 2;

#[derive(Default)]
pub(crate) struct Header {
    admission: Admission,
    deadline: Option<Box<Deadline>>,
    /// It only picks one claimer; the closure is handed over under the lock.
    claimed: AtomicBool,
    /// The handle asked for the cancellation, which is then no failure.
    unwanted: AtomicBool,
    /// The handle is gone, and has left any panic to the pool. The lock orders this flag.
    orphaned: AtomicBool,
    pub awaited: Awaited,
    latch: Futex,
}

impl Header {
    #[inline]
    pub fn new(admission: Admission, deadline: Option<Deadline>) -> Self {
        Self { admission, deadline: deadline.map(Box::new), ..Self::default() }
    }

    #[inline(always)]
    pub fn key(&self) -> JobKey {
        JobKey(std::ptr::from_ref(self).addr())
    }

    /// The job's timer, until it is in the queue.
    pub fn timer(&self) -> Option<Timer> {
        match &self.admission {
            Admission::Delayed(timer, receipt) if receipt.get().is_none() => Some(*timer),
            _ => None,
        }
    }

    /// The same for a job that is in the admission queue.
    pub fn awaited_admission(&self) -> Option<WaiterId> {
        match &self.admission {
            Admission::Awaited(id, receipt) if receipt.get().is_none() => Some(*id),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn deadline(&self) -> Option<&Deadline> {
        self.deadline.as_deref()
    }

    /// A job that had to wait is entering the queue.
    pub fn admit(&self, receipt: Receipt) {
        if let Admission::Delayed(_, slot) | Admission::Awaited(_, slot) = &self.admission {
            slot.get_or_init(|| receipt);
        }
    }

    /// `None` until the job is in the queue.
    pub fn receipt(&self) -> Option<Receipt> {
        match &self.admission {
            Admission::Queued(receipt) => Some(*receipt),
            Admission::Delayed(_, receipt) | Admission::Awaited(_, receipt) => {
                receipt.get().copied()
            }
        }
    }

    /// Gives the receipt to exactly one caller.
    pub fn claim(&self) -> Option<Receipt> {
        let receipt = self.receipt()?;
        (!self.is_claimed() && !self.claimed.swap(true, Ordering::Relaxed)).then_some(receipt)
    }

    pub fn is_claimed(&self) -> bool {
        self.claimed.load(Ordering::Relaxed)
    }

    /// Whether the job has neither started nor been dropped.
    pub fn is_waiting(&self) -> bool {
        !self.is_claimed() && !self.is_done()
    }

    pub fn set_unwanted(&self) {
        self.unwanted.store(true, Ordering::Relaxed);
    }

    pub fn is_unwanted(&self) -> bool {
        self.unwanted.load(Ordering::Relaxed)
    }

    pub fn set_orphaned(&self) {
        self.orphaned.store(true, Ordering::Relaxed);
    }

    pub fn is_orphaned(&self) -> bool {
        self.orphaned.load(Ordering::Relaxed)
    }

    pub fn set_done(&self) {
        // Release pairs with the Acquire in `is_done`.
        if self.latch.word.swap(DONE, Ordering::Release) == AWAITED {
            self.latch.wake();
        }
    }

    pub fn is_done(&self) -> bool {
        self.latch.word.load(Ordering::Acquire) == DONE
    }

    /// May return early.
    pub fn wait(&self, timeout: Option<Duration>) {
        let word = &self.latch.word;
        if word.compare_exchange(PENDING, AWAITED, Ordering::Relaxed, Ordering::Relaxed)
            != Err(DONE)
        {
            self.latch.wait(AWAITED, timeout);
        }
    }
}
