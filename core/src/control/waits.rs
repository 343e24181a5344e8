//! What a sleeping thread waits on, from the system call that it is in.
//!
//! The application reads this of its own threads, because `/proc` shows a system call to an
//! outsider only with the right to attach a debugger. After a change of user it is the other way round:
//! only root may read the call, so the client does, and asks the application to name its descriptors.

use super::report::{Wait, WaitKind};
use super::request::Owned;
use super::socket;
use pwqr_agent::probe::Probe;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

const MAX_TEXT_BYTES: usize = 256;
/// How many of the descriptors of a `poll`, a `select` or an epoll are looked at, and how many are named.
const POLLED: usize = 16;
const NAMED: usize = 3;
const EPOLL: &str = "anon_inode:[eventpoll]";

/// Where a system call's arguments say what it waits on.
enum Subject {
    Futex,
    Time,
    /// The first argument is a pid, or negative for several.
    Child,
    /// The first argument says whether the second is a pid.
    ChildById,
    Descriptor,
    Epoll,
    Polled,
    Selected,
    /// The index of the argument that is a path.
    Path(usize),
}

fn subject(call: libc::c_long) -> Option<Subject> {
    use libc::*;
    #[allow(non_upper_case_globals, reason = "the names are libc's")]
    Some(match call {
        SYS_futex => Subject::Futex,
        SYS_nanosleep | SYS_clock_nanosleep => Subject::Time,
        SYS_wait4 => Subject::Child,
        SYS_waitid => Subject::ChildById,
        SYS_read | SYS_readv | SYS_pread64 | SYS_preadv | SYS_write | SYS_writev | SYS_pwrite64
        | SYS_pwritev | SYS_recvfrom | SYS_recvmsg | SYS_recvmmsg | SYS_sendto | SYS_sendmsg
        | SYS_sendmmsg | SYS_accept4 | SYS_connect | SYS_fsync | SYS_fdatasync | SYS_flock
        | SYS_fcntl | SYS_ioctl | SYS_splice | SYS_copy_file_range | SYS_fallocate
        | SYS_getdents64 | SYS_io_uring_enter => Subject::Descriptor,
        SYS_epoll_pwait | SYS_epoll_pwait2 => Subject::Epoll,
        SYS_ppoll => Subject::Polled,
        SYS_pselect6 => Subject::Selected,
        SYS_openat | SYS_statx | SYS_unlinkat | SYS_mkdirat => Subject::Path(1),
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        SYS_accept | SYS_sendfile => Subject::Descriptor,
        #[cfg(target_arch = "x86_64")]
        SYS_epoll_wait => Subject::Epoll,
        #[cfg(target_arch = "x86_64")]
        SYS_poll => Subject::Polled,
        #[cfg(target_arch = "x86_64")]
        SYS_select => Subject::Selected,
        #[cfg(target_arch = "x86_64")]
        SYS_open | SYS_unlink | SYS_rename | SYS_mkdir => Subject::Path(0),
        _ => return None,
    })
}

/// What a call's arguments come to, as far as that can be told from outside the process.
pub(super) enum Target {
    Known(Wait),
    Owned(Owned),
}

/// A call with a timeout goes on under another number once its process has been stopped and continued.
/// Its arguments are as they were, and the kernel function shows which it is.
fn restarted(thread: &Path) -> Option<Subject> {
    let function = fs::read_to_string(thread.join("wchan")).ok().filter(|name| name != "0")?;
    Some(match () {
        () if function.contains("futex") => Subject::Futex,
        () if function.contains("poll") => Subject::Polled,
        // The only other such call. The kernel may count its functions as the scheduler's, and hide them.
        () => Subject::Time,
    })
}

