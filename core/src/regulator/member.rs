//! What a regulated thread shares with its observers, outside the lock.

use pwqr_agent::bell::Slot;
use pwqr_agent::probe::Probe;
use pwqr_agent::region::Region;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// One stretch of the application's code on a thread: a job, or the time between two waits.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Stint(u64);

/// The atomics are advice. A stale one can cost throughput until the next look, never a job, so
/// every access is `Relaxed`.
#[repr(align(128))]
pub(crate) struct Member {
    pub slot: Slot,
    /// Set by the thread itself when it starts.
    pub probe: OnceLock<Probe>,
    pub region: Region,
    /// Odd during a stint. At other times the thread is in pwqr's code, where a sleep is no block.
    stints: AtomicU64,
    stint_began: AtomicU64,
    cpu: AtomicU32,
    /// Mirrors `State::Blocked`.
    marked: AtomicBool,
    /// After it is resumed, the thread is not stopped again before this time.
    protected_until: AtomicU64,
}

impl Member {
    pub fn new(slot: Slot) -> Self {
        Self {
            slot,
            probe: OnceLock::new(),
            region: Region::default(),
            stints: AtomicU64::new(0),
            stint_began: AtomicU64::new(0),
            cpu: AtomicU32::new(0),
            marked: AtomicBool::new(false),
            protected_until: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn begin_stint(&self) {
        self.set_cpu(Cpu::current());
        self.stint_began.store(clock::coarse().as_nanos() as u64, Relaxed);
        self.stints.store(self.stints.load(Relaxed) | 1, Relaxed);
    }

    #[inline]
    pub fn end_stint(&self) {
        self.stints.store((self.stints.load(Relaxed) | 1) + 1, Relaxed);
    }

    /// Runs `sleep` where samples do not see it, then goes on with the same job.
    pub fn hidden<R>(&self, sleep: impl FnOnce() -> R) -> R {
        let was_visible = self.stint().is_some();
        self.end_stint();
        let result = sleep();
        self.stints.fetch_or(was_visible.into(), Relaxed);
        result
    }

    pub fn stint(&self) -> Option<Stint> {
        Some(self.stints.load(Relaxed)).filter(|count| count % 2 == 1).map(Stint)
    }

    /// The current stint, or between two the one that has just ended.
    pub fn latest_stint(&self) -> Stint {
        Stint(self.stints.load(Relaxed).wrapping_sub(1) | 1)
    }

    /// How long ago the latest stint began, to within a timer tick.
    pub fn stint_age(&self) -> Duration {
        clock::coarse().saturating_sub(Duration::from_nanos(self.stint_began.load(Relaxed)))
    }

    #[inline]
    pub fn cpu(&self) -> Cpu {
        Cpu(self.cpu.load(Relaxed))
    }

    #[inline]
    pub fn set_cpu(&self, cpu: Cpu) {
        self.cpu.store(cpu.0, Relaxed);
    }

    #[inline]
    pub fn is_marked(&self) -> bool {
        self.marked.load(Relaxed)
    }

    pub fn set_marked(&self, marked: bool) {
        self.marked.store(marked, Relaxed);
    }

    pub fn is_protected(&self) -> bool {
        clock::now() < Duration::from_nanos(self.protected_until.load(Relaxed))
    }

    pub fn protect(&self, time: Duration) {
        self.protected_until.store((clock::now() + time).as_nanos() as u64, Relaxed);
    }
}
