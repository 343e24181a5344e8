//! Starting and joining threads, in a forked child too.
//!
//! The standard library takes a lock whenever any of its threads starts or ends. If the parent
//! forks just then, none ever starts in the child. So there, threads come straight from the C
//! library until a trial thread has shown that the lock is free. Such a thread has its name only in
//! the kernel, and prints no message if it overflows its stack.

use super::mask::with_all_blocked;
use super::sched::Class;
use crate::fork::{self, PerProcess};
use crate::parker::Parker;
use crate::stat::Stat;
use libc::c_void;
use nix::errno::Errno;
use std::ffi::CString;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::os::unix::thread::JoinHandleExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{io, panic, ptr};

/// The standard library's default.
pub const DEFAULT_STACK_BYTES: usize = 2 << 20;
/// How long a child's first thread waits for the trial thread.
const TRIAL: Duration = Duration::from_millis(100);

type Body = Box<dyn FnOnce() + Send>;

/// A thread that can be joined. Dropping it detaches the thread.
#[derive(Debug)]
pub struct OsThread(usize);

impl OsThread {
    /// Starts a thread that has every signal blocked from its first instruction. `name` has no NUL.
    pub fn spawn(
        name: &str,
        stack_bytes: Option<usize>,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        super::mappings::reserve_for_thread()?;
        with_all_blocked(|| match std_is_usable() {
            true => Self::through_std(name, stack_bytes, Box::new(body)),
            false => Self::through_libc(name, stack_bytes, Box::new(body)),
        })
    }

    fn through_std(name: &str, stack_bytes: Option<usize>, body: Body) -> io::Result<Self> {
        let builder = std::thread::Builder::new().name(name.into());
        let builder = stack_bytes.into_iter().fold(builder, std::thread::Builder::stack_size);
        Ok(Self(builder.spawn(body)?.into_pthread_t() as _))
    }

    fn through_libc(name: &str, stack_bytes: Option<usize>, body: Body) -> io::Result<Self> {
        extern "C" fn start(body: *mut c_void) -> *mut c_void {
            // SAFETY: the box below was given up to this thread.
            let body = unsafe { Box::from_raw(body.cast::<Body>()) };
            drop(panic::catch_unwind(panic::AssertUnwindSafe(body)));
            ptr::null_mut()
        }
        let name = CString::new(name)?;
        let named: Body = Box::new(move || {
            let _ = nix::sys::prctl::set_name(&name);
            body();
        });
        // The C library takes thread-local storage out of the stack.
        let bytes =
            stack_bytes.unwrap_or(DEFAULT_STACK_BYTES).saturating_add(DEFAULT_STACK_BYTES / 8);
        let (mut attr, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: the attributes are initialised before use and destroyed after it. On success the
        // call fills `thread` in and the box is the new thread's; otherwise it is still ours.
        unsafe {
            libc::pthread_attr_init(attr.as_mut_ptr());
            libc::pthread_attr_setstacksize(attr.as_mut_ptr(), bytes);
            let body = Box::into_raw(Box::new(named));
            let status =
                libc::pthread_create(thread.as_mut_ptr(), attr.as_ptr(), start, body.cast());
            libc::pthread_attr_destroy(attr.as_mut_ptr());
            if status != 0 {
                drop(Box::from_raw(body));
                return Err(io::Error::from_raw_os_error(status));
            }
            Ok(Self(thread.assume_init() as _))
        }
    }

    /// Waits until the thread has exited.
    pub fn join(self) {
        // SAFETY: the thread is neither joined nor detached, and will not be again.
        unsafe { libc::pthread_join(ManuallyDrop::new(self).0 as _, ptr::null_mut()) };
    }

    /// Lets go of a thread that is all but gone, from a thread-local destructor.
    pub fn reap(self) {
        self.join();
    }

    /// Joins the thread if it has exited, or gives it back.
    pub fn try_join(self) -> Result<(), Self> {
        let thread = ManuallyDrop::new(self);
        // SAFETY: as in `join`; a call that fails leaves the thread as it was.
        let status = unsafe { libc::pthread_tryjoin_np(thread.0 as _, ptr::null_mut()) };
        if status == 0 { Ok(()) } else { Err(ManuallyDrop::into_inner(thread)) }
    }

    /// Moves the thread to another scheduling class, which it need not be running for.
    pub fn set_class(&self, class: Class) -> Result<(), Errno> {
        // SAFETY: the thread is neither joined nor detached.
        unsafe { class.set(self.0 as _) }
    }
}

impl Drop for OsThread {
    fn drop(&mut self) {
        // SAFETY: as in `join`.
        unsafe { libc::pthread_detach(self.0 as _) };
    }
}

#[derive(Default)]
struct Trial {
    /// Whether one was needed.
    begun: OnceLock<bool>,
    passed: AtomicBool,
    waiter: Parker,
}

/// Whether this process was forked and has not called exec since.
fn is_child() -> bool {
    // The count misses a fork before pwqr was first used, and the flag needs `/proc`.
    let flagged = |line: Vec<u8>| Stat::parse(&line).is_some_and(|stat| stat.is_forked);
    fork::has_forked() || std::fs::read("/proc/self/stat").is_ok_and(flagged)
}

fn std_is_usable() -> bool {
    static TRIAL_OF: PerProcess<Trial> = PerProcess::new();
    let Trial { begun, passed, waiter } = TRIAL_OF.get();
    let begin = || {
        let pass = || (passed.store(true, Relaxed), waiter.unpark()).1;
        let is_needed = is_child();
        if is_needed && OsThread::through_std("pwqr-trial", None, Box::new(pass)).is_ok() {
            waiter.park(Some(TRIAL));
        }
        is_needed
    };
    !begun.get_or_init(begin) || passed.load(Relaxed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_from_the_c_library_has_its_name_and_stack_and_contains_a_panic() {
        let (names, name) = std::sync::mpsc::channel();
        let body = move || {
            std::hint::black_box(&mut [0u8; 3 << 20]);
            names.send(nix::sys::prctl::get_name().unwrap()).unwrap();
            panic::resume_unwind(Box::new(()));
        };
        OsThread::through_libc("a-name-of-over-15-bytes", Some(32 << 20), Box::new(body))
            .unwrap()
            .join();
        assert_eq!(&*name.try_recv().unwrap(), c"a-name-of-over-");
    }
}
