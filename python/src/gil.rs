//! Telling a wait for the GIL from a wait for a back end.
//!
//! The GIL is a mutex and condition variables inside CPython's static `_PyRuntime`, whereas the
//! locks that Python code makes are on the heap. So a thread waits for the GIL if it is in a futex
//! call on an address in that variable, which its `syscall` file in `/proc` shows.
//!
//! A process that has changed its user may not read that file, and musl's waiters sleep on their
//! own stacks. There, a futex wait counts if the thread keeps waking, as the GIL's waiters do.

use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime};
use std::cell::Cell;
use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// A waiter wakes once in each switch interval, which is 5 ms by default.
const STILL_AFTER: Duration = Duration::from_millis(10);

/// Has the pool count the calling worker as runnable while it waits for the GIL.
pub fn count_waits_as_runnable() {
    thread_local!(static IS_WATCHED: Cell<bool> = const { Cell::new(false) });
    if !IS_WATCHED.replace(true)
        && let Some(worker) = Worker::current()
    {
        pwqr_core::count_as_runnable_if(move || worker.awaits_gil());
    }
}

struct Worker {
    dir: PathBuf,
    runtime: Option<Range<usize>>,
    clock: ClockId,
    /// Its CPU time, and when that was first seen.
    progress: Mutex<(Option<TimeSpec>, Instant)>,
}

impl Worker {
    fn current() -> Option<Self> {
        Some(Self {
            dir: Path::new("/proc").join(fs::read_link("/proc/thread-self").ok()?),
            runtime: crate::sys::runtime_addresses(),
            clock: crate::sys::thread_clock()?,
            progress: Mutex::new((None, Instant::now())),
        })
    }

    fn awaits_gil(&self) -> bool {
        self.is_in_runtime_futex().unwrap_or_else(|| {
            self.read("wchan").is_some_and(|function| function.contains("futex"))
                && self.has_just_run()
        })
    }

    fn is_in_runtime_futex(&self) -> Option<bool> {
        let (runtime, call) = (self.runtime.as_ref()?, self.read("syscall")?);
        let mut fields = call.split_whitespace();
        let number = fields.next()?;
        if number.parse() != Ok(libc::SYS_futex) {
            return Some(number == "running");
        }
        let address = usize::from_str_radix(fields.next()?.strip_prefix("0x")?, 16).ok()?;
        Some(runtime.contains(&address))
    }

    fn has_just_run(&self) -> bool {
        let Ok(mut progress) = self.progress.try_lock() else { return false };
        let used = clock_gettime(self.clock).ok();
        if used != progress.0 {
            *progress = (used, Instant::now());
        }
        progress.1.elapsed() < STILL_AFTER
    }

    /// One `read` gives the whole line, in half the system calls of `fs::read_to_string`.
    fn read(&self, file: &str) -> Option<String> {
        let mut line = [0; 256];
        let len = File::open(self.dir.join(file)).ok()?.read(&mut line).ok()?;
        Some(String::from_utf8_lossy(&line[..len]).into())
    }
}
