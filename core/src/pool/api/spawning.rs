//! Submitting jobs, to a pool or through a handle to one.

use super::for_pool_and_handle;
use super::handle::PoolHandle;
use super::join_handle::JoinHandle;
use crate::pool::engine::Jobs;
use crate::pool::job::{
    Admission, Closure, Context, Deadline, Dismissal, Dispatch, Job, Joinable, Promise, Runnable,
    Timer, context,
};
use crate::pool::operations::submit;
use crate::{JoinError, Rejected, Stats, SubmitError};
use pwqr_agent::sys::clock;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

for_pool_and_handle! {
    /// Queues a job, waiting for room if the queue is full. The pool's own jobs are always accepted,
    /// by this method and the others, so they cannot deadlock on the bound.
    #[inline]
    #[track_caller]
    pub fn execute(&self, job: impl FnOnce() + Send + 'static) -> Result<(), SubmitError> {
        Ok(self.execute_with(Dispatch::new(), job)?)
    }

    /// Queues a job, or gives it back at once if the queue is full.
    #[track_caller]
    pub fn try_execute<F: FnOnce() + Send + 'static>(&self, job: F) -> Result<(), Rejected<F>> {
        self.execute_with(Dispatch::new().no_sleep(), job)
    }

    /// Queues a job, or gives it back if the queue stays full for `timeout`.
    #[track_caller]
    pub fn execute_timeout<F: FnOnce() + Send + 'static>(
        &self,
        job: F,
        timeout: Duration,
    ) -> Result<(), Rejected<F>> {
        self.execute_with(Dispatch::new().timeout(timeout), job)
    }

    /// Queues a job as `how` says, or gives it back.
    #[inline(always)]
    #[track_caller]
    pub fn execute_with<F: FnOnce() + Send + 'static>(
        &self,
        how: Dispatch,
        job: F,
    ) -> Result<(), Rejected<F>> {
        let how = self.dispatch(how);
        if how.deadline.is_some() {
            // Only a job with a promise can be taken out of the middle of the queue.
            return self.spawn_with(how, job).map(drop);
        }
        let context = Context::capture(&how);
        submit(&self.as_handle().engine, how, job, |job, _, _| match context {
            None => Job::Plain(Closure::new(job)),
            Some(context) => Job::Plain(Closure::new(move || context.run(job))),
        })
    }

    /// Queues a job whose result is wanted, waiting for room if the queue is full. If the pool
    /// refuses the job, the handle says so.
    #[track_caller]
    pub fn spawn<F, T>(&self, job: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.as_handle().spawn_erased(self.dispatch(Dispatch::new()), job, |promise| promise)
    }

    /// Like [`spawn`](Self::spawn), as `how` says. Async code, which must never wait for room, uses
    /// this with [`Dispatch::no_sleep`], or on tokio `spawn_blocking_with`.
    #[track_caller]
    pub fn spawn_with<F, T>(&self, how: Dispatch, job: F) -> Result<JoinHandle<T>, Rejected<F>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.as_handle().try_spawn_erased(self.dispatch(how), job, |promise| promise)
    }

    /// The name that operators see.
    pub fn name(&self) -> &str {
        self.as_handle().engine.service().label()
    }

    /// The counts, from a sample at most 20 ms old.
    pub fn stats(&self) -> Stats {
        self.as_handle().engine.service().stats()
    }
}

impl PoolHandle {
    pub(crate) fn is_suspended(&self) -> bool {
        self.engine.jobs().suspension().is_on()
    }

    /// Gives a refusal through the handle.
    #[track_caller]
    pub(crate) fn spawn_erased<'a, F, T>(
        &self,
        how: Dispatch,
        job: F,
        erase: impl Fn(Arc<dyn Joinable<T> + 'a>) -> Arc<dyn Joinable<T>>,
    ) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'a,
        T: Send + 'a,
    {
        let handle = self.try_spawn_erased(how, job, &erase);
        handle.unwrap_or_else(|rejected| self.failed(JoinError::Rejected(rejected.error()), erase))
    }

