//! System calls, thinly wrapped. Nearly all of this crate's `unsafe` is here.
#![allow(unsafe_code)]

pub mod affinity;
pub mod clock;
pub mod cpu;
pub mod futex;
pub mod library;
mod mappings;
pub mod mask;
pub mod sched;
pub mod sigrt;
pub mod thread;

pub use nix::errno::Errno;

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// Whether a call failed because the process or the system has no descriptor left.
pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Whether the process runs with more privilege than whoever set its environment (set-user-ID).
pub fn is_secure_exec() -> bool {
    // SAFETY: `getauxval` takes no pointer and has no precondition.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// Has `handler` called in the child of each fork. Returns whether that could be arranged.
pub(crate) fn on_fork(handler: extern "C" fn()) -> bool {
    // SAFETY: the only caller's handler touches nothing but an atomic.
    unsafe { libc::pthread_atfork(None, None, Some(handler)) == 0 }
}

/// Opens a file to read, or `None` if it is a pipe, which would hang the open.
pub fn open_unless_pipe(path: &Path) -> io::Result<Option<File>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    Ok((!file.metadata()?.file_type().is_fifo()).then_some(file))
}

/// Whether the process's exit has already ended its other threads, with their locks held. On Linux they run to the last.
pub fn is_exiting() -> bool {
    false
}
