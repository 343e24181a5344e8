//! The primitives under every hand-written protocol. With `--cfg pwqr_loom` they are loom's, so
//! the models check the code that ships.

pub use imp::*;
pub use std::sync::atomic::Ordering;

#[cfg(not(pwqr_loom))]
mod imp {
    use crate::sys::futex::{self, Reach, Wait};
    pub use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
    pub use std::sync::{Condvar, Mutex, MutexGuard};
    use std::time::Duration;

    /// Stands between a `SeqCst` write and a `SeqCst` load of another location. The language
    /// orders the two already; loom does so only across a fence.
    #[inline(always)]
    pub fn seq_cst_order() {}

    /// A word that threads can sleep on. Its methods are async-signal-safe.
    #[derive(Debug, Default)]
    pub struct Futex {
        /// The value that [`Futex::wait`] compares.
        pub word: AtomicU32,
    }

    impl Futex {
        /// Sleeps if the word holds `expected`.
        pub fn wait(&self, expected: u32, timeout: Option<Duration>) -> Wait {
            futex::wait(&self.word, expected, timeout, Reach::Process)
        }

        /// Wakes every sleeper.
        pub fn wake(&self) {
            futex::wake(&self.word, Reach::Process);
        }
    }
}

#[cfg(pwqr_loom)]
#[allow(missing_docs)]
mod imp {
    use super::Ordering;
    use crate::sys::futex::Wait;
    pub use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
    pub use loom::sync::{Condvar, Mutex, MutexGuard};
    use std::time::Duration;

    pub fn seq_cst_order() {
        fence(Ordering::SeqCst);
    }

    /// Never times out, so a protocol that leans on a timer deadlocks its model.
    #[derive(Debug, Default)]
    pub struct Futex {
        pub word: AtomicU32,
        bucket: Mutex<()>,
        sleepers: Condvar,
    }

    impl Futex {
        pub fn wait(&self, expected: u32, _timeout: Option<Duration>) -> Wait {
            let bucket = self.bucket.lock().unwrap();
            if self.word.load(Ordering::Relaxed) == expected {
                drop(self.sleepers.wait(bucket).unwrap());
            }
            Wait::Woken
        }

        pub fn wake(&self) {
            drop(self.bucket.lock().unwrap());
            self.sleepers.notify_all();
        }
    }
}
