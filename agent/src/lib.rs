//! The half of pwqr that watches and decides. It knows threads and CPUs, and jobs only as counts.
//!
//! This crate is the inside of `pwqr-core`, which pins its exact version. Applications depend on
//! `pwqr-core` alone.
//!
//! - Watching: [`probe`] reads a thread's scheduler state, [`machine`] the idle time and
//!   [`children`] the child processes, and [`capacity`] counts the CPUs.
//! - Deciding: [`policy`] is a pure function of samples and time.
//! - Acting: the park [`flag`], the real-time [`signal`] and the preemptible [`region`].
//! - [`thread`] is the one thread per process that drives all of it.

#[cfg(not(target_os = "linux"))]
compile_error!("pwqr reads the Linux scheduler's state and builds for Linux only");

pub mod budget;
pub mod capacity;
pub mod cgroup;
pub mod children;
pub mod flag;
pub mod held;
pub mod machine;
pub mod parker;
pub mod policy;
pub mod probe;
pub mod region;
pub mod shim;
pub mod signal;
pub mod stat;
pub mod status;
pub mod sys;
pub mod thread;

/// Locks a mutex whose data is valid between any two statements, so that poison means nothing.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
