//! Finding a process's page through `/proc`.

use super::mapping::{CLIENT_SPAN, PROC_NAME, memfd};
use super::{ControlError, Pid};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat, readlinkat};
use nix::sys::stat::Mode;
use pwqr_agent::stat::{RunState, Stat};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// An open `/proc/<pid>`. It names one process for good: after that one exits every lookup fails,
/// even if the pid is used again.
#[derive(Debug)]
pub(super) struct ProcDir {
    pub pid: Pid,
    dir: OwnedFd,
}

impl ProcDir {
    pub fn open(pid: Pid) -> Result<Self, ControlError> {
        let dir = File::open(format!("/proc/{pid}"))
            .map_err(|error| ControlError::from_io(pid, error))?;
        Ok(Self { pid, dir: dir.into() })
    }

    fn file(&self, name: &str, flags: OFlag) -> Result<File, ControlError> {
        let fd = openat(&self.dir, name, flags | OFlag::O_CLOEXEC, Mode::empty());
        fd.map(File::from).map_err(|errno| ControlError::from_io(self.pid, errno))
    }

    fn io<T>(&self, result: io::Result<T>) -> Result<T, ControlError> {
        result.map_err(|error| ControlError::from_io(self.pid, error))
    }

    /// The state and name of a process that is alive.
    pub fn stat(&self) -> Result<(RunState, String), ControlError> {
        let mut line = [0; 1024];
        let len = self.io(self.file("stat", OFlag::O_RDONLY)?.read(&mut line))?;
        match Stat::parse(&line[..len]) {
            Some(stat) if stat.state != RunState::Dead => {
                Ok((stat.state, String::from_utf8_lossy(stat.name).into()))
            }
            _ => Err(ControlError::NoProcess(self.pid)),
        }
    }

    /// The owner of the `fd` directory, which is root for a process that is not dumpable.
    pub fn owner(&self) -> Result<(u32, u32), ControlError> {
        let stat = nix::sys::stat::fstatat(&self.dir, "fd", nix::fcntl::AtFlags::empty());
        stat.map(|stat| (stat.st_uid, stat.st_gid))
            .map_err(|errno| ControlError::from_io(self.pid, errno))
    }

    /// Whether `link`, such as `fd/5`, names a page. Never `stat`: the file could be on a mount
    /// that the caller itself is serving.
    pub fn is_page(&self, link: &str) -> Result<bool, ControlError> {
        match readlinkat(&self.dir, link) {
            // Some capabilities open `maps` and list `fd`, but do not follow its links.
            Err(Errno::EACCES | Errno::EPERM) => Err(ControlError::PermissionDenied(self.pid)),
            target => Ok(target.is_ok_and(|target| target == PROC_NAME)),
        }
    }

    /// Opens the memfd that the process has mapped, and names its link. A forked child has the
    /// descriptor of its parent's, but not the mapping.
    pub fn find_page(&self) -> Result<(File, String), ControlError> {
        let mut inodes = Vec::new();
        for line in BufReader::new(self.file("maps", OFlag::O_RDONLY)?).split(b'\n') {
            inodes.extend(published_inode(&self.io(line)?));
        }
        if !inodes.is_empty() {
            for entry in self.io(fs::read_dir(own_link(&self.dir).join("fd")))?.flatten() {
                let link = format!("fd/{}", entry.file_name().to_string_lossy());
                if self.is_page(&link)?
                    && let Some(file) = self.open_memfd(&link)?
                    && inodes.contains(&self.io(file.metadata())?.ino())
                {
                    return Ok((file, link));
                }
            }
        }
        self.stat()?;
        Err(ControlError::NoPool(self.pid))
    }

    /// The process may swap the descriptor for a device or a FIFO at any moment, so take hold of
    /// the path first, and open it only if it is on the mount that holds ordinary memfds.
    fn open_memfd(&self, link: &str) -> Result<Option<File>, ControlError> {
        let path = match self.file(link, OFlag::O_PATH) {
            Err(ControlError::NoProcess(_)) => return Ok(None),
            other => other?,
        };
        if !self.io(is_memfd(&path, mount_id))? {
            return Ok(None);
        }
        // Non-blocking, or a lease on the file could hold up the open.
        let flags = OFlag::O_RDWR | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        self.io(nix::fcntl::open(&own_link(&path), flags, Mode::empty()).map_err(Into::into))
            .map(|fd| Some(fd.into()))
    }
}

/// The inode in a line of `maps`, if the line is a publisher's mapping of its page.
fn published_inode(line: &[u8]) -> Option<u64> {
    let mut fields =
        std::str::from_utf8(line.strip_suffix(PROC_NAME.as_bytes())?).ok()?.split_whitespace();
    let (start, end) = fields.next()?.split_once('-')?;
    let span =
        u64::from_str_radix(end, 16).ok()?.checked_sub(u64::from_str_radix(start, 16).ok()?)?;
    fields.nth(3)?.parse().ok().filter(|_| span != CLIENT_SPAN as u64)
}

fn own_link(fd: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_raw_fd()).into()
}

/// Asks the file itself only where the kernel names no mounts, as under gVisor: a file on a FUSE
/// mount could keep the caller waiting.
fn is_memfd(file: &File, mount_id: fn(&File) -> Option<String>) -> io::Result<bool> {
    let ours = memfd("pwqr-client")?;
    if let Some(mount) = mount_id(&ours) {
        return Ok(mount_id(file) == Some(mount));
    }
    let (theirs, ours) = (file.metadata()?, ours.metadata()?);
    Ok(theirs.is_file() && theirs.dev() == ours.dev())
}

fn mount_id(file: &File) -> Option<String> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    info.lines().find(|line| line.starts_with("mnt_id:")).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_memfd_passes_whether_or_not_the_kernel_names_mounts() {
        let pipe = File::from(OwnedFd::from(io::pipe().unwrap().0));
        let [device, program] = ["/dev/null", "/proc/self/exe"].map(|at| File::open(at).unwrap());
        let files = [memfd("page").unwrap(), pipe, device, program];
        for mount_id in [mount_id, |_: &File| None] {
            let passes = files.each_ref().map(|file| is_memfd(file, mount_id).unwrap());
            assert_eq!(passes, [true, false, false, false]);
        }
    }
}
