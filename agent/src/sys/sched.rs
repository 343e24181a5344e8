//! Threads, CPUs and scheduling classes.

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{SigSet, SigmaskHow};
use std::os::unix::thread::JoinHandleExt;
use std::{io, thread};

/// A kernel thread id.
pub type Tid = nix::unistd::Pid;
pub use nix::unistd::gettid;

/// A CPU's number.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Cpu(pub u32);

impl Cpu {
    /// The CPU that the caller is on.
    #[inline]
    pub fn current() -> Self {
        // SAFETY: `sched_getcpu` has no precondition.
        Self(unsafe { libc::sched_getcpu() }.max(0) as u32)
    }

    /// Confines the calling thread to this CPU.
    pub fn pin(self) -> nix::Result<()> {
        let mut only = CpuSet::new();
        only.set(self.0 as usize)?;
        sched_setaffinity(Tid::from_raw(0), &only)
    }

    /// Moves the calling thread to this CPU, if it may run there, and leaves its affinity as it was.
    pub fn visit(self) {
        let me = Tid::from_raw(0);
        let allowed =
            sched_getaffinity(me).ok().filter(|mask| mask.is_set(self.0 as usize) == Ok(true));
        let Some(before) = allowed.filter(|_| self.pin().is_ok()) else { return };
        if affinity(me).is_ok_and(|now| now != [self]) {
            return; // Somebody has set another mask meanwhile, which stands.
        }
        // The kernel remembers the mask that was asked for. A thread that only its cpuset
        // restricted must ask for every CPU, or it would not follow when the cpuset grows.
        let mut every = CpuSet::new();
        (0..CpuSet::count()).for_each(|cpu| _ = every.set(cpu));
        if sched_setaffinity(me, &every).and_then(|()| sched_getaffinity(me)) != Ok(before) {
            let _ = sched_setaffinity(me, &before);
        }
    }
}

/// The online CPUs that a thread may use.
pub fn affinity(tid: Tid) -> nix::Result<Vec<Cpu>> {
    let set = sched_getaffinity(tid)?;
    Ok((0..CpuSet::count()).filter(|&n| set.is_set(n) == Ok(true)).map(|n| Cpu(n as u32)).collect())
}

/// How many online CPUs a thread may use.
pub fn affinity_count(tid: Tid) -> nix::Result<usize> {
    // SAFETY: all zeroes is the empty set, and the kernel writes at most the size that it is given.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        Errno::result(libc::sched_getaffinity(tid.as_raw(), size_of_val(&set), &mut set))?;
        Ok(libc::CPU_COUNT(&set) as usize)
    }
}

/// Lets the caller run wherever `other` may, so that one pinned thread does not pin every thread
/// that descends from it. Does nothing where affinity calls are denied.
pub fn share_affinity_of(other: Tid) {
    let me = Tid::from_raw(0);
    let (Ok(mine), Ok(theirs)) = (sched_getaffinity(me), affinity(other)) else { return };
    let mut both = mine;
    for cpu in theirs {
        let _ = both.set(cpu.0 as usize);
    }
    if both != mine {
        let _ = sched_setaffinity(me, &both);
    }
}

/// A scheduling class.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Class {
    /// `SCHED_IDLE`: runs when nothing else wants the CPU.
    Idle,
    /// `SCHED_OTHER`.
    Normal,
    /// `SCHED_FIFO` at this priority. Threads and processes started from it are `Normal`.
    Fifo(u8),
}

impl Class {
    fn policy_and_priority(self) -> (libc::c_int, libc::c_int) {
        // Without CAP_SYS_NICE the reset flag cannot be cleared, so `Normal` keeps it.
        match self {
            Self::Idle => (libc::SCHED_IDLE, 0),
            Self::Normal => (libc::SCHED_OTHER | libc::SCHED_RESET_ON_FORK, 0),
            Self::Fifo(priority) => (libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, priority.into()),
        }
    }

    /// Moves the calling thread to this class.
    pub fn enter(self) -> nix::Result<()> {
        // SAFETY: `pthread_self` has no precondition, and the calling thread is alive.
        unsafe { self.set(libc::pthread_self()) }
    }

    /// Moves another thread to this class, which it need not be running for.
    pub fn apply<T>(self, thread: &thread::JoinHandle<T>) -> nix::Result<()> {
        // SAFETY: a thread whose handle is borrowed is neither joined nor detached.
        unsafe { self.set(thread.as_pthread_t() as _) }
    }

    unsafe fn set(self, thread: libc::pthread_t) -> nix::Result<()> {
        let (policy, priority) = self.policy_and_priority();
        // SAFETY: all zeroes is a valid `sched_param`; the caller vouches for the thread.
        let status = unsafe {
            let mut param: libc::sched_param = std::mem::zeroed();
            param.sched_priority = priority;
            libc::pthread_setschedparam(thread, policy, &param)
        };
        if status == 0 { Ok(()) } else { Err(Errno::from_raw(status)) }
    }
}

/// Sets the calling thread's nice value.
pub fn set_nice(nice: i8) -> nix::Result<()> {
    // SAFETY: `setpriority` takes no pointer.
    let status =
        unsafe { libc::setpriority(libc::PRIO_PROCESS, gettid().as_raw() as _, nice.into()) };
    Errno::result(status).map(drop)
}

/// Starts a service thread that has every signal blocked from its first instruction, so that it
/// never takes one meant for the application.
pub fn spawn_masked(
    name: &str,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = thread::Builder::new().name(name.into()).spawn(body);
    before.thread_set_mask()?;
    spawned
}
