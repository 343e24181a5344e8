//! What differs on macOS and the other Unixes.

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;

/// Two readings of a CPU clock tell something if they are this far apart.
pub const GRAIN: Duration = Duration::from_micros(200);
/// A thread that has not run at all for this long is asleep, however busy the CPUs are.
pub const STILL: Duration = Duration::from_millis(100);
pub const NO_RESOURCES: i32 = libc::EAGAIN;

fn read(clock: libc::clockid_t) -> Option<Duration> {
    let mut time = MaybeUninit::uninit();
    // SAFETY: the call fills `time` in when it returns 0.
    let time = unsafe {
        (libc::clock_gettime(clock, time.as_mut_ptr()) == 0).then(|| time.assume_init())
    }?;
    Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// The standard library's count already follows the affinity mask.
pub fn allowed_cpus() -> Option<usize> {
    None
}

/// For how long the CPUs are known to have been in use. Only this process's use can be had portably.
pub fn busy_time() -> Duration {
    read(libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or_default()
}

/// One thread's CPU clock, which any thread may read.
#[cfg(not(target_vendor = "apple"))]
#[derive(Debug)]
pub struct ThreadClock(Option<libc::clockid_t>);

#[cfg(not(target_vendor = "apple"))]
impl ThreadClock {
    pub fn current() -> Self {
        let mut clock = 0;
        // SAFETY: the calling thread is alive, and `clock` is valid for a write.
        let status = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
        Self((status == 0).then_some(clock))
    }

    pub fn read(&self) -> Option<Duration> {
        read(self.0?)
    }

    /// Whether the thread is asleep, if the system will say.
    pub fn is_asleep(&self) -> Option<bool> {
        None
    }
}

/// One thread's CPU clock, which any thread may read.
#[cfg(target_vendor = "apple")]
#[derive(Debug)]
pub struct ThreadClock(libc::mach_port_t);

#[cfg(target_vendor = "apple")]
impl ThreadClock {
    pub fn current() -> Self {
        // SAFETY: the calling thread is alive. The call takes no new right to the port.
        Self(unsafe { libc::pthread_mach_thread_np(libc::pthread_self()) })
    }

    fn info(&self) -> Option<libc::thread_basic_info> {
        let mut info = MaybeUninit::<libc::thread_basic_info>::uninit();
        let (flavor, mut count) = (libc::THREAD_BASIC_INFO as _, libc::THREAD_BASIC_INFO_COUNT);
        // SAFETY: the call writes at most `count` words, and all of them when it succeeds. It refuses a
        // port that is no longer a thread's.
        unsafe {
            let status = libc::thread_info(self.0, flavor, info.as_mut_ptr().cast(), &mut count);
            (status == libc::KERN_SUCCESS).then(|| info.assume_init())
        }
    }

    pub fn read(&self) -> Option<Duration> {
        let info = self.info()?;
        let time = |it: libc::time_value_t| {
            Duration::new(it.seconds as u64, 1000 * it.microseconds as u32)
        };
        Some(time(info.user_time) + time(info.system_time))
    }

    /// Whether the thread is asleep. One that waits for a CPU counts as running.
    pub fn is_asleep(&self) -> Option<bool> {
        Some(self.info()?.run_state != libc::TH_STATE_RUNNING)
    }
}

pub fn is_secure_exec() -> bool {
    // SAFETY: none of these has a precondition.
    unsafe { libc::getuid() != libc::geteuid() || libc::getgid() != libc::getegid() }
}

pub(crate) fn on_fork(handler: extern "C" fn()) -> bool {
    // SAFETY: the only caller's handler touches nothing but an atomic.
    unsafe { libc::pthread_atfork(None, None, Some(handler)) == 0 }
}

pub fn is_pipe(path: &Path) -> io::Result<bool> {
    Ok(std::fs::metadata(path)?.file_type().is_fifo())
}

pub fn is_exiting() -> bool {
    false
}
