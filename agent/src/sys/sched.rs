//! Threads, CPUs and scheduling classes.

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::{SysconfVar, sysconf};
use std::os::unix::thread::JoinHandleExt;
use std::time::Duration;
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
}

/// How many CPUs the machine has online.
pub fn online_cpus() -> usize {
    sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten().map_or(1, |cpus| cpus as usize)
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
    /// `SCHED_OTHER`.
    Normal,
    /// `SCHED_FIFO` at this priority. Threads and processes started from it are `Normal`.
    Fifo(u8),
}

impl Class {
    fn policy_and_priority(self) -> (libc::c_int, libc::c_int) {
        // Without CAP_SYS_NICE the reset flag cannot be cleared, so `Normal` keeps it.
        match self {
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

/// Asks for time slices of this length for a thread, or with `None` for the default. A thread that
/// wakes preempts one whose slice is longer; neither gets more CPU time. Kernels before 6.12 ignore
/// this, and so does any class but `SCHED_OTHER`. Threads and processes inherit it.
pub fn set_slice(tid: Tid, slice: Option<Duration>) -> nix::Result<()> {
    // SAFETY: all zeroes is a valid `sched_attr`, and the kernel uses at most the size it is given.
    unsafe {
        let mut attr: libc::sched_attr = std::mem::zeroed();
        let (tid, size) = (tid.as_raw(), size_of_val(&attr) as libc::c_uint);
        Errno::result(libc::syscall(libc::SYS_sched_getattr, tid, &raw mut attr, size, 0))?;
        if attr.sched_policy != libc::SCHED_OTHER as u32 {
            return Ok(());
        }
        attr.sched_runtime = slice.unwrap_or_default().as_nanos() as u64;
        Errno::result(libc::syscall(libc::SYS_sched_setattr, tid, &raw const attr, 0)).map(drop)
    }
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
