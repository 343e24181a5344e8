//! What the C and Python libraries need, and a Rust caller does not. It is no part of the API.

use super::{JoinHandle, Pool};
use crate::{BuildError, Builder};
use std::time::Duration;

#[doc(hidden)]
impl Pool {
    /// Whether the caller is one of the pool's threads, be it in a job, a hook or a destructor.
    pub fn includes_caller(&self) -> bool {
        !self.engine().is_inherited() && self.engine().threads().includes_caller()
    }

    /// Whether a shutdown has seen the last of the pool's threads exit. A forked child has none.
    pub fn is_joined(&self) -> bool {
        self.engine().is_inherited() || self.engine().threads().are_joined()
    }
}

#[doc(hidden)]
impl<T> JoinHandle<T> {
    /// Waits as joining does, but leaves the result. Returns whether the job has finished.
    pub fn wait_until_finished(&self, timeout: Option<Duration>) -> bool {
        self.wait(timeout)
    }
}

#[doc(hidden)]
impl Builder<Pool> {
    /// Builds a pool under a lock. Warnings are logged only once `keep` has stored it and released that.
    pub fn build_shared<R>(self, keep: impl FnOnce(Pool) -> R) -> Result<R, BuildError> {
        self.build_into(keep)
    }
}

#[cfg(native)]
#[doc(hidden)]
impl crate::Regulator {
    /// [`overcommit_fd`](Self::overcommit_fd) on the caller's own pipe.
    pub fn report_to_pipe(&self, write_end: std::os::fd::OwnedFd) -> std::io::Result<()> {
        self.report_to(write_end)
    }
}
