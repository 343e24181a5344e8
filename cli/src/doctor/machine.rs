//! What this machine and user give a pwqr application.

use super::finding::{Finding, Kind};
use crate::plural::counted;
use nix::libc::S_ISUID;
use nix::sys::prctl::get_no_new_privs;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{AccessFlags, access, geteuid};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::probe::Probe;
use pwqr_agent::signal::{Choice, Delivery, Signal};
use pwqr_agent::status::Status;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Its bit in a set of capabilities.
const CAP_SYS_ADMIN: u32 = 21;

pub(super) fn examine() -> Vec<Finding> {
    let checks =
        [("signal", signal()), ("/proc", proc()), ("FUSE", fuse()), ("quota", Ok(quota()))];
    let finding = |(subject, verdict): (&str, Result<String, String>)| Finding {
        subject: subject.into(),
        healthy: verdict.is_ok(),
        ..Finding::problem(Kind::Machine, verdict.unwrap_or_else(|problem| problem))
    };
    checks.map(finding).into()
}

fn signal() -> Result<String, String> {
    let flag = pwqr_agent::flag::ParkFlag::default();
    let raised = Signal::claim(Choice::Free, Delivery::Agent)
        .and_then(|signal| signal.raise(&flag).map(|()| signal));
    match raised.map_err(|why| format!("{why}; the park flag would work alone"))? {
        signal if flag.take() => {
            Ok(format!("real-time signal {} is free and is delivered", signal.number()))
        }
        signal => Err(format!("real-time signal {} was sent but did not arrive", signal.number())),
    }
}

fn proc() -> Result<String, String> {
    match Probe::current().observe().map(|seen| seen.cpu) {
        Some(Err(why)) => Err(format!("{why}; mount procfs, or blocked threads are found late")),
        _ => Ok("threads' scheduler states can be read".into()),
    }
}

fn fuse() -> Result<String, String> {
    access("/dev/fuse", AccessFlags::R_OK | AccessFlags::W_OK).map_err(|errno| {
        format!("/dev/fuse cannot be opened ({errno}); every command but `mount` works without it")
    })?;
    let status = Status::read("/proc/self").unwrap_or_default();
    let may_mount = |set| status.bits(set).map(|set| set >> CAP_SYS_ADMIN & 1 == 1);
    if !may_mount("CapEff").unwrap_or(geteuid().is_root()) {
        let helper = fusermount().ok_or(
            "fusermount3 is not on PATH; install the fuse3 package to use `mount`".to_owned(),
        )?;
        let obstacles = [
            (get_no_new_privs() == Ok(true), "this process has no_new_privs set"),
            (may_mount("CapBnd") == Some(false), "this process's bounding set lacks CAP_SYS_ADMIN"),
            (!runs_as_root(&helper), "it is not set-user-ID root, or is on a nosuid mount"),
        ];
        if let Some((_, why)) = obstacles.into_iter().find(|(holds, _)| *holds) {
            return Err(format!(
                "fusermount3 cannot gain the right to mount, since {why}; every command but `mount` works without it"
            ));
        }
    }
    Ok("this user can mount the file tree".into())
}

fn fusermount() -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|dir| dir.join("fusermount3")).find(|file| file.exists())
}

fn runs_as_root(program: &Path) -> bool {
    program.metadata().is_ok_and(|file| file.uid() == 0 && file.mode() & S_ISUID != 0)
        && !statvfs(program).is_ok_and(|mount| mount.flags().contains(FsFlags::ST_NOSUID))
}

fn quota() -> String {
    let capacity = Capacity::current();
    let quota = capacity.quota.map_or("no cgroup quota".into(), |quota| {
        format!("a cgroup quota of {}", counted(quota.cpus(), "CPU"))
    });
    format!(
        "{} and {quota}, so automatic concurrency is {}",
        counted(capacity.cpus, "CPU"),
        capacity.threads()
    )
}
