//! The file descriptor that becomes readable on an excess: a pipe that holds at most one `int`.
//!
//! Only the write end is kept, so that the kernel tells it when the reader closes. Taking a stale
//! value back needs a reader, which is opened through `/proc` for that moment.

use super::waiters::Waiters;
use crate::lock::Lock;
use crate::regulator::monitor::Monitor;
use crate::regulator::role::Role;
use crate::regulator::supervisor::{SIGNAL_SPACING, Supervisor};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pwqr_agent::held::Held;
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Cause, Subject};
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::sync::Arc;
use std::time::Duration;

/// Brings a job loop's pipes up to date after each tick.
pub(super) struct Reporter {
    supervisor: Supervisor<Waiters>,
    monitor: Arc<Monitor<Waiters>>,
    pipes: Arc<Lock<Vec<ExcessPipe>>>,
}

impl Reporter {
    pub fn new(monitor: Arc<Monitor<Waiters>>, pipes: Arc<Lock<Vec<ExcessPipe>>>) -> Self {
        Self { supervisor: Supervisor::new(monitor.clone(), None), monitor, pipes }
    }
}

impl Subject for Reporter {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        let (next, mut pipes) = (self.supervisor.tick(cause), self.pipes.lock());
        pipes.retain_mut(|pipe| {
            let (excess, delay) =
                self.monitor.read(|it| (it.excess(), it.role.report_delay(&it.config)));
            pipe.update(excess, clock::now(), delay)
        });
        let unread = pipes.iter().any(|pipe| pipe.posted.is_some()).then_some(SIGNAL_SPACING);
        next.into_iter().chain(unread).min()
    }

    fn recover(&mut self) {
        self.supervisor.recover();
    }
}

pub(super) struct ExcessPipe {
    pipe: Held,
    /// The value in the pipe, as far as we know.
    posted: Option<usize>,
    /// When the last value was seen to have been read.
    read_at: Option<Duration>,
}

impl ExcessPipe {
    pub fn new(write_end: OwnedFd) -> io::Result<Self> {
        let pipe = File::from(write_end);
        fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // A pipe of one buffer is writable exactly when it is empty.
        fcntl(&pipe, FcntlArg::F_SETPIPE_SZ(1))?;
        // So that it can still be reopened after the process drops its privileges.
        pipe.set_permissions(Permissions::from_mode(0o444))?;
        Ok(Self { pipe: Held::new(pipe)?, posted: None, read_at: None })
    }

    /// Makes the pipe say `excess`, or nothing for 0. Returns false once either end is gone.
    ///
    /// For the agent's thread alone, which blocks `SIGPIPE`.
    fn update(&mut self, excess: usize, now: Duration, delay: Duration) -> bool {
        let Some(mut pipe) = self.pipe.get() else { return false };
        let mut fds = [PollFd::new(pipe.as_fd(), PollFlags::POLLOUT)];
        let _ = poll(&mut fds, PollTimeout::ZERO);
        let events = fds[0].revents().unwrap_or(PollFlags::empty());
        if events.contains(PollFlags::POLLERR) {
            return false;
        }
        if let Some(posted) = self.posted {
            let read = match events.contains(PollFlags::POLLOUT) {
                true => true,
                false if posted == excess => return true,
                false => match take_back(pipe) {
                    Ok(taken) => !taken,
                    Err(_) => return true,
                },
            };
            (self.posted, self.read_at) = (None, read.then_some(now));
        }
        if excess > 0 && self.read_at.is_none_or(|at| now - at >= delay) {
            let value = libc::c_int::try_from(excess).unwrap_or(libc::c_int::MAX);
            self.posted = pipe.write(&value.to_ne_bytes()).ok().map(|_| excess);
        }
        true
    }
}

/// Empties the pipe. Returns false if the application got there first.
fn take_back(pipe: &File) -> io::Result<bool> {
    let path = format!("/proc/thread-self/fd/{}", pipe.as_raw_fd());
    let mut reader = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    Ok(reader.read(&mut [0; size_of::<libc::c_int>()]).is_ok())
}
