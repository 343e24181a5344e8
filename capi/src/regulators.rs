//! Regulators that C knows by a file descriptor.
//!
//! The descriptor is the read end of a pipe, and a regulator is found by that pipe's inode. So a
//! duplicate works, and a reused number does not. A thread holds the write end, on which the kernel
//! reports the last close.

use libc::c_int;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pwqr_agent::lock;
use pwqr_agent::sys::fork::PerProcess;
use pwqr_core::{BuildError, RegisterError, Registration, Regulator, Wakeup};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, IntoRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Mutex, Weak};

const FL_CLOEXEC: c_int = 0o2000000;
const FL_NONBLOCK: c_int = 0o4000;

type Inode = (libc::dev_t, libc::ino_t);

static OPEN: PerProcess<Mutex<BTreeMap<Inode, Arc<Regulator>>>> = PerProcess::new();

thread_local! {
    static REGISTERED: RefCell<Option<(Weak<Regulator>, Rc<Registration>)>> = const { RefCell::new(None) };
}

/// In the order of the header's numbers.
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
}

impl Op {
    pub fn new(number: c_int) -> nix::Result<Self> {
        use Op::*;
        let all = [GetConc, SetConc, Register, Unregister, Wake, WakeOc, Wait, Park];
        all.into_iter().find(|op| *op as c_int == number).ok_or(Errno::EINVAL)
    }
}

pub fn build_errno(error: BuildError) -> Errno {
    match error {
        BuildError::Thread(_) => Errno::ENOMEM,
        BuildError::TooMany(_) => Errno::ENFILE,
        _ => Errno::EINVAL,
    }
}

fn io_errno(error: io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::ENOMEM, Errno::from_raw)
}

pub fn create(flags: c_int) -> nix::Result<c_int> {
    if flags & !(FL_CLOEXEC | FL_NONBLOCK) != 0 {
        return Err(Errno::EINVAL);
    }
    let nonblock = if flags & FL_NONBLOCK != 0 { OFlag::O_NONBLOCK } else { OFlag::empty() };
    let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | nonblock)?;
    let inode = nix::sys::stat::fstat(&reader).map(|stat| (stat.st_dev, stat.st_ino))?;
    let outlet = writer.try_clone().map_err(io_errno)?;
    let regulator = Arc::new(Regulator::builder().classic().build().map_err(build_errno)?);
    regulator.report_to(outlet).map_err(io_errno)?;
    if flags & FL_CLOEXEC == 0 {
        fcntl(&reader, FcntlArg::F_SETFD(FdFlag::empty()))?;
    }
    // The thread cannot see a close before this function returns the descriptor.
    pwqr_agent::sys::sched::spawn_masked("pwqr-close", move || await_close(&writer, inode))
        .map_err(|_| Errno::ENOMEM)?;
    lock(OPEN.get()).insert(inode, regulator);
    Ok(reader.into_raw_fd())
}

fn await_close(writer: &OwnedFd, inode: Inode) {
    while poll(&mut [PollFd::new(writer.as_fd(), PollFlags::empty())], PollTimeout::NONE).is_err() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    let closed = lock(OPEN.get()).remove(&inode);
    closed.inspect(|regulator| regulator.close());
}

pub fn find(file: &libc::stat) -> nix::Result<Arc<Regulator>> {
    lock(OPEN.get()).get(&(file.st_dev, file.st_ino)).cloned().ok_or(Errno::EBADF)
}

pub fn control<'a>(
    regulator: &Arc<Regulator>,
    op: Op,
    val: c_int,
    ticket: impl FnOnce() -> nix::Result<&'a AtomicU32>,
) -> nix::Result<c_int> {
    let count = || usize::try_from(val).map_err(|_| Errno::EINVAL);
    let result = match op {
        Op::GetConc => regulator.concurrency(),
        Op::SetConc => {
            regulator.set_concurrency(count().unwrap_or(0)).map_err(|_| Errno::EINVAL)?
        }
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
    };
    Ok(result as c_int)
}

/// The calling thread's registration, if it is with this regulator.
fn registration(regulator: &Arc<Regulator>) -> Option<Rc<Registration>> {
    let current = REGISTERED.try_with(|slot| slot.borrow().clone()).ok()??;
    (current.0.as_ptr() == Arc::as_ptr(regulator)).then_some(current.1)
}

fn register(regulator: &Arc<Regulator>) -> nix::Result<Rc<Registration>> {
    if let Some(current) = registration(regulator) {
        return Ok(current);
    }
    let new = Rc::new(regulator.register().map_err(|error| match error {
        RegisterError::Closed => Errno::EBADFD,
        RegisterError::Full => Errno::ENOMEM,
        _ => Errno::EINVAL,
    })?);
    let _ =
        REGISTERED.try_with(|slot| slot.replace(Some((Arc::downgrade(regulator), new.clone()))));
    Ok(new)
}

fn woken(wakeup: Wakeup) -> nix::Result<usize> {
    match wakeup {
        Wakeup::Woken => Ok(0),
        Wakeup::Overcommitted => Err(Errno::EDQUOT),
        Wakeup::TicketChanged => Err(Errno::EWOULDBLOCK),
        Wakeup::Interrupted => Err(Errno::EINTR),
        _ => {
            let _ = REGISTERED.try_with(RefCell::take);
            Err(Errno::EBADFD)
        }
    }
}
