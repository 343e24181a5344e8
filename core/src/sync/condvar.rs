//! A condition variable on `FUTEX_WAIT_REQUEUE_PI` and `FUTEX_CMP_REQUEUE_PI`.
//!
//! A waiter reads `sequence` while it holds the mutex, unlocks, and sleeps only if `sequence` is
//! unchanged. A notification changes it first, so none is lost between the unlock and the sleep.
//! Notifying wakes nobody: it moves sleepers to the mutex's queue in the kernel, and each returns
//! only when it owns the mutex.

use super::PiMutexGuard;
use nix::errno::Errno;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::futex::{self, Wait};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, ptr};

/// A condition variable for [`PiMutex`](super::PiMutex). Waiters are released in order of
/// priority, one at a time, and hold the mutex on every return. As with any condition variable,
/// a wait may end without a notification.
#[derive(Debug, Default)]
pub struct PiCondvar {
    sequence: AtomicU32,
    waiters: AtomicU32,
    /// The lock word of the waiters' mutex. Only the kernel follows it.
    mutex: AtomicPtr<AtomicU32>,
}

/// Whether a timed wait ran out.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// True if the time ran out.
    pub fn timed_out(self) -> bool {
        self.0
    }
}

impl PiCondvar {
    /// A condition variable with no waiters.
    pub const fn new() -> Self {
        let mutex = AtomicPtr::new(ptr::null_mut());
        Self { sequence: AtomicU32::new(0), waiters: AtomicU32::new(0), mutex }
    }

    /// Unlocks the mutex, waits for a notification and locks it again.
    ///
    /// # Panics
    ///
    /// May panic if another thread is waiting with a different mutex.
    pub fn wait<'a, T>(&self, guard: PiMutexGuard<'a, T>) -> PiMutexGuard<'a, T> {
        self.wait_until(guard, None).0
    }

    /// Waits for as long as `condition` holds.
    pub fn wait_while<'a, T>(
        &self,
        mut guard: PiMutexGuard<'a, T>,
        mut condition: impl FnMut(&mut T) -> bool,
    ) -> PiMutexGuard<'a, T> {
        while condition(&mut guard) {
            guard = self.wait(guard);
        }
        guard
    }

    /// Like [`wait`](Self::wait), with a limit on the wait for the notification. Locking the
    /// mutex again may take longer.
    pub fn wait_timeout<'a, T>(
        &self,
        guard: PiMutexGuard<'a, T>,
        timeout: Duration,
    ) -> (PiMutexGuard<'a, T>, WaitTimeoutResult) {
        self.wait_until(guard, clock::now().checked_add(timeout))
    }

    fn wait_until<'a, T>(
        &self,
        guard: PiMutexGuard<'a, T>,
        deadline: Option<Duration>,
    ) -> (PiMutexGuard<'a, T>, WaitTimeoutResult) {
        let word = PiMutexGuard::word(&guard);
        let address = ptr::from_ref(&word.0).cast_mut();
        let alone = self.waiters.load(SeqCst) == 0;
        assert!(
            alone || self.mutex.load(SeqCst) == address,
            "a PiCondvar was used with two mutexes"
        );
        self.mutex.store(address, SeqCst);
        self.waiters.fetch_add(1, SeqCst);
        let sequence = self.sequence.load(SeqCst);

        // If locking again panics, the guard must not unlock what it does not hold.
        let guard = mem::ManuallyDrop::new(guard);
        word.unlock();
        let outcome = futex::wait_requeue_pi(&self.sequence, sequence, &word.0, deadline);
        if !word.was_handed_over() {
            word.lock();
        }
        self.waiters.fetch_sub(1, SeqCst);
        (mem::ManuallyDrop::into_inner(guard), WaitTimeoutResult(outcome == Wait::TimedOut))
    }

    /// Releases the waiter with the highest priority.
    pub fn notify_one(&self) {
        self.notify(0);
    }

    /// Releases every waiter.
    pub fn notify_all(&self) {
        self.notify(i32::MAX);
    }

    fn notify(&self, others: i32) {
        if self.waiters.load(SeqCst) == 0 {
            return;
        }
        self.sequence.fetch_add(1, SeqCst);
        loop {
            // EAGAIN: another notifier changed the sequence meanwhile.
            let (sequence, mutex) = (self.sequence.load(SeqCst), self.mutex.load(SeqCst));
            if futex::requeue_pi(&self.sequence, sequence, mutex, others) != Err(Errno::EAGAIN) {
                return;
            }
        }
    }
}
