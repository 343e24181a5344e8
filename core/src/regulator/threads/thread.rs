//! What a regulated thread shares with its observers, outside the lock.

use super::lists::{Slot, State};
use super::progress::Tracker;
use crate::kinds::KindId;
use pwqr_agent::parker::Parker;
use pwqr_agent::probe::Probe;
use pwqr_agent::region::Region;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Tells one job on a thread from the next. For one of the application's own threads, a job is
/// whatever it does between two calls to its regulator.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) struct JobId(u64);

/// The atomics are advice. A stale one can cost throughput until the next look, never a job, so
/// every access is `Relaxed`.
#[repr(align(128))]
#[derive(Default)]
pub(crate) struct Thread {
    pub(in crate::regulator) slot: Slot,
    pub(in crate::regulator) parker: Parker,
    /// Set by the thread itself when it starts.
    pub(in crate::regulator) probe: OnceLock<Probe>,
    /// The application's test of whether a sleep is only a wait for a turn to compute.
    pub(in crate::regulator) awaits_turn: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
    pub(in crate::regulator) region: Region,
    /// Odd during a job. At other times the thread is in pwqr's code, where a sleep is no block.
    jobs: AtomicU64,
    job_began: AtomicU64,
    /// The last job that has reported an overload.
    reported: AtomicU64,
    /// In a job loop: the jobs that have ended and are yet to be counted, and whether it has ever waited.
    ended: AtomicU64,
    has_waited: AtomicBool,
    kind: AtomicU16,
    /// The kind of the innermost job, which differs while one is joined in place.
    inner_kind: AtomicU16,
    last_join: AtomicU64,
    pub(super) progress: Tracker,
    cpu: AtomicU32,
    /// Mirrors the state, for [`Thread::excuse`].
    state: AtomicU8,
    /// After it is resumed, the thread is not stopped again before this time.
    protected_until: AtomicU64,
}

impl Thread {
    pub(super) fn new(slot: Slot) -> Self {
        Self { slot, ..Self::default() }
    }

    /// `tick` is the coarse clock.
    #[inline]
    pub fn begin_job(&self, tick: Duration) {
        self.set_cpu(Cpu::current());
        self.job_began.store(tick.as_nanos() as u64, Relaxed);
        self.jobs.store(self.jobs.load(Relaxed) | 1, Relaxed);
    }

    #[inline]
    pub fn end_job(&self) {
        self.jobs.store((self.jobs.load(Relaxed) | 1) + 1, Relaxed);
    }

    /// A job loop goes on from one job to the next.
    #[inline]
    pub(in crate::regulator) fn turn_over(&self) {
        self.ended.fetch_add(1, Relaxed);
        self.end_job();
        self.begin_job(clock::coarse());
    }

    pub(in crate::regulator) fn take_ended(&self) -> u64 {
        self.ended.swap(0, Relaxed)
    }

    pub(in crate::regulator) fn note_wait(&self) {
        self.has_waited.store(true, Relaxed);
    }

    /// Whether it is known to tell its regulator when it is out of work.
    pub fn has_waited(&self) -> bool {
        self.has_waited.load(Relaxed)
    }

    /// Runs `sleep` where samples do not see it, then goes on with the job.
    pub fn unobserved<R>(&self, sleep: impl FnOnce() -> R) -> R {
        let was_in_job = self.job().is_some();
        self.end_job();
        let result = sleep();
        self.jobs.fetch_or(was_in_job.into(), Relaxed);
        result
    }

    /// It rises as each begins and ends.
    pub(super) fn jobs_so_far(&self) -> u64 {
        self.jobs.load(Relaxed)
    }

    pub(super) fn job(&self) -> Option<JobId> {
        Some(self.jobs.load(Relaxed)).filter(|count| count % 2 == 1).map(JobId)
    }

    /// Whether it is in a job for which this has not been asked before.
    pub(in crate::regulator) fn is_first_report(&self) -> bool {
        self.job().is_some_and(|JobId(job)| self.reported.swap(job, Relaxed) != job)
    }

    #[inline]
    pub fn kind(&self) -> KindId {
        KindId(self.kind.load(Relaxed))
    }

    #[inline]
    pub fn set_kind(&self, kind: KindId) {
        self.kind.store(kind.0, Relaxed);
        self.inner_kind.store(kind.0, Relaxed);
    }

    /// The kind of the job whose code is running: the current job, or one that it has joined.
    pub fn inner_kind(&self) -> KindId {
        KindId(self.inner_kind.load(Relaxed))
    }

    /// Runs a job that the current one has joined.
    #[inline]
    pub fn run_nested(&self, kind: KindId, job: impl FnOnce()) {
        let outer = self.inner_kind.load(Relaxed);
        self.inner_kind.store(kind.0, Relaxed);
        self.last_join.store(clock::coarse().as_nanos() as u64, Relaxed);
        job();
        self.inner_kind.store(outer, Relaxed);
    }

    /// How long ago the current job last began one in place, if it has.
    pub fn since_join(&self) -> Option<Duration> {
        let at = Duration::from_nanos(self.last_join.load(Relaxed));
        (at > self.job_began()).then(|| clock::coarse().saturating_sub(at))
    }

    /// When the latest job began, which a stop in the middle of it does not change.
    pub(in crate::regulator) fn job_began(&self) -> Duration {
        Duration::from_nanos(self.job_began.load(Relaxed))
    }

    /// How long ago the latest job began, to within a timer tick.
    pub fn job_age(&self) -> Duration {
        clock::coarse().saturating_sub(self.job_began())
    }

    #[inline]
    pub fn cpu(&self) -> Cpu {
        Cpu(self.cpu.load(Relaxed))
    }

    #[inline]
    pub(super) fn set_cpu(&self, cpu: Cpu) {
        self.cpu.store(cpu.0, Relaxed);
    }

    /// Why the agent took the thread out of the count, if it did. The thread must then report the
    /// end of its job.
    #[inline]
    pub fn excuse(&self) -> Option<State> {
        let state = self.state.load(Relaxed);
        [State::Excused, State::Overtaken].into_iter().find(|&excuse| excuse as u8 == state)
    }

    #[inline]
    pub(in crate::regulator) fn is_hinted(&self) -> bool {
        self.state.load(Relaxed) == State::Hinted as u8
    }

    pub(super) fn set_state(&self, state: State) {
        self.state.store(state as u8, Relaxed);
    }

    pub fn is_protected(&self) -> bool {
        clock::now() < Duration::from_nanos(self.protected_until.load(Relaxed))
    }

    pub fn protect(&self, time: Duration) {
        self.protected_until.store((clock::now() + time).as_nanos() as u64, Relaxed);
    }
}
