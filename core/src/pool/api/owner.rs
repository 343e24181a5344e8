//! The pool as its owner sees it: building, waiting, stopping and tuning.

use super::handle::PoolHandle;
use crate::backoff::{poll_for, poll_until};
use crate::pool::engine::{Engine, Fate};
use crate::pool::job::Dispatch;
use crate::pool::operations::lifecycle;
use crate::pool::threads::worker;
use crate::settings::{Key, Mode};
use crate::{BuildError, Builder, SettingError, ShutdownTimeout, WaitError};
use pwqr_agent::fork::PerProcess;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::ThreadId;
use std::time::Duration;

/// A thread pool that keeps a target number of threads runnable, whether or not its jobs block.
///
/// Share it by reference or in an [`Arc`](std::sync::Arc). Dropping it runs every accepted job, as
/// [`shutdown`](Self::shutdown) does. A job's panic costs no thread.
///
/// A drop on a thread that runs tokio's tasks may be keeping the jobs from ending. So with the feature
/// `tokio`, such a drop returns once no job has ended for a second. The rest then run in the
/// background, and the runtime's shutdown waits for them.
///
/// ```
/// use pwqr_core::Pool;
/// use std::sync::{Arc, Barrier};
///
/// // Eight jobs that wait for each other finish on a pool that runs two at a time.
/// let pool = Pool::builder().concurrency(2).build()?;
/// let all = Arc::new(Barrier::new(8));
/// for _ in 0..8 {
///     let all = all.clone();
///     pool.execute(move || _ = all.wait())?;
/// }
/// pool.wait_idle();
/// assert_eq!(pool.stats().completed, 8);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Pool {
    handle: PoolHandle,
    /// The application has chosen not to wait for the pool's end.
    let_go: AtomicBool,
    /// It belongs to no one caller, so none may end it.
    is_global: bool,
}

/// Building.
impl Pool {
    pub(super) fn owning(handle: PoolHandle) -> Self {
        Self { handle, let_go: false.into(), is_global: false }
    }

    /// A builder with the default settings.
    pub fn builder() -> Builder<Self> {
        Builder::new("pool", Mode::Regulated)
    }

    /// A pool with the default settings.
    pub fn new() -> Result<Self, BuildError> {
        Self::builder().build()
    }

    /// The process's shared pool, named `system`, for code that needs none of its own. It is
    /// built at first use and never dropped; a forked child gets its own.
    ///
    /// Other code may depend on it, so it cannot be shut down. The methods that would do so only
    /// resume it and wait for the jobs that it has, within any limit that they take. They cancel nothing.
    pub fn global() -> Result<&'static Self, BuildError> {
        static GLOBAL: PerProcess<(std::sync::OnceLock<Pool>, Mutex<()>)> = PerProcess::new();
        let (pool, building) = GLOBAL.get();
        let building = pool.get().is_none().then(|| pwqr_agent::lock(building));
        match pool.get() {
            Some(pool) => Ok(pool),
            None => Self::builder().name("system").build_into(move |mut built| {
                let _building = building;
                built.is_global = true;
                pool.get_or_init(|| built)
            }),
        }
    }
}

/// Sharing.
impl Pool {
    /// A way to submit that can be cloned and kept, and does not keep the pool running.
    pub fn handle(&self) -> PoolHandle {
        self.handle.clone()
    }

    #[inline(always)]
    pub(crate) fn as_handle(&self) -> &PoolHandle {
        &self.handle
    }

    /// Unlike a handle, it has no options of its own.
    #[inline(always)]
    pub(crate) fn dispatch(&self, how: Dispatch) -> Dispatch {
        how
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.handle.engine
    }
}

/// Waiting and stopping.
impl Pool {
    /// Waits for a moment at which no job is queued or running. All who wait for one return then,
    /// even if the first to return submits more. In a forked child it returns at once.
    ///
    /// # Panics
    ///
    /// If called from one of the pool's own jobs, where it could never return.
    pub fn wait_idle(&self) {
        let waited = self.wait_for(|| self.engine().jobs().waits().wait_idle());
        assert!(
            waited != Err(WaitError::FromOwnJob),
            "a job cannot wait for its own pool to be idle"
        );
    }

