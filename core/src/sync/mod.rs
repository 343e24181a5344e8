//! A mutex and a condition variable with priority inheritance, for real-time threads.
//!
//! While a thread waits for a [`PiMutex`], the kernel runs the owner at the waiter's priority, so
//! threads of a priority in between cannot prolong the wait. Neither type needs a privilege, and
//! neither is poisoned by a panic. Where a kernel or a sandbox refuses the calls that they are built
//! on, both still work, without the inheritance.
//!
//! ```
//! use pwqr_core::sync::{PiCondvar, PiMutex};
//!
//! let (ready, changed) = (PiMutex::new(false), PiCondvar::new());
//! std::thread::scope(|scope| {
//!     scope.spawn(|| {
//!         *ready.lock() = true;
//!         changed.notify_one();
//!     });
//!     assert!(*changed.wait_while(ready.lock(), |ready| !*ready));
//! });
//! ```

mod condvar;
mod mutex;
mod raw;
mod waiters;

pub use condvar::{PiCondvar, WaitTimeoutResult};
pub use mutex::{PiMutex, PiMutexGuard};
