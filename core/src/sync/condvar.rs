//! A condition variable on `FUTEX_WAIT_REQUEUE_PI` and `FUTEX_CMP_REQUEUE_PI`.
//!
//! A waiter reads `sequence` while it holds the mutex, unlocks, and sleeps only if `sequence` is
//! unchanged. A notification changes it first, so none is lost between the unlock and the sleep.
//! Notifying wakes nobody: it moves sleepers to the mutex's queue in the kernel, and each returns
//! only when it owns the mutex.

use super::PiMutexGuard;
use super::raw::RawMutex;
use super::waiters::Waiters;
use nix::errno::Errno;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::futex::{self, Reach};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, ptr};

/// The kernel can refuse to move a sleeper, for lack of memory or because that would deadlock, and
/// nothing else can wake one. So sleepers look for a permit this often.
const RECHECK: Duration = Duration::from_secs(2);

/// A condition variable for [`PiMutex`](super::PiMutex). Waiters are released in order of
/// priority, one at a time, and hold the mutex on every return. As with any condition variable,
/// a wait may end without a notification. If the kernel fails to deliver one, its waiter finds it
/// within two seconds.
#[derive(Debug, Default)]
pub struct PiCondvar {
    sequence: AtomicU32,
    /// How many of the notifications were for all.
    broadcasts: AtomicU32,
    waiters: Waiters,
    /// The kernel has refused a call, so waiters sleep on `plain`, which changes with `sequence`.
    refused: AtomicBool,
    plain: AtomicU32,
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
        Self {
            sequence: AtomicU32::new(0),
            broadcasts: AtomicU32::new(0),
            waiters: Waiters::new(),
            refused: AtomicBool::new(false),
            plain: AtomicU32::new(0),
            mutex: AtomicPtr::new(ptr::null_mut()),
        }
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
    /// mutex again may take longer, and does not make a notified wait time out.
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
        let mutex = PiMutexGuard::raw(&guard);
        let address = ptr::from_ref(&mutex.word).cast_mut();
        assert!(
            self.waiters.is_empty() || self.mutex.load(SeqCst) == address,
            "a PiCondvar was used with two mutexes"
        );
        self.mutex.store(address, SeqCst);
        let (mut sequence, broadcasts) = (self.sequence.load(SeqCst), self.broadcasts.load(SeqCst));
        self.waiters.enter();

        // If locking again panics, the guard must not unlock what it does not hold.
        let guard = mem::ManuallyDrop::new(guard);
        mutex.unlock();
        let (locked, notified) = loop {
            let recheck = clock::now() + RECHECK;
            let moved =
                self.sleep(sequence, mutex, deadline.map_or(recheck, |end| end.min(recheck)));
            let locked = mutex.was_handed_over();
            let is_news = mem::replace(&mut sequence, self.sequence.load(SeqCst)) != sequence;
            if is_news && self.waiters.claim() {
                break (locked, true);
            }
            let notified = moved || locked || self.broadcasts.load(SeqCst) != broadcasts;
            if notified || deadline.is_some_and(|end| clock::now() >= end) {
                self.waiters.leave();
                break (locked, notified);
            }
        };
        if !locked {
            mutex.lock();
        }
        (mem::ManuallyDrop::into_inner(guard), WaitTimeoutResult(!notified))
    }

    /// Sleeps unless the sequence has moved on. Returns whether a notification ended or prevented
    /// the sleep. That counts even without a permit, which a later waiter may have taken.
    fn sleep(&self, sequence: u32, mutex: &RawMutex, until: Duration) -> bool {
        if self.refused.load(SeqCst) {
            let plain = self.plain.load(SeqCst);
            if self.sequence.load(SeqCst) == sequence {
                let timeout = until.saturating_sub(clock::now());
                futex::wait(&self.plain, plain, Some(timeout), Reach::Process);
            }
            return self.sequence.load(SeqCst) != sequence;
        }
        let result = futex::wait_requeue_pi(&self.sequence, sequence, &mutex.word, until);
        if !matches!(result, Ok(()) | Err(Errno::EAGAIN | Errno::EINTR | Errno::ETIMEDOUT)) {
            self.refused.store(true, SeqCst);
        }
        result.is_ok() || (result == Err(Errno::EAGAIN) && self.sequence.load(SeqCst) != sequence)
    }

    /// Releases the waiter with the highest priority.
    pub fn notify_one(&self) {
        if self.waiters.permit(1) {
            self.wake(0);
        }
    }

    /// Releases every waiter.
    pub fn notify_all(&self) {
        if self.waiters.permit(u32::MAX) {
            self.broadcasts.fetch_add(1, SeqCst);
            self.wake(i32::MAX);
        }
    }

    fn wake(&self, others: i32) {
        self.sequence.fetch_add(1, SeqCst);
        loop {
            let (sequence, mutex) = (self.sequence.load(SeqCst), self.mutex.load(SeqCst));
            match futex::requeue_pi(&self.sequence, sequence, mutex, others) {
                // EFAULT: the waiters have left, and their mutex is gone.
                Ok(()) | Err(Errno::EFAULT) => break,
                // Another notifier changed the sequence, or a new first waiter the mutex.
                Err(Errno::EAGAIN) if self.sequence.load(SeqCst) != sequence => {}
                Err(_) if self.mutex.load(SeqCst) != mutex => {}
                Err(_) => break self.refused.store(true, SeqCst),
            }
        }
        if self.refused.load(SeqCst) {
            self.plain.fetch_add(1, SeqCst);
            futex::wake(&self.plain, Reach::Process);
        }
    }
}
