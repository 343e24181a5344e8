//! The handle of one job.

use crate::JoinError;
use crate::pool::engine::PoolRef;
use crate::pool::job::Joinable;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

/// The result of a job from [`Pool::spawn`](crate::Pool::spawn). Join it, or `.await` it on any
/// executor. Dropping the handle detaches the job, which still runs.
///
/// ```
/// use std::time::Duration;
///
/// let pool = pwqr_core::Pool::new()?;
/// let (go, wait) = std::sync::mpsc::channel();
/// let mut job = pool.spawn(move || wait.recv());
/// assert!(job.join_timeout(Duration::from_millis(1)).is_none());
/// go.send(7)?;
/// assert_eq!(job.join()?, Ok(7));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct JoinHandle<T> {
    pub(super) promise: Arc<dyn Joinable<T>>,
    pool: PoolRef,
    pub(super) on_drop: OnDrop,
    /// Whether awaiting it spends tokio's cooperative budget. Other executors never renew that.
    #[cfg(feature = "tokio")]
    is_cooperative: bool,
}

// A job's panic is caught, and its result is handed over whole or not at all.
impl<T> UnwindSafe for JoinHandle<T> {}
impl<T> RefUnwindSafe for JoinHandle<T> {}

#[derive(Clone, Copy)]
pub(super) enum OnDrop {
    Detach,
    Cancel,
    /// Drop the value, and leave a failure to the scope.
    Scoped,
}

impl<T> JoinHandle<T> {
    pub(super) fn new(promise: Arc<dyn Joinable<T>>, pool: PoolRef) -> Self {
        Self {
            promise,
            pool,
            on_drop: OnDrop::Detach,
            #[cfg(feature = "tokio")]
            is_cooperative: false,
        }
    }

    /// Makes it a handle as tokio's own. The job keeps `lease` until it has woken whoever awaits it.
    #[cfg(feature = "tokio")]
    pub(crate) fn for_tokio(mut self, lease: Option<Arc<crate::tokio::Lease>>) -> Self {
        lease.into_iter().for_each(|lease| self.promise.keep(lease));
        self.is_cooperative = true;
        self
    }

    /// The handle of a job that reached no pool.
    #[cfg(feature = "tokio")]
    pub(crate) fn failed(error: JoinError) -> Self
    where
        T: Send + 'static,
    {
        let promise = crate::pool::job::Promise::<fn() -> T, T>::failed(error);
        Self::new(
            Arc::new(promise),
            PoolRef::new(std::sync::Weak::new(), false, Default::default()),
        )
    }

    /// Waits for the job.
    ///
    /// Called from a job of the same pool, this runs the awaited job in place if it has not
    /// started, and otherwise hands the CPU to a spare thread. It never runs any other job.
    ///
    /// A job that runs in place goes ahead of those that were queued before it, and shares the
    /// caller's thread-locals. Otherwise it runs like any job: within the concurrency, outside the
    /// caller's [`blocking`](crate::blocking) or [`preemptible`](crate::preemptible), and with at
    /// least seven eighths of a worker's stack, however long the chain of joins is.
    pub fn join(self) -> Result<T, JoinError> {
        self.result(None).expect("an unlimited wait ends with a result")
    }

    /// Waits for the job for at most `timeout`. After `None`, the handle is as good as before.
    pub fn join_timeout(&mut self, timeout: Duration) -> Option<Result<T, JoinError>> {
        self.result(Some(timeout))
    }

    /// Whether the job has ended or was cancelled, so that joining would not wait.
    pub fn is_finished(&self) -> bool {
        self.promise.header().is_done() || self.pool.is_inherited()
    }

    /// Makes sure that the job never runs, unless it has started. Returns true if this call
    /// cancelled it; its closure is then dropped, its place in the queue is free, and joining
    /// gives [`JoinError::Cancelled`]. To a job that has started, [`is_abandoned`](crate::is_abandoned)
    /// is true from now on.
    pub fn cancel(&self) -> bool {
        self.pool.cancel(&*self.promise)
    }

    /// [`cancel`](Self::cancel), by tokio's name for it.
    pub fn abort(&self) {
        self.cancel();
    }

    /// Makes dropping the handle [`cancel`](Self::cancel) the job, so that a caller who gives up,
    /// as on a timeout, leaves no work behind. A job that has started still runs to its end,
    /// unless it asks whether it [`is_abandoned`](crate::is_abandoned).
    #[must_use = "dropping the handle cancels the job"]
    pub fn cancel_on_drop(mut self) -> Self {
        self.on_drop = OnDrop::Cancel;
        self
    }

    pub(super) fn has_started(&self) -> bool {
        self.promise.header().is_claimed()
    }

    /// Waits as joining does, but leaves the result. Returns whether the job has finished.
    pub(super) fn wait(&self, timeout: Option<Duration>) -> bool {
        if !self.is_finished() {
            self.pool.wait(&*self.promise, timeout);
        }
        self.is_finished()
    }

    /// Waits for at most `timeout`, or runs the job in place. Returns whether it has finished.
    pub(super) fn help_for(&self, timeout: Duration) -> bool {
        if !self.is_finished() {
            self.pool.help_for(&*self.promise, timeout);
        }
        self.is_finished()
    }

    /// For a caller that wants the first of several jobs to end, and sleeps for a moment in `nap`.
    pub(super) fn wait_among_others(&self, nap: impl FnOnce()) {
        self.pool.wait_among_others(&*self.promise, nap);
    }

    /// Wakes `waker` when the job has ended, which may be at once.
    pub(super) fn on_end(&self, waker: Waker) {
        self.promise.on_end(waker);
    }

    fn result(&self, timeout: Option<Duration>) -> Option<Result<T, JoinError>> {
        if self.pool.is_inherited() {
            return Some(Err(JoinError::Inherited));
        }
        self.pool.wait(&*self.promise, timeout);
        self.promise.take(None)
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        if self.pool.is_inherited() {
            return;
        }
        self.pool.stop_awaiting(self.promise.header());
        match self.on_drop {
            OnDrop::Scoped => self.promise.detach(),
            OnDrop::Cancel if self.cancel() => {}
            OnDrop::Cancel | OnDrop::Detach => {
                self.pool.give_up_admission(&*self.promise);
                self.pool.orphan(&*self.promise);
            }
        }
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if self.pool.is_inherited() {
            return Poll::Ready(Err(JoinError::Inherited));
        }
        #[cfg(feature = "tokio")]
        let budget = match self.is_cooperative {
            true => Some(std::task::ready!(tokio::task::coop::poll_proceed(context))),
            false => None,
        };
        let result = self.promise.take(Some(context.waker()));
        #[cfg(feature = "tokio")]
        budget.filter(|_| result.is_some()).inspect(|budget| budget.made_progress());
        match result {
            Some(_) => self.pool.stop_awaiting(self.promise.header()),
            None => self.promise.header().awaited.set(),
        }
        result.map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> std::fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("JoinHandle").field("finished", &self.is_finished()).finish()
    }
}
