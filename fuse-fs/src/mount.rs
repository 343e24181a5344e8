//! Mounting and unmounting.

use crate::fs::Fs;
use fuser::{Config, MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::mount::{MntFlags, umount2};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

/// The source that the mount table shows, by which our mounts are known.
const SOURCE: &str = "pwqr";

/// Who may enter the mount.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Audience {
    /// Only the user who mounted it.
    Owner,
    /// Every user, each to the files of their own processes. For anyone but root this needs
    /// `user_allow_other` in `/etc/fuse.conf`.
    Everyone,
}

/// A mounted tree. Dropping it unmounts.
pub struct Mount(Session<Fs>);

impl Mount {
    /// Mounts on `dir`, creating it if need be. A mount there whose server has died is removed first.
    pub fn new(dir: &Path, audience: Audience) -> io::Result<Self> {
        if resolve(dir).is_ok_and(|dir| is_ours(&dir)) {
            match nix::sys::statfs::statfs(dir) {
                Err(Errno::ENOTCONN | Errno::ECONNABORTED) => unmount(dir)?,
                _ => {
                    return Err(io::Error::new(
                        io::ErrorKind::ResourceBusy,
                        "it is already mounted",
                    ));
                }
            }
        }
        fs::create_dir_all(dir)?;
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(SOURCE.into()),
            MountOption::Subtype(SOURCE.into()),
            // The kernel checks each caller against the files' owner and mode.
            MountOption::DefaultPermissions,
            MountOption::NoExec,
        ];
        // Even reading `/proc` can wait for a process, as while it execs.
        config.n_threads = Some(4);
        config.acl =
            if audience == Audience::Everyone { SessionACL::All } else { SessionACL::Owner };
        Session::new(Fs::default(), dir, &config).map(Self)
    }

    /// Answers requests until the tree is unmounted and its last file is closed.
    pub fn serve(self) -> io::Result<()> {
        match self.0.run() {
            Err(error) if error.raw_os_error() == Some(Errno::ECONNABORTED as i32) => Ok(()),
            result => result,
        }
    }
}

/// Detaches the pwqr mount on `dir` at once, even if files in it are open or its server has died.
pub fn unmount(dir: &Path) -> io::Result<()> {
    let dir = resolve(dir)?;
    if !is_ours(&dir) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a pwqr mount"));
    }
    match umount2(&dir, MntFlags::MNT_DETACH) {
        Err(Errno::EPERM) => {
            let output = Command::new("fusermount3").args(["-u", "-z", "--"]).arg(&dir).output();
            let output = output
                .map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
            let complaint =
                || io::Error::other(String::from_utf8_lossy(output.stderr.trim_ascii()));
            output.status.success().then_some(()).ok_or_else(complaint)
        }
        result => Ok(result?),
    }
}

/// The real path, without the `stat` that a dead mount would fail.
fn resolve(dir: &Path) -> io::Result<PathBuf> {
    let handle = open(dir, OFlag::O_PATH | OFlag::O_CLOEXEC, nix::sys::stat::Mode::empty())?;
    fs::read_link(format!("/proc/self/fd/{}", handle.as_raw_fd()))
}

/// Whether the topmost mount on `dir` is a pwqr tree.
fn is_ours(dir: &Path) -> bool {
    let table = fs::read("/proc/self/mounts").unwrap_or_default();
    let mut mounts = table
        .split(|&byte| byte == b'\n')
        .map(|line| line.split(|&byte| byte == b' ').collect::<Vec<_>>());
    let top =
        mounts.rfind(|fields| fields.len() > 2 && pwqr_agent::cgroup::unescape(fields[1]) == dir);
    top.is_some_and(|fields| fields[0] == SOURCE.as_bytes() && fields[2].starts_with(b"fuse"))
}
