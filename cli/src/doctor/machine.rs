//! What this machine and user give a pwqr application.

use super::finding::{Finding, Kind};
use crate::plural::counted;
use nix::unistd::{AccessFlags, access, geteuid};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::probe::Probe;
use pwqr_agent::signal::{Choice, Delivery, Signal};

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
    let path = std::env::var_os("PATH").unwrap_or_default();
    match geteuid().is_root()
        || std::env::split_paths(&path).any(|dir| dir.join("fusermount3").exists())
    {
        true => Ok("this user can mount the file tree".into()),
        false => Err("fusermount3 is not on PATH; install the fuse3 package to use `mount`".into()),
    }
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
