//! The half of pwqr that watches and decides. It knows threads and CPUs, and jobs only as counts.
//!
//! This crate is the inside of `pwqr-core`, which pins its exact version. Applications depend on
//! `pwqr-core` alone.
//!
//! - Watching: [`probe`] reads a thread's scheduler state, [`machine`] the idle time,
//!   [`computing`] the process's own work, [`resources`] its descriptors and memory, and [`awaiters`] the async
//!   tasks; [`capacity`] counts the CPUs.
//! - Deciding: [`policy`] is a pure function of samples and time.
//! - Acting: the park [`flag`], the real-time [`signal`] and the preemptible [`region`].
//! - [`thread`] is the one thread per process that drives all of it.
#![cfg_attr(not(native), allow(dead_code, reason = "only the signal handler uses it"))]

pub mod awaiters;
pub mod budget;
mod common;
pub mod flag;
pub mod fork;
pub mod parker;
pub mod policy;
pub mod region;
pub mod shim;
pub mod thread;

// The one place where the system is chosen. Both folders have the modules that a pool needs.
#[cfg(native)]
mod linux;
#[cfg(not(native))]
mod portable;
#[cfg(native)]
pub use linux::*;
#[cfg(not(native))]
pub use portable::*;

/// Locks a mutex whose data is valid between any two statements, so that poison means nothing.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
