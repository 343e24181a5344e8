//! The parser for `/proc/<pid>/status`; see proc_pid_status(5).

use std::path::{Path, PathBuf};

/// One reading of a process's or a thread's `status`.
#[derive(Debug, Default)]
pub struct Status(String);

impl Status {
    /// Reads the one in a directory of `/proc`. The thread's name there need not be UTF-8.
    pub fn read(dir: impl AsRef<Path>) -> Option<Self> {
        let bytes = std::fs::read(dir.as_ref().join("status")).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into()))
    }

    /// The words of a field, or none if it is missing.
    pub fn words(&self, name: &str) -> impl Iterator<Item = &str> + use<'_> {
        let value = self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap_or_default().split_whitespace()
    }

    /// A set of signals, with signal 1 in the lowest bit, or of capabilities.
    pub fn bits(&self, name: &str) -> Option<u128> {
        u128::from_str_radix(self.words(name).next()?, 16).ok()
    }
}

/// Each thread of the process with this directory of `/proc`: its own directory, and its id in the
/// process's own pid namespace.
pub fn tasks(process: impl AsRef<Path>) -> impl Iterator<Item = (PathBuf, u32)> {
    let is_nested = Status::read(&process).is_some_and(|it| it.words("NSpid").count() > 1);
    let task = move |entry: std::fs::DirEntry| {
        let id = match is_nested {
            true => Status::read(entry.path())?.words("NSpid").last()?.parse().ok()?,
            false => entry.file_name().to_str()?.parse().ok()?,
        };
        Some((entry.path(), id))
    };
    let entries = std::fs::read_dir(process.as_ref().join("task"));
    entries.into_iter().flatten().flatten().filter_map(task)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_found_by_its_whole_name() {
        let status = Status("Name:\tSigIgn: 2\nNSpid:\t70\t1\nSigIgn:\t0000000000001001\n".into());
        assert_eq!(Vec::from_iter(status.words("NSpid")), ["70", "1"]);
        assert_eq!([status.bits("SigIgn"), status.bits("Sig")], [Some(0x1001), None]);
    }

    #[test]
    fn a_name_that_is_not_utf8_hides_nothing() {
        let read = || {
            std::fs::write("/proc/thread-self/comm", b"caf\xe9").unwrap();
            Status::read("/proc/thread-self").unwrap()
        };
        let status = std::thread::spawn(read).join().unwrap();
        assert_eq!(status.words("Name").next(), Some("caf\u{fffd}"));
        assert!(status.bits("SigBlk").is_some());
    }
}
