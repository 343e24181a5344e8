//! The sampler: is this thread runnable, and where?

use crate::held::{self, Held};
use crate::stat::{RunState, Stat};
use crate::status;
use crate::sys::sched::{Tid, gettid};
use crate::sys::{clock, is_out_of_descriptors};
use nix::sys::resource::{Resource, getrlimit};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use crate::common::{Blindness, Observation};

/// The process keeps at most this many `/proc` files open, and at most a sixteenth of its fd limit.
/// Others are opened for each read, which costs about three times as much.
const MAX_KEPT_FILES: u64 = 256;
/// Without `/proc`, a thread that gets no CPU time for this long is taken to be blocked.
const BLIND_TIMEOUT: Duration = Duration::from_millis(10);

static KEPT_FILES: AtomicU64 = AtomicU64::new(0);

/// An open file, counted against the budget.
#[derive(Debug)]
struct Kept(Held);

impl Drop for Kept {
    fn drop(&mut self) {
        KEPT_FILES.fetch_sub(1, Relaxed);
    }
}

/// A file that is read again and again, and kept open if the budget allows.
#[derive(Debug)]
pub(crate) struct ProcFile {
    path: Option<PathBuf>,
    /// Only ever tried, so that no reader waits for another.
    kept: Mutex<Option<Kept>>,
}

impl ProcFile {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, kept: Mutex::default() }
    }

    pub fn read(&self, line: &mut [u8]) -> io::Result<usize> {
        let mut kept = self.kept.try_lock().ok();
        if let Some(file) = kept.as_ref().and_then(|kept| kept.as_ref()?.0.get()) {
            return file.read_at(line, 0);
        }
        kept.as_mut().map(|lost| lost.take());
        let path = self.path.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let file = File::options().read(true).custom_flags(held::MARK.bits()).open(path)?;
        let len = file.read_at(line, 0)?;
        let budget = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft / 16);
        let reserve = |kept| (kept < budget.min(MAX_KEPT_FILES)).then_some(kept + 1);
        if let Some(mut kept) = kept
            && let Ok(file) = Held::new(file)
            && KEPT_FILES.fetch_update(Relaxed, Relaxed, reserve).is_ok()
        {
            *kept = Some(Kept(file));
        }
        Ok(len)
    }
}

/// A handle from which any thread can observe the one that made it.
#[derive(Debug)]
pub struct Probe {
    tid: Tid,
    stat: ProcFile,
    /// The CPU time last seen, and when it last differed, in nanoseconds.
    cpu_time: AtomicU64,
    advanced_at: AtomicU64,
}

impl Probe {
    /// A probe of the calling thread.
    pub fn current() -> Self {
        // The link gives our ids as this procfs numbers them, which `gettid` does not when it was
        // mounted in an outer pid namespace.
        let dir = fs::read_link("/proc/thread-self").ok().map(|ids| Path::new("/proc").join(ids));
        Self::new(gettid(), dir)
    }

    /// A probe of each of the process's threads, as far as `/proc` shows them.
    pub fn all() -> Vec<Self> {
        let probe = |(dir, id)| Self::new(Tid::from_raw(id as _), Some(dir));
        status::tasks("/proc/self").map(probe).collect()
    }

    fn new(tid: Tid, dir: Option<PathBuf>) -> Self {
        let advanced_at = AtomicU64::new(clock::now().as_nanos() as u64);
        Self {
            tid,
            stat: ProcFile::new(dir.map(|dir| dir.join("stat"))),
            cpu_time: AtomicU64::new(0),
            advanced_at,
        }
    }

    /// The thread's id in its own pid namespace.
    pub fn tid(&self) -> Tid {
        self.tid
    }

    /// The CPU time that it has used, unless it has exited.
    pub fn cpu_time(&self) -> Option<Duration> {
        clock::cpu_time(self.tid)
    }

    /// Its directory in `/proc`.
    pub fn dir(&self) -> Option<&Path> {
        self.stat.path.as_ref()?.parent()
    }

    /// Reads another of the thread's `/proc` files, such as `comm`.
    pub fn read(&self, file: &str) -> Option<Vec<u8>> {
        fs::read(self.dir()?.join(file)).ok()
    }

    /// Looks at the thread. Returns `None` if it has exited, or is stopped with the whole process.
    pub fn observe(&self) -> Option<Observation> {
        let mut line = [0; 1024];
        let blindness = match self.stat.read(&mut line).map(|len| Stat::parse(&line[..len])) {
            Ok(Some(Stat { state: RunState::Dead | RunState::Stopped, .. })) => return None,
            Ok(Some(Stat { state, cpu, .. })) => {
                return Some(Observation { blocked: state == RunState::Blocked, cpu: Ok(cpu) });
            }
            Err(error) => match error.raw_os_error() {
                Some(libc::ESRCH) => return None,
                _ if is_out_of_descriptors(&error) => Blindness::NoFds,
                _ => Blindness::NoProc,
            },
            Ok(None) => Blindness::NoProc,
        };
        let (spent, now) = (clock::cpu_time(self.tid)?.as_nanos() as u64, clock::now());
        if self.cpu_time.swap(spent, Relaxed) != spent {
            self.advanced_at.store(now.as_nanos() as u64, Relaxed);
        }
        let quiet = now.saturating_sub(Duration::from_nanos(self.advanced_at.load(Relaxed)));
        Some(Observation { blocked: quiet >= BLIND_TIMEOUT, cpu: Err(blindness) })
    }

    /// Closes the `stat` file, if it was kept open.
    pub fn release(&self) {
        crate::lock(&self.stat.kept).take();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;
    use std::thread;

    fn eventually(condition: impl Fn() -> bool) {
        let deadline = clock::now() + Duration::from_secs(30);
        while !condition() {
            assert!(clock::now() < deadline, "timed out");
            thread::sleep(Duration::from_millis(1));
        }
    }

    #[test]
    fn follows_a_thread_from_running_to_blocked_to_gone() {
        let (probes, probe) = mpsc::channel();
        let (release, held) = mpsc::channel::<()>();
        let body = move || {
            let me = Probe::current();
            assert!(!me.observe().unwrap().blocked);
            probes.send((me, Probe { stat: ProcFile::new(None), ..Probe::current() })).unwrap();
            held.recv().unwrap_err();
        };
        let thread = thread::Builder::new().name(") R (\n".into()).spawn(body).unwrap();
        let (sighted, blind) = probe.recv().unwrap();
        eventually(|| sighted.observe().is_some_and(|seen| seen.blocked && seen.cpu.is_ok()));
        let guess = Observation { blocked: true, cpu: Err(Blindness::NoProc) };
        eventually(|| blind.observe() == Some(guess));
        drop(release);
        thread.join().unwrap();
        eventually(|| sighted.observe().is_none() && blind.observe().is_none());
    }
}
