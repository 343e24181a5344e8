//! Finding every process that publishes pools.

use super::mapping::THREAD_NAME;
use super::{ControlError, Pid, Process};
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

/// Every process that publishes pools, in order of pid, or why it cannot be opened. Each one that
/// is kept holds two file descriptors.
pub fn scan() -> io::Result<impl Iterator<Item = (Pid, Result<Process, ControlError>)>> {
    let entries = fs::read_dir("/proc")?.flatten();
    let mut pids: Vec<Pid> =
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid)).collect();
    pids.sort_unstable();
    Ok(pids.into_iter().filter(|&pid| has_threads(pid)).filter_map(|pid| {
        match Process::open(pid) {
            Err(ControlError::NoProcess(_) | ControlError::NoPool(_)) => None,
            Err(ControlError::PermissionDenied(_)) if !has_publisher(pid) => None,
            opened => Some((pid, opened)),
        }
    }))
}

/// A publisher has at least two threads, and this is far cheaper than reading its maps.
fn has_threads(pid: Pid) -> bool {
    fs::metadata(format!("/proc/{pid}/task")).is_ok_and(|dir| dir.nlink() != 3)
}

/// Thread names are readable by anyone.
fn has_publisher(pid: Pid) -> bool {
    let mut tasks = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    tasks.any(|task| {
        fs::read(task.path().join("comm"))
            .is_ok_and(|name| name.trim_ascii_end() == THREAD_NAME.as_bytes())
    })
}
