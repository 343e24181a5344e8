//! `mount` and `unmount`.

use crate::failure::{Exit, Failure, Outcome};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pwqr_agent::status::Status;
use pwqr_fuse::{Audience, Mount};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::sync::mpsc;
use std::thread;

pub fn serve(dir: &Path, allow_other: bool) -> Outcome {
    // Each process in the tree takes two descriptors.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    // Under nohup, a hang-up stays ignored.
    let hangup = (!hangup_is_ignored()).then_some(SIGHUP);
    let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hangup))?;
    let mount = Mount::new(dir, if allow_other { Audience::Everyone } else { Audience::Owner })
        .map_err(|error| {
            Failure::new(
                Exit::Failure,
                format!(
                    "cannot mount on {dir:?}: {}; `pwqrctl doctor` checks FUSE",
                    error.to_string().trim()
                ),
            )
        })?;

    if let Err(error) = announce_readiness() {
        crate::complain(format!(
            "cannot tell the service manager that the tree is mounted: {error}"
        ));
    }

    let ((ended, end), point) = (mpsc::channel(), mount.point());
    let on_end = |wait: Box<dyn FnOnce() -> std::io::Result<()> + Send>| {
        let (ended, closer) = (ended.clone(), signals.handle());
        thread::Builder::new().spawn(move || (ended.send(wait()), closer.close())).map(drop)
    };
    // Exiting fails any file that is still open, and waits for none.
    let watched = point.clone();
    on_end(Box::new(move || watched.await_unmount()))?;
    on_end(Box::new(move || mount.serve()))?;
    match signals.forever().next() {
        Some(_) => point.unmount().map_err(|error| cannot_unmount(dir, error)),
        None => Ok(end.recv().unwrap_or(Ok(()))?),
    }
}

/// As sd_notify(3) describes, if a service manager is waiting for it.
fn announce_readiness() -> std::io::Result<()> {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return Ok(());
    };
    let address = match socket.as_encoded_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&socket),
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?).map(drop)
}

fn hangup_is_ignored() -> bool {
    let ignored = Status::read("/proc/self").and_then(|status| status.bits("SigIgn"));
    ignored.is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}

fn cannot_unmount(dir: &Path, error: std::io::Error) -> Failure {
    Failure::new(Exit::Failure, format!("cannot unmount {dir:?}: {error}"))
}

pub fn unmount(dir: &Path) -> Outcome {
    pwqr_fuse::unmount(dir).map_err(|error| cannot_unmount(dir, error))
}
