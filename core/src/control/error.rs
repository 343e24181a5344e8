//! Why a process could not be read or retuned.

use super::Pid;
use std::io;

/// A request to another process failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    /// It does not exist, or has exited.
    #[error("no such process: {0}")]
    NoProcess(Pid),
    /// It publishes nothing.
    #[error("process {0} has no pool: it does not use pwqr, has not built one yet, or hides it")]
    NoPool(Pid),
    /// It has pools, but not this one.
    #[error("process {pid} has no pool named {name:?}; it has {known:?}")]
    #[allow(missing_docs, reason = "the fields are those of the message")]
    NoSuchPool { pid: Pid, name: String, known: Vec<String> },
    /// The caller may not look into it.
    #[error(
        "permission denied for process {0}: run as its owner, or as root with CAP_SYS_PTRACE; a \
         process that is not dumpable, as after a change of user, is visible to root alone"
    )]
    PermissionDenied(Pid),
    /// It is stopped, so it cannot answer.
    #[error("process {0} is stopped, and answers only once it continues (kill -CONT {0})")]
    Stopped(Pid),
    /// It did not answer in time.
    #[error("process {0} did not answer in time: it may be frozen or starved of CPU")]
    Unresponsive(Pid),
    /// Its page has a layout that this client does not know.
    #[error("process {0} uses the newer page layout {1}: upgrade pwqrctl")]
    NewerLayout(Pid, u32),
    /// Its page cannot be trusted or understood.
    #[error("process {0} has an unusable page: {1}")]
    BadPage(Pid, &'static str),
    /// It refused an unknown key or a bad value, and changed nothing.
    #[error("{0}")]
    Invalid(String),
    /// It does not allow this edit, and changed nothing.
    #[error("{0}")]
    Forbidden(String),
    /// Something failed on the client's side.
    #[error("cannot reach process {0}: {1}")]
    Io(Pid, io::Error),
}

impl ControlError {
    pub(super) fn from_io(pid: Pid, error: impl Into<io::Error>) -> Self {
        let error = error.into();
        match error.raw_os_error() {
            Some(libc::ENOENT | libc::ESRCH) => Self::NoProcess(pid),
            Some(libc::EACCES | libc::EPERM) => Self::PermissionDenied(pid),
            _ => Self::Io(pid, error),
        }
    }
}