    /// Waits for the jobs that were accepted before this call, and for no later one.
    pub fn wait_dispatched(&self) -> Result<(), WaitError> {
        self.wait_for(|| self.engine().jobs().waits().flush())
    }

    /// Starts no more jobs until [`resume`](Self::resume). Running jobs go on, and new ones are
    /// still accepted. In a dynamic pool, jobs that were due a thread start first.
    pub fn suspend(&self) {
        if self.engine().is_dynamic() && !self.engine().is_inherited() {
            let (ledger, workers) = (self.engine().jobs().ledger(), self.engine().workers());
            let (accepted, finished) = (ledger.accepted(), ledger.finished());
            let startable = || accepted.saturating_sub(self.engine().jobs().kinds().held() as u64);
            let due = || startable().min(finished + workers.attainable() as u64);
            poll_until(|| ledger.taken() >= due());
        }
        self.set_suspended(true);
    }

    /// [`suspend`](Self::suspend), and then waits until no job is running or the pool is resumed.
    ///
    /// So that they can end, running jobs meanwhile run in place the jobs that they
    /// [join](crate::JoinHandle::join) or spawn in a [`scope`](Self::scope).
    pub fn suspend_and_wait(&self) -> Result<(), WaitError> {
        self.wait_for(|| {
            self.suspend();
            let wait = || poll_until(|| !self.engine().workers().is_winding_down());
            self.engine().jobs().suspension().wind_down(wait);
        })
    }

    /// Starts jobs again.
    pub fn resume(&self) {
        self.set_suspended(false);
    }

    /// Whether the pool is suspended, by the application or by an operator.
    pub fn is_suspended(&self) -> bool {
        self.handle.is_suspended()
    }

    /// Refuses new jobs from outside, runs every accepted job and any that those submit, and joins
    /// the threads. A suspended pool resumes for this, and [delayed](crate::Dispatch::after) jobs
    /// run when they are due. Called from one of the pool's own jobs, it
    /// returns at once and the pool ends by itself.
    pub fn shutdown(&self) {
        self.shut_down(Fate::Run);
    }

    /// Like [`shutdown`](Self::shutdown), but drops the jobs that have not started. Their handles
    /// give [`JoinError::Cancelled`](crate::JoinError::Cancelled).
    pub fn shutdown_now(&self) {
        self.shut_down(Fate::Cancel);
    }

