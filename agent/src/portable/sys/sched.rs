//! Threads and CPUs.

use super::Errno;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub use crate::common::{Class, Cpu};

/// Nothing here needs to tell threads apart.
#[derive(Clone, Copy, Debug)]
pub struct Tid;

impl Cpu {
    /// The pool uses this only to spread its counters, so a number for each thread will do.
    #[inline]
    pub fn current() -> Self {
        static THREADS: AtomicU32 = AtomicU32::new(0);
        thread_local!(static OWN: Cpu = Cpu(THREADS.fetch_add(1, Relaxed)));
        OWN.with(|&own| own)
    }
}

pub fn online_cpus() -> usize {
    static CPUS: LazyLock<usize> = LazyLock::new(|| {
        let available = || std::thread::available_parallelism().map_or(1, usize::from);
        super::os::allowed_cpus().unwrap_or_else(available)
    });
    *CPUS
}

impl Class {
    pub fn enter(self) -> Result<(), Errno> {
        Err(Errno::LINUX_ONLY)
    }
}

pub fn set_nice(_nice: i8) -> Result<(), Errno> {
    Err(Errno::LINUX_ONLY)
}

pub fn nice() -> i8 {
    0
}

pub fn sleeps() -> Option<u64> {
    None
}

pub fn unpin() {}

pub fn ask_for_short_slices(_short: bool) {}
