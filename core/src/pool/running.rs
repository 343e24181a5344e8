//! Which job the calling thread is running, so that the job can ask whether it is still wanted.
#![allow(unsafe_code)]

use super::backlog::Fate;
use super::promise::Header;
use super::worker;
use std::cell::Cell;
use std::ptr;

thread_local! {
    /// Null outside a job, and in one that has neither a handle nor a deadline.
    static RUNNING: Cell<*const Header> = const { Cell::new(ptr::null()) };
}

/// Runs the job that `header` belongs to.
#[inline(always)]
pub(super) fn run_as<R>(header: &Header, job: impl FnOnce() -> R) -> R {
    struct Restore(*const Header);
    impl Drop for Restore {
        #[inline(always)]
        fn drop(&mut self) {
            RUNNING.set(self.0);
        }
    }
    let _outer = Restore(RUNNING.replace(header));
    job()
}

fn ask(question: impl FnOnce(&Header) -> bool) -> bool {
    // SAFETY: the pointer is null, or `run_as` is borrowing the header further up this thread's stack.
    unsafe { RUNNING.get().as_ref() }.is_some_and(question)
}

pub(super) fn is_unwanted() -> bool {
    ask(Header::is_unwanted)
}

/// Whether nobody wants the current job's result any more, so that it may as well stop early.
///
/// That is so once its [deadline](crate::Dispatch::deadline) has passed, its handle has
/// [cancelled](crate::JoinHandle::cancel) it, or its pool is in [`shutdown_now`](crate::Pool::shutdown_now).
/// Dropping a handle counts only after [`cancel_on_drop`](crate::JoinHandle::cancel_on_drop). Outside a
/// job it is false. Whatever the job returns is still its result.
///
/// ```
/// let pool = pwqr_core::Pool::new()?;
/// let (started, has_started) = std::sync::mpsc::channel();
/// let search = pool.spawn(move || {
///     started.send(()).unwrap();
///     (0u64..).find(|_| pwqr_core::is_abandoned())
/// });
/// has_started.recv()?;
/// assert!(!search.cancel()); // Too late to keep it from starting.
/// assert!(search.join()?.is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn is_abandoned() -> bool {
    let is_unwanted = |header: &Header| {
        if header.deadline().is_some_and(|deadline| deadline.has_passed()) {
            header.set_unwanted();
        }
        header.is_unwanted()
    };
    ask(is_unwanted)
        || worker::with_engine(|engine| engine.backlog.fate() == Fate::Cancel).unwrap_or(false)
}
