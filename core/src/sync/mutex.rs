//! A mutex on `FUTEX_LOCK_PI`. Its word is 0 or the owner's thread id, to which the kernel adds a
//! bit while there are waiters.
#![allow(unsafe_code)]

use nix::errno::Errno;
use pwqr_agent::sys::{fork::Origin, futex, sched};
use std::cell::{Cell, UnsafeCell};
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU32, Ordering, fence};

fn own_tid() -> u32 {
    thread_local!(static CACHED: Cell<Option<(Origin, u32)>> = const { Cell::new(None) });
    match CACHED.get() {
        Some((origin, tid)) if !origin.is_inherited() => tid,
        _ => {
            let tid = sched::gettid().as_raw() as u32;
            CACHED.set(Some((Origin::current(), tid)));
            tid
        }
    }
}

/// The lock without its data.
#[derive(Default)]
pub(super) struct Word(pub AtomicU32);

impl Word {
    fn try_lock(&self) -> bool {
        self.0.compare_exchange(0, own_tid(), Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    pub fn lock(&self) {
        while !self.try_lock() {
            match futex::lock_pi(&self.0) {
                Ok(()) if self.was_handed_over() => return,
                Ok(()) | Err(Errno::EAGAIN | Errno::EINTR | Errno::ENOMEM) => {}
                Err(Errno::EDEADLK) => panic!("locking this PiMutex would deadlock"),
                Err(errno) => panic!("cannot lock a PiMutex: {errno}"),
            }
        }
    }

    pub fn unlock(&self) {
        if self.0.compare_exchange(own_tid(), 0, Ordering::Release, Ordering::Relaxed).is_err() {
            fence(Ordering::Release);
            if futex::unlock_pi(&self.0) == Err(Errno::EPERM) {
                // The guard came through fork, so the word names a thread of the parent.
                self.0.store(0, Ordering::Release);
            }
        }
    }

    /// Whether the kernel has made the caller the owner.
    pub fn was_handed_over(&self) -> bool {
        // Acquire pairs with the fence in `unlock`, through the kernel's update of the word.
        let word = self.0.load(Ordering::Acquire);
        // Its guard was leaked, and with it perhaps a reference to the value.
        assert!(
            word & libc::FUTEX_OWNER_DIED == 0,
            "the owner of a PiMutex exited without unlocking it"
        );
        word & libc::FUTEX_TID_MASK == own_tid()
    }
}

/// A mutex whose owner inherits the priority of its most urgent waiter, and which passes to its
/// waiters in order of priority.
#[derive(Default)]
pub struct PiMutex<T: ?Sized> {
    word: Word,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives one thread at a time access to the value.
unsafe impl<T: ?Sized + Send> Sync for PiMutex<T> {}

impl<T> PiMutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self { word: Word(AtomicU32::new(0)), value: UnsafeCell::new(value) }
    }

    /// The value.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T: ?Sized> PiMutex<T> {
    /// Waits for the lock.
    ///
    /// # Panics
    ///
    /// If the kernel finds a deadlock, such as the caller holding the lock already, or an owner
    /// that has exited.
    pub fn lock(&self) -> PiMutexGuard<'_, T> {
        self.word.lock();
        PiMutexGuard { mutex: self, not_send: PhantomData }
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<PiMutexGuard<'_, T>> {
        self.word.try_lock().then(|| PiMutexGuard { mutex: self, not_send: PhantomData })
    }

    /// The value, which exclusive access needs no lock for.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for PiMutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PiMutex").field(&self.try_lock()).finish()
    }
}

/// Holds a [`PiMutex`]. It is not `Send`, because the kernel knows the owner by thread.
#[must_use = "the mutex is unlocked when the guard is dropped"]
pub struct PiMutexGuard<'a, T: ?Sized> {
    mutex: &'a PiMutex<T>,
    not_send: PhantomData<*const ()>,
}

// SAFETY: a shared guard only hands out `&T`.
unsafe impl<T: ?Sized + Sync> Sync for PiMutexGuard<'_, T> {}

impl<'a, T: ?Sized> PiMutexGuard<'a, T> {
    pub(super) fn word(guard: &Self) -> &'a Word {
        &guard.mutex.word
    }
}

impl<T: ?Sized> Deref for PiMutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T: ?Sized> DerefMut for PiMutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.mutex.value.get() }
    }
}

impl<T: ?Sized> Drop for PiMutexGuard<'_, T> {
    fn drop(&mut self) {
        self.mutex.word.unlock();
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for PiMutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
