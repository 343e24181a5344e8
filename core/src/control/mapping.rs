//! The memfd behind the page, and its mapping as atomic words.
#![allow(unsafe_code)]

use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};
use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU32;

/// How the memfd appears in `/proc/<pid>/maps` and `/proc/<pid>/fd`.
pub(super) const PROC_NAME: &str = "/memfd:pwqr (deleted)";

/// Clients find the processes that they may not read by the name of their publisher's thread.
pub(super) const THREAD_NAME: &str = "pwqr-control";

/// A client maps the memfd too, and must not be taken for its publisher. So a client's mapping has
/// this length, past the end of the file if need be, and no publisher's ever does.
pub(super) const CLIENT_SPAN: usize = 16 << 20;

const SIZE_SEALS: SealFlag = SealFlag::F_SEAL_SHRINK.union(SealFlag::F_SEAL_GROW);

#[derive(Debug)]
pub(super) struct Mapping {
    map: MmapRaw,
    /// How much of the mapping the file backs.
    backed: usize,
}

/// A memfd that can be sealed and never executed, which some systems insist on.
pub(super) fn memfd(name: &str) -> nix::Result<File> {
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    match memfd_create(name, flags | MFdFlags::from_bits_retain(libc::MFD_NOEXEC_SEAL)) {
        // Before Linux 6.3.
        Err(nix::errno::Errno::EINVAL) => memfd_create(name, flags),
        result => result,
    }
    .map(File::from)
}

impl Mapping {
    /// A new, zeroed and sealed memfd, which a forked child does not map.
    pub fn create(bytes: usize) -> io::Result<(Self, File)> {
        // Exceeding the limit would raise SIGXFSZ.
        if getrlimit(Resource::RLIMIT_FSIZE)?.0 < bytes as _ {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let file = memfd("pwqr")?;
        file.set_len(bytes as u64)?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(SIZE_SEALS | SealFlag::F_SEAL_SEAL))?;
        let mapping = Self::open(&file, bytes).map_err(io::Error::other)?;
        mapping.map.advise(memmap2::Advice::DontFork)?;
        Ok((mapping, file))
    }

    /// Maps `span` bytes of a file, which must be unable to shrink under the mapping.
    pub fn open(file: &File, span: usize) -> Result<Self, &'static str> {
        let seals = fcntl(file, FcntlArg::F_GET_SEALS).map(SealFlag::from_bits_truncate);
        if !seals.is_ok_and(|seals| seals.contains(SIZE_SEALS)) {
            return Err("it is not sealed");
        }
        let backed =
            file.metadata().map_err(|_| "its size cannot be read")?.len().min(span as u64) as usize;
        let map = MmapOptions::new().len(span).map_raw(file).map_err(|_| "it cannot be mapped")?;
        Ok(Self { map, backed })
    }

    pub fn words(&self) -> &[AtomicU32] {
        // SAFETY: the mapping is page-aligned, writable, lives as long as `self`, and is backed
        // this far by a file that cannot shrink. Atomics allow writes by other processes.
        unsafe { std::slice::from_raw_parts(self.map.as_mut_ptr().cast(), self.backed / 4) }
    }
}