/// `call` is the line in the `syscall` file of the `thread` directory. `None` if that names nothing.
///
/// Only a job's epoll is looked into. Any other is most likely an idle event loop's.
pub(super) fn target(thread: &Path, call: &str, is_in_job: bool) -> Option<Target> {
    let mut fields = call.split_whitespace();
    let subject = match fields.next()?.parse().ok()? {
        libc::SYS_restart_syscall => restarted(thread),
        number => subject(number),
    }?;
    let hex = |field: &str| u64::from_str_radix(field.strip_prefix("0x")?, 16).ok();
    let arguments: Vec<u64> = fields.map(hex).collect::<Option<_>>()?;
    let [first, second, third] = *arguments.first_chunk()?;
    let known = |kind, what| Target::Known(Wait::new(kind, what));
    let (child, any_of) =
        (|pid| Target::Owned(Owned::Child(pid)), |fds| Target::Owned(Owned::AnyOf(fds)));
    Some(match subject {
        Subject::Futex => known(WaitKind::Lock, format!("{first:#x}")),
        Subject::Time => known(WaitKind::Sleep, String::new()),
        Subject::Child => child(Some(first as i32).filter(|&pid| pid > 0)),
        Subject::ChildById => child((first as u32 == libc::P_PID).then_some(second as i32)),
        Subject::Epoll if !is_in_job => known(WaitKind::File, EPOLL.into()),
        Subject::Descriptor | Subject::Epoll => any_of(vec![first as RawFd]),
        Subject::Polled if second == 0 => known(WaitKind::Sleep, String::new()),
        Subject::Polled => any_of(polled(thread, first, second)?),
        Subject::Selected if first as u32 == 0 => known(WaitKind::Sleep, String::new()),
        Subject::Selected => any_of(selected(thread, first as u32, [second, third])),
        Subject::Path(index) => {
            let bytes = memory(thread, *arguments.get(index)?, MAX_TEXT_BYTES)?;
            let path = bytes.split(|&byte| byte == 0).next()?;
            known(WaitKind::File, String::from_utf8_lossy(path).into())
        }
    })
}

/// For one of this process's own threads.
pub(super) fn of(probe: &Probe, call: &str, is_in_job: bool) -> Option<Wait> {
    match target(probe.dir()?, call, is_in_job)? {
        Target::Known(wait) => Some(wait),
        Target::Owned(owned) => name(probe, &owned),
    }
}

/// The same for threads, given by their ids, whose calls a client has read.
pub(super) fn name_all(waits: &[(u32, Owned)]) -> Vec<Option<Wait>> {
    let probes = if waits.is_empty() { Vec::new() } else { Probe::all() };
    let probe = |tid: u32| probes.iter().find(|probe| probe.tid().as_raw() as u32 == tid);
    waits.iter().map(|(tid, owned)| name(probe(*tid)?, owned)).collect()
}

fn name(probe: &Probe, owned: &Owned) -> Option<Wait> {
    match owned {
        Owned::Child(pid) => Some(child(pid.or_else(|| children(probe).pop()))),
        Owned::AnyOf(fds) => any_of(probe, fds),
    }
}

/// Through the kernel, since the memory may be gone by now.
fn memory(thread: &Path, address: u64, len: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    let read = File::open(thread.join("mem")).ok()?.read_at(&mut bytes, address).ok()?;
    bytes.truncate(read);
    Some(bytes)
}

/// The processes that the thread has started.
fn children(probe: &Probe) -> Vec<i32> {
    let list = probe.read("children").unwrap_or_default();
    String::from_utf8_lossy(&list).split_whitespace().flat_map(str::parse).collect()
}

fn child(pid: Option<i32>) -> Wait {
    let describe = |pid| {
        let name = fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        format!("{pid} ({})", String::from_utf8_lossy(name.trim_ascii_end()))
    };
    Wait::new(WaitKind::Child, pid.map(describe).unwrap_or_default())
}

