//! System calls, thinly wrapped. Nearly all of this crate's `unsafe` is here.
#![allow(unsafe_code)]

pub mod affinity;
pub mod clock;
pub mod fork;
pub mod futex;
pub mod library;
pub mod sched;
pub mod sigrt;
pub mod thread;

/// Whether the process runs with more privilege than whoever set its environment (set-user-ID).
pub fn is_secure_exec() -> bool {
    // SAFETY: `getauxval` takes no pointer and has no precondition.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}