    /// The handle of a job that the pool does not have.
    pub(super) fn failed<'a, T: Send + 'a>(
        &self,
        error: JoinError,
        erase: impl Fn(Arc<dyn Joinable<T> + 'a>) -> Arc<dyn Joinable<T>>,
    ) -> JoinHandle<T> {
        JoinHandle::new(
            erase(Arc::new(Promise::<fn() -> T, T>::failed(error))),
            self.engine.pool_ref(),
        )
    }

    /// Runs `job` on a thread of its own, which is no worker and may outlive the pool.
    pub(super) fn spawn_thread<'a, F: FnOnce() + Send + 'a>(
        &self,
        job: F,
        erase: impl Fn(Arc<dyn Joinable<()> + 'a>) -> Arc<dyn Joinable<()>>,
    ) -> JoinHandle<()> {
        let promise = erase(Arc::new(Promise::new(job, Admission::default())));
        promise.header().claim();
        let theirs = promise.clone();
        if thread::Builder::new()
            .name("pwqr-source".into())
            .spawn(move || _ = theirs.run())
            .is_err()
        {
            promise.dismiss(Dismissal::Rejected(SubmitError::NoThread));
        }
        JoinHandle::new(promise, self.engine.pool_ref())
    }

    /// `erase` makes the promise `'static`, which for a scoped job is unsafe.
    #[track_caller]
    pub(super) fn try_spawn_erased<'a, F, T>(
        &self,
        how: Dispatch,
        job: F,
        erase: impl Fn(Arc<dyn Joinable<T> + 'a>) -> Arc<dyn Joinable<T>>,
    ) -> Result<JoinHandle<T>, Rejected<F>>
    where
        F: FnOnce() -> T + Send + 'a,
        T: Send + 'a,
    {
        if how.no_alloc {
            let error = SubmitError::Unsupported(
                "neither a handle nor a deadline can be had with no_alloc",
            );
            return Err(Rejected { error, job });
        }
        let (mut accepted, context) = (None, Context::capture(&how));
        let (how, engine) = (how.or_named_after::<F>(), &*self.engine);
        let times = how.deadline.map(|time| {
            let now = clock::now();
            [how.delay, time].map(|later| now.saturating_add(later))
        });
        let mut first_check = Duration::ZERO;
        let timer = times.map(|_| engine.issue_timer(Duration::ZERO));
        submit(engine, how, job, |job, admission, kind| {
            let promise = match (times.zip(timer), context) {
                (None, None) => erase(Arc::new(Promise::new(job, admission))),
                (None, Some(context)) => {
                    erase(Arc::new(Promise::new(move || context.run(job), admission)))
                }
                (Some(([from, at], timer)), context) => {
                    let deadline = Deadline::new(engine.jobs().kinds(), kind, from, at);
                    let watch = Watch { jobs: engine.jobs().clone(), timer, deadline };
                    first_check = deadline.next_check(engine.jobs().kinds()).unwrap_or_default();
                    let job = move || watch.run(|| context::run_in(context, job));
                    erase(Arc::new(Promise::with_deadline(job, admission, deadline)))
                }
            };
            Job::Promised(accepted.insert(promise).clone())
        })?;
        let promise = accepted.expect("an accepted job was wrapped");
        if let Some(timer) = timer {
            let job: Arc<dyn Runnable> = promise.clone();
            engine.jobs().timers().watch(Timer { due: first_check, ..timer }, &job);
        }
        Ok(JoinHandle::new(promise, self.engine.pool_ref()))
    }
}

/// Travels with the closure of a job that has a deadline, and takes its alarm out when that is run or dropped.
struct Watch {
    jobs: Arc<Jobs>,
    timer: Timer,
    deadline: Deadline,
}

impl Watch {
    /// Runs the job, and notes how long it took.
    fn run<T>(self, job: impl FnOnce() -> T) -> T {
        let (kinds, deadline) = (self.jobs.kinds().clone(), self.deadline);
        drop(self);
        deadline.time(&kinds, job)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.jobs.timers().unwatch(self.timer);
    }
}