/// The child of the thread that has this pipe as a standard stream, as under `Command::output`.
fn child_at(probe: &Probe, pipe: &Path) -> Option<i32> {
    let holds = |pid, fd| fs::read_link(format!("/proc/{pid}/fd/{fd}")).is_ok_and(|it| it == pipe);
    children(probe).into_iter().rfind(|&pid| (0..=libc::STDERR_FILENO).any(|fd| holds(pid, fd)))
}

fn descriptor(probe: &Probe, fd: RawFd) -> Option<Wait> {
    let link = fs::read_link(format!("/proc/self/fd/{fd}")).ok()?;
    let text = String::from_iter(link.to_string_lossy().chars().take(MAX_TEXT_BYTES));
    Some(match text.split_once(':') {
        Some(("socket", inode)) => {
            Wait::new(WaitKind::Socket, socket::describe(fd).unwrap_or(inode.into()))
        }
        Some(("pipe", inode)) => match child_at(probe, &link) {
            None => Wait::new(WaitKind::Pipe, inode.into()),
            pid => child(pid),
        },
        _ => Wait::new(WaitKind::File, text),
    })
}

fn polled(thread: &Path, array: u64, count: u64) -> Option<Vec<RawFd>> {
    const SIZE: usize = size_of::<libc::pollfd>();
    let array = memory(thread, array, count.min(POLLED as u64) as usize * SIZE)?;
    let fds = array.chunks_exact(SIZE).filter_map(|entry| entry.first_chunk().copied());
    Some(fds.map(RawFd::from_ne_bytes).collect())
}

/// Those below `count` in the sets at these addresses, each of which may be null.
fn selected(thread: &Path, count: u32, sets: [u64; 2]) -> Vec<RawFd> {
    const MOST: u32 = 1 << 16;
    let (count, bits) = (count.min(MOST), libc::c_ulong::BITS);
    let len = count.div_ceil(bits) as usize * size_of::<libc::c_ulong>();
    let sets = sets.map(|address| memory(thread, address, len).unwrap_or_default());
    let has = |set: &Vec<u8>, fd: u32| {
        let word = set.get((fd / bits) as usize * size_of::<libc::c_ulong>()..)?.first_chunk()?;
        Some(libc::c_ulong::from_ne_bytes(*word) >> (fd % bits) & 1 == 1)
    };
    let fds = (0..count).filter(|&fd| sets.iter().any(|set| has(set, fd) == Some(true)));
    fds.take(POLLED).map(|fd| fd as RawFd).collect()
}

/// The descriptors that an epoll watches; see proc_pid_fdinfo(5).
fn watched(epoll: RawFd) -> Vec<RawFd> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{epoll}")).unwrap_or_default();
    let fd = |line: &str| line.strip_prefix("tfd:")?.split_whitespace().next()?.parse().ok();
    info.lines().filter_map(fd).take(POLLED).collect()
}

/// Sockets that have an address, if there are any. The rest are then most likely for waking the thread.
fn any_of(probe: &Probe, fds: &[RawFd]) -> Option<Wait> {
    let (mut waits, mut behind) = (Vec::new(), Vec::new());
    for &fd in fds.iter().take(POLLED) {
        let Some(wait) = descriptor(probe, fd) else { continue };
        if wait.what == EPOLL {
            behind.extend(watched(fd).into_iter().filter_map(|fd| descriptor(probe, fd)));
        }
        waits.push(wait);
    }
    let has_address = |wait: &&Wait| wait.kind == WaitKind::Socket && !wait.what.starts_with('[');
    // In order, so that threads which wait on the same ones are seen to.
    let sockets = BTreeSet::from_iter(waits.iter().chain(&behind).filter(has_address));
    let mut all = if sockets.is_empty() { waits.iter().collect() } else { sockets }.into_iter();
    let mut first = all.next()?.clone();
    all.by_ref().take(NAMED - 1).for_each(|other| first.what += &format!(", or {other}"));
    if all.len() > 0 {
        first.what += ", or others";
    }
    Some(first)
}
