//! Regulators that C knows by a file descriptor.
//!
//! The descriptor is the read end of a pipe, and a regulator is found by that pipe's inode. So a
//! duplicate works, and a reused number does not. A thread holds the write end, on which the kernel
//! reports the last close.

use crate::failure::{Failure, Result};
use libc::c_int;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pwqr_agent::fork::PerProcess;
use pwqr_agent::held::Held;
use pwqr_agent::lock;
use pwqr_agent::sys::thread::OsThread;
use pwqr_core::{BuildError, Registration, Regulator, Wakeup};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::fd::{AsFd, IntoRawFd};
use std::rc::Rc;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Mutex, Weak};

const FL_CLOEXEC: c_int = 0o2000000;
const FL_NONBLOCK: c_int = 0o4000;
const FL_AUTO: c_int = 0o10000000000;

type Inode = (libc::dev_t, libc::ino_t);

static OPEN: PerProcess<Mutex<BTreeMap<Inode, Arc<Regulator>>>> = PerProcess::new();

thread_local! {
    static REGISTERED: RefCell<Option<(Weak<Regulator>, Rc<Registration>)>> = const { RefCell::new(None) };
}

/// With the header's numbers.
#[derive(Clone, Copy)]
pub enum Op {
    GetConc,
    SetConc,
    Register,
    Unregister,
    Wake,
    WakeOc,
    Wait,
    Park,
    ShouldPark = 16,
}

impl Op {
    pub fn new(number: c_int) -> Result<Self> {
        use Op::*;
        let all = [GetConc, SetConc, Register, Unregister, Wake, WakeOc, Wait, Park, ShouldPark];
        let unknown = || Failure::invalid(format!("{number} is no PWQR_CTL_ operation"));
        all.into_iter().find(|op| *op as c_int == number).ok_or_else(unknown)
    }
}

pub fn create(flags: c_int) -> Result<c_int> {
    if flags & !(FL_CLOEXEC | FL_NONBLOCK | FL_AUTO) != 0 {
        return Err(Failure::invalid(format!("the flags {flags:#o} have an unknown bit")));
    }
    let nonblock = if flags & FL_NONBLOCK != 0 { OFlag::O_NONBLOCK } else { OFlag::empty() };
    let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | nonblock)?;
    let inode = nix::sys::stat::fstat(&reader).map(|stat| (stat.st_dev, stat.st_ino))?;
    let outlet = writer.try_clone()?;
    let builder = Regulator::builder();
    let regulator =
        Arc::new(if flags & FL_AUTO == 0 { builder.classic() } else { builder }.build()?);
    regulator.report_to_pipe(outlet)?;
    if flags & FL_CLOEXEC == 0 {
        fcntl(&reader, FcntlArg::F_SETFD(FdFlag::empty()))?;
    }
    // The thread cannot see a close before this function returns the descriptor.
    let writer = Held::new(writer)?;
    OsThread::spawn("pwqr-close", None, move || await_close(&writer, inode))
        .map_err(BuildError::Thread)?;
    crate::logger::report_degraded(|| regulator.stats());
    lock(OPEN.get()).insert(inode, regulator);
    Ok(reader.into_raw_fd())
}

fn await_close(writer: &Held, inode: Inode) {
    while let Some(writer) = writer.get() {
        if poll(&mut [PollFd::new(writer.as_fd(), PollFlags::empty())], PollTimeout::NONE).is_ok() {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    let closed = lock(OPEN.get()).remove(&inode);
    closed.inspect(|regulator| regulator.close());
}

pub fn find(file: &libc::stat) -> Result<Arc<Regulator>> {
    let found = lock(OPEN.get()).get(&(file.st_dev, file.st_ino)).cloned();
    found.ok_or(Failure::new(Errno::EBADF, "the descriptor is not a regulator of this process"))
}

pub fn control<'a>(
    regulator: &Arc<Regulator>,
    op: Op,
    val: c_int,
    ticket: impl FnOnce() -> Result<&'a AtomicU32>,
) -> Result<c_int> {
    let count = || usize::try_from(val).map_err(|_| Failure::invalid("the count is negative"));
    let result = match op {
        Op::GetConc => regulator.concurrency(),
        Op::SetConc => regulator
            .set_concurrency(count().unwrap_or(0))
            .map_err(|error| Failure::invalid(error.to_string()))?,
        Op::Register => register(regulator).map(|_| 0)?,
        Op::Unregister => {
            if registration(regulator).is_some() {
                REGISTERED.take();
            }
            0
        }
        Op::Wake => regulator.wake(count()?),
        Op::WakeOc => regulator.wake_overcommit(count()?),
        Op::Wait => {
            let ticket = ticket()?;
            woken(register(regulator)?.wait(ticket, val as u32))?
        }
        Op::Park => woken(register(regulator)?.park())?,
        Op::ShouldPark => register(regulator)?.should_park().into(),
    };
    Ok(result as c_int)
}

/// The calling thread's registration, if it is with this regulator.
fn registration(regulator: &Arc<Regulator>) -> Option<Rc<Registration>> {
    let current = REGISTERED.try_with(|slot| slot.borrow().clone()).ok()??;
    (current.0.as_ptr() == Arc::as_ptr(regulator)).then_some(current.1)
}

fn register(regulator: &Arc<Regulator>) -> Result<Rc<Registration>> {
    if let Some(current) = registration(regulator) {
        return Ok(current);
    }
    let new = Rc::new(regulator.register()?);
    let _ =
        REGISTERED.try_with(|slot| slot.replace(Some((Arc::downgrade(regulator), new.clone()))));
    Ok(new)
}

fn woken(wakeup: Wakeup) -> Result<usize> {
    let (errno, cause) = match wakeup {
        Wakeup::Woken => return Ok(0),
        Wakeup::Overcommitted => (Errno::EDQUOT, "the thread is one too many, and should park"),
        Wakeup::TicketChanged => (Errno::EWOULDBLOCK, "the ticket had changed"),
        Wakeup::Interrupted => (Errno::EINTR, "a signal handler ran"),
        _ => {
            let _ = REGISTERED.try_with(RefCell::take);
            (Errno::EBADFD, "the regulator was closed")
        }
    };
    Err(Failure::new(errno, cause))
}
