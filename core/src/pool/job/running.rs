//! Which job the calling thread is running, so that the job can ask whether it is still wanted.
#![allow(unsafe_code)]

use super::header::Header;
use std::cell::Cell;
use std::ptr;

thread_local! {
    /// Null outside a job, and in one that has neither a handle nor a deadline.
    static RUNNING: Cell<*const Header> = const { Cell::new(ptr::null()) };
}

/// Runs the job that `header` belongs to.
#[inline(always)]
pub(crate) fn run_as<R>(header: &Header, job: impl FnOnce() -> R) -> R {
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

pub(crate) fn ask(question: impl FnOnce(&Header) -> bool) -> bool {
    // SAFETY: the pointer is null, or `run_as` is borrowing the header further up this thread's stack.
    unsafe { RUNNING.get().as_ref() }.is_some_and(question)
}
