//! The builder options that only pools have.

use super::handle::PoolHandle;
use super::owner::Pool;
use crate::builder::Hook;
use crate::pool::operations::lifecycle;
use crate::settings::{Key, Knob, Mode, Value};
use crate::{BuildError, Builder, ThreadPriority};
use std::any::Any;
use std::num::NonZeroU64;
use std::time::Duration;

impl Builder<Pool> {
    /// How many threads to keep however idle the pool is. The default is 1.
    pub fn min_threads(self, threads: usize) -> Self {
        self.with_count(Key::MinThreads, threads)
    }

    /// The most threads that the pool may have. The default is 512.
    pub fn max_threads(self, threads: usize) -> Self {
        self.with_count(Key::MaxThreads, threads)
    }

    /// At most this many jobs of one kind are in flight at once, such as one for each connection to a
    /// database. The kind is the jobs' [label](crate::Dispatch::label).
    ///
    /// Further jobs wait in the pool, where they hold no thread and hold up no other kind. The limit
    /// is reached whenever there are enough such jobs, a CPU is free and `max_threads` allows.
    /// Operators can change it as the tunable `limit.KIND`, unless it is [capped](Self::cap).
    ///
    /// A kind without a named limit gets an automatic one, which the pool finds by experiment. Name
    /// one where a back end must never see more, even for a moment.
    ///
    /// A name that ends in a star is a pattern: `limit("host/*", 2)` gives each label that begins with `host/` a
    /// limit of its own. An exact name wins over a pattern, and a longer pattern over a shorter.
    ///
    /// [Joining](crate::JoinHandle::join) the pool's jobs never deadlocks. A job that is asleep in a join lends its permit
    /// where it could not go on otherwise, so no more than the limit are ever at their own work. If jobs wait for
    /// each other in any other way, a limit can deadlock them, as a semaphore would.
    ///
    /// ```
    /// use pwqr_core::{Dispatch, Pool};
    ///
    /// let pool = Pool::builder().limit("db", 10).build()?;
    /// let rows = pool.spawn_with(Dispatch::new().label("db"), || 3)?;
    /// assert_eq!((rows.join()?, pool.stats().kinds[0].limit), (3, Some(10)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn limit(self, kind: impl Into<String>, jobs: usize) -> Self {
        self.with(Knob::Limit(kind.into()), Value::Count(jobs as u64))
    }

    /// How many jobs may be queued before outside submitters wait. The default is 1,048,576.
    pub fn max_queued(self, jobs: usize) -> Self {
        self.with_count(Key::MaxQueued, jobs)
    }

    /// How long a spare thread stays idle before it exits. The default is 30 seconds.
    pub fn idle_timeout(self, timeout: Duration) -> Self {
        self.with(Key::IdleTimeout, Value::Time(timeout))
    }

    /// A pool of exactly this many threads, which are not replaced when they block. With one
    /// thread, the jobs of each class run strictly in the order in which they were accepted,
    /// except that a job which the running one [joins](crate::JoinHandle::join) runs at once.
    pub fn fixed(self, threads: usize) -> Self {
        self.in_mode(Mode::Fixed).concurrency(threads)
    }

    /// A [`fixed`](Self::fixed) pool whose size is 0 to 100 percent of the CPUs, at least one
    /// thread, and follows them as they change.
    pub fn fixed_percent(self, percent: u32) -> Self {
        self.in_mode(Mode::Fixed).with(Key::Concurrency, Value::Percent(percent.into()))
    }

    /// A pool that gives every job a thread of its own, up to `max_threads`, however many are
    /// running. Further jobs wait in the queue.
    pub fn dynamic(self, max_threads: usize) -> Self {
        self.in_mode(Mode::Dynamic).max_threads(max_threads)
    }

    /// Allocates `min_alloc` queue entries for each class at the start, for
    /// [`Dispatch::no_alloc`](crate::Dispatch::no_alloc), and bounds the queue at `max_alloc`.
    pub fn prepopulate(mut self, min_alloc: usize, max_alloc: usize) -> Self {
        if min_alloc > max_alloc {
            self.pool.conflict =
                Some(format!("min_alloc ({min_alloc}) cannot exceed max_alloc ({max_alloc})"));
        }
        self.pool.reserve = min_alloc;
        self.max_queued(max_alloc)
    }

    /// The scheduling priority of the threads.
    pub fn thread_priority(mut self, priority: ThreadPriority) -> Self {
        self.pool.priority = priority;
        self
    }

    /// The size of each thread's stack in bytes, in place of the standard library's default.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.pool.stack_size = Some(bytes);
        self
    }

    /// Calls `hook` on each worker before its first job. Several workers may be in it at once, and jobs
    /// go to whichever is ready first. If it panics, the worker goes on.
    ///
    /// It may submit jobs, and does not wait for room in the queue. It must not wait for their results,
    /// since every thread that the pool may have could be in it.
    pub fn on_thread_start(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.pool.hooks.thread_start = Hook::new(move |()| hook());
        self
    }

    /// Calls `hook` on a worker that is not going straight on to another job, before it spins, sleeps
    /// or stops. So a job may leave its thread holding something that is dear to take for each one,
    /// such as an interpreter's lock, for the hook to release.
    ///
    /// It may be called again with no job between. It must be quick, and must not use the pool. If it
    /// panics, the worker goes on.
    ///
    /// ```
    /// use std::cell::Cell;
    /// thread_local!(static HELD: Cell<Option<std::sync::mpsc::Sender<()>>> = Cell::default());
    ///
    /// let pool = pwqr_core::Pool::builder().on_thread_idle(|| HELD.set(None)).build()?;
    /// let (held, released) = std::sync::mpsc::channel();
    /// pool.execute(move || HELD.set(Some(held)))?;
    /// let end = released.recv_timeout(std::time::Duration::from_secs(20));
    /// assert_eq!(end, Err(std::sync::mpsc::RecvTimeoutError::Disconnected));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_thread_idle(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.pool.hooks.thread_idle = Hook::new(move |()| hook());
        self
    }

    /// Calls `hook` on each worker after its last job, when it retires or the pool shuts down. Until
    /// the hook and its thread-local destructors have run, or one of them submits a job, the worker counts
    /// against `max-threads`.
    pub fn on_thread_stop(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.pool.hooks.thread_stop = Hook::new(move |()| hook());
        self
    }

    /// Calls `handler` with each job's panic that nobody else can receive: the job has no handle,
    /// or that was dropped without being joined. It runs on the job's worker, or where the handle
    /// is dropped if that comes later. Its own panic goes no further.
    pub fn panic_handler(
        mut self,
        handler: impl Fn(Box<dyn Any + Send>) + Send + Sync + 'static,
    ) -> Self {
        self.pool.hooks.panic = Hook::new(handler);
        self
    }

    /// Runs jobs with all signals blocked, except those of a thread's own faults, so that the application's
    /// handlers never run on a worker. By default workers have the mask of the thread that builds the pool.
    pub fn block_signals(mut self) -> Self {
        self.pool.blocks_signals = true;
        self
    }

    /// Tells several pools of one kind apart: the name becomes `name_instance`.
    pub fn instance(mut self, instance: u32) -> Self {
        self.pool.instance = Some(instance);
        self
    }

    /// For testing an application's fallbacks: every `calls`th dispatch that would not wait fails
    /// with [`SubmitError::Induced`](crate::SubmitError::Induced). With 0, none does.
    pub fn fail_every(mut self, calls: u64) -> Self {
        self.pool.fail_every = NonZeroU64::new(calls);
        self
    }

    /// Starts the pool with its `min-threads` threads.
    pub fn build(self) -> Result<Pool, BuildError> {
        self.build_into(|pool| pool)
    }

    /// For a shared pool that is built under a lock: warnings are logged only after `keep` has
    /// stored the pool and been dropped with the lock, since the logger may want the pool.
    pub(super) fn build_into<R>(mut self, keep: impl FnOnce(Pool) -> R) -> Result<R, BuildError> {
        if let Some(conflict) = self.pool.conflict {
            return Err(BuildError::Invalid(conflict));
        }
        self.pool.priority.check()?;
        if let Some(instance) = self.pool.instance {
            self.name = format!("{}_{instance}", self.name);
        }
        let engine = lifecycle::start(&self)?;
        let kept = keep(Pool::owning(PoolHandle::new(engine)));
        crate::settings::log_notices();
        Ok(kept)
    }

    fn in_mode(mut self, mode: Mode) -> Self {
        if self.mode != Mode::Regulated && self.mode != mode {
            self.pool.conflict = Some("a pool cannot be both fixed and dynamic".into());
        }
        self.mode = mode;
        self
    }
}
