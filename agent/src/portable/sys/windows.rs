//! What differs on Windows.

use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::time::Duration;
use std::{io, path::Path};
use windows_sys::Win32::Foundation::{ERROR_NOT_ENOUGH_MEMORY, FILETIME};
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, GetCurrentThreadId, GetProcessAffinityMask, GetSystemTimes, GetThreadTimes,
    OpenThread, THREAD_QUERY_LIMITED_INFORMATION,
};

/// CPU clocks move 64 times a second, so two readings tell something only if they are this far apart.
pub const GRAIN: Duration = Duration::from_millis(32);
/// A thread that has not run at all for this long is asleep, however busy the CPUs are. On a Server, a
/// runnable one waits about 190 ms for each that is ahead of it.
pub const STILL: Duration = Duration::from_millis(600);
pub const NO_RESOURCES: i32 = ERROR_NOT_ENOUGH_MEMORY as i32;

fn duration(time: FILETIME) -> Duration {
    Duration::from_micros(
        (u64::from(time.dwHighDateTime) << 32 | u64::from(time.dwLowDateTime)) / 10,
    )
}

/// How many CPUs the process's affinity mask leaves it, if it has one. The standard library ignores that.
pub fn allowed_cpus() -> Option<usize> {
    let (mut process, mut system) = (0, 0);
    // SAFETY: both are valid for a write, and the handle is a constant. A call that fails leaves them equal.
    unsafe { GetProcessAffinityMask(GetCurrentProcess(), &mut process, &mut system) };
    (process != system && process != 0).then(|| process.count_ones() as usize)
}

/// For how long the CPUs have been in use, by any process.
pub fn busy_time() -> Duration {
    let [mut idle, mut kernel, mut user] = [FILETIME::default(); 3];
    // SAFETY: all three are valid for a write. A call that fails leaves them at zero.
    unsafe { GetSystemTimes(&mut idle, &mut kernel, &mut user) };
    // The kernel's time includes the idle time.
    (duration(kernel) + duration(user)).saturating_sub(duration(idle))
}

/// One thread's CPU clock, which any thread may read.
#[derive(Debug)]
pub struct ThreadClock(Option<OwnedHandle>);

impl ThreadClock {
    pub fn current() -> Self {
        // SAFETY: the call takes no pointer, and returns null or a new handle.
        unsafe {
            let handle = OpenThread(THREAD_QUERY_LIMITED_INFORMATION, 0, GetCurrentThreadId());
            Self((!handle.is_null()).then(|| OwnedHandle::from_raw_handle(handle)))
        }
    }

    pub fn read(&self) -> Option<Duration> {
        let handle = self.0.as_ref()?.as_raw_handle();
        let [mut created, mut exited, mut kernel, mut user] = [FILETIME::default(); 4];
        // SAFETY: all four are valid for a write, and the handle is open for as long as `self` lives.
        let status =
            unsafe { GetThreadTimes(handle, &mut created, &mut exited, &mut kernel, &mut user) };
        (status != 0).then(|| duration(kernel) + duration(user))
    }

    /// Whether the thread is asleep, if the system will say.
    pub fn is_asleep(&self) -> Option<bool> {
        None
    }
}

pub fn is_secure_exec() -> bool {
    false
}

/// No process ever forks.
pub(crate) fn on_fork(_handler: extern "C" fn()) -> bool {
    true
}

pub fn is_pipe(path: &Path) -> io::Result<bool> {
    Ok(path.starts_with(r"\\.\pipe"))
}

/// Windows ends the other threads wherever they are, and only then runs the last one's destructors.
pub fn is_exiting() -> bool {
    #[link(name = "ntdll")]
    unsafe extern "system" {
        // SAFETY: it takes nothing, and only reads a flag of the loader's.
        safe fn RtlDllShutdownInProgress() -> u8;
    }
    RtlDllShutdownInProgress() != 0
}