    /// Like [`shutdown`](Self::shutdown), but waits for at most `limit`. The jobs that are left
    /// then go on in the background, and dropping the pool does not wait for them.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let pool = pwqr_core::Pool::new()?;
    /// pool.execute(|| std::thread::sleep(Duration::from_secs(3600)))?;
    /// assert_eq!(pool.shutdown_timeout(Duration::from_millis(10)).unwrap_err().jobs_left(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn shutdown_timeout(&self, limit: Duration) -> Result<(), ShutdownTimeout> {
        self.shut_down_within(Fate::Run, limit)
    }

    /// Like [`shutdown_now`](Self::shutdown_now), but waits for at most `limit` for the jobs that are
    /// running. To those, [`is_abandoned`](crate::is_abandoned) is true from now on. Any that are left go on in the background,
    /// and dropping the pool does not wait for them.
    ///
    /// Another thread drops the queued jobs, so the limit holds however long their destructors take.
    pub fn shutdown_now_timeout(&self, limit: Duration) -> Result<(), ShutdownTimeout> {
        self.shut_down_within(Fate::Cancel, limit)
    }

    fn shut_down(&self, queued: Fate) {
        if !self.is_global {
            return lifecycle::shut_down(self.engine(), queued);
        }
        self.resume();
        // Jobs may submit more. But while other callers do, the pool might never be idle.
        let ledger = self.engine().jobs().ledger();
        if queued == Fate::Run {
            let _ = self.wait_for(|| self.engine().jobs().timers().flush());
        }
        let others = ledger.accepted_from_outside();
        while self.wait_dispatched().is_ok()
            && queued == Fate::Run
            && ledger.unfinished() > 0
            && ledger.accepted_from_outside() == others
        {}
    }

    fn shut_down_within(&self, queued: Fate, limit: Duration) -> Result<(), ShutdownTimeout> {
        if self.engine().is_inherited() {
            return Ok(());
        }
        if self.is_global {
            self.resume();
            let jobs = self.engine().jobs();
            let left = || match queued {
                Fate::Run => jobs.jobs_left(),
                Fate::Cancel => jobs.ledger().unfinished() as usize,
            };
            let mut is_idle = false;
            let _ = self.wait_for(|| is_idle = poll_for(limit, || left() == 0));
            let jobs_left = if is_idle { 0 } else { left() };
            return if jobs_left == 0 { Ok(()) } else { Err(ShutdownTimeout { jobs_left }) };
        }
        let joined = lifecycle::shut_down_within(&self.handle.engine, queued, limit);
        self.let_go.fetch_or(joined != Ok(true), Relaxed);
        joined.map(drop).map_err(|jobs_left| ShutdownTimeout { jobs_left })
    }

    /// Like [`shutdown`](Self::shutdown), but waits for no job, and nor does dropping the pool
    /// afterwards. Accepted jobs still run, unless the process exits first.
    pub fn shutdown_background(&self) {
        self.let_go.store(true, Relaxed);
        match self.is_global || self.engine().is_inherited() {
            true => self.resume(),
            false => lifecycle::begin_shutdown(&self.handle.engine, Fate::Run),
        }
    }

    fn set_suspended(&self, suspended: bool) {
        if !self.engine().is_inherited() {
            self.engine().workers().set_suspended(suspended);
        }
    }

    fn wait_for(&self, wait: impl FnOnce()) -> Result<(), WaitError> {
        match () {
            () if self.engine().is_inherited() => Err(WaitError::Inherited),
            () if self.is_current() => Err(WaitError::FromOwnJob),
            () => {
                crate::blocking(wait);
                Ok(())
            }
        }
    }
}

/// Watching and tuning.
impl Pool {
    /// The target number of runnable threads.
    pub fn concurrency(&self) -> usize {
        self.engine().service().concurrency()
    }

    /// Sets the target, with 0 for automatic, and returns the old one. In a fixed pool this is the
    /// number of threads.
    pub fn set_concurrency(&self, threads: usize) -> Result<usize, SettingError> {
        self.engine().service().set_count(Key::Concurrency, threads)
    }

    /// Sets how many threads to keep however idle the pool is.
    pub fn set_min_threads(&self, threads: usize) -> Result<(), SettingError> {
        self.engine().service().set_count(Key::MinThreads, threads).map(drop)
    }

    /// Sets the most threads that the pool may have. Surplus ones finish their jobs and exit.
    pub fn set_max_threads(&self, threads: usize) -> Result<(), SettingError> {
        self.engine().service().set_count(Key::MaxThreads, threads).map(drop)
    }

    /// Sets any live tunable by name, as in `set("idle-timeout", "5s")`, or a kind's
    /// [limit](Builder::limit), as in `set("limit.db", 10)` and `set("limit.db", "auto")`.
    pub fn set(&self, key: &str, value: impl ToString) -> Result<(), SettingError> {
        self.engine().service().set(key, &value.to_string())
    }

    /// Whether the calling thread is one of this pool's.
    pub fn is_current(&self) -> bool {
        worker::is_in(self.engine())
    }

    /// Whether `thread` is one of this pool's.
    pub fn is_member(&self, thread: ThreadId) -> bool {
        !self.engine().is_inherited() && self.engine().threads().contains(thread)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.engine().is_inherited() {
            // The jobs are the parent's: not even their destructors may run here.
            std::mem::forget(self.handle());
        } else if !*self.let_go.get_mut() {
            #[cfg(feature = "tokio")]
            if self.engine().jobs().jobs_left() > 0
                && let Some(runtime) = crate::tokio::driven_by_this_thread()
            {
                let finish = |rest| crate::tokio::run_before_exit(&runtime, rest);
                return lifecycle::shut_down_unless_stalled(&self.handle.engine, finish);
            }
            self.shutdown();
        }
    }
}

impl std::fmt::Debug for Pool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Pool").field(&self.name()).finish()
    }
}
