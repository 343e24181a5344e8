//! Waiting for one job.

use super::engine::Engine;
use super::promise::{Joinable, Runnable};
use super::spin::Spinner;
use super::worker::{Caller, PoolId};
use crate::JoinError;
use pwqr_agent::sys::fork::Origin;
use std::cell::Cell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

const SUSPENDED_RECHECK: Duration = Duration::from_millis(10);

/// What a waiter needs to know of the job's pool.
#[derive(Clone, Copy)]
pub(super) struct PoolRef {
    id: PoolId,
    pub origin: Origin,
    may_spin: bool,
}

impl PoolRef {
    pub fn of(engine: &Engine) -> Self {
        Self {
            id: PoolId::of(engine),
            origin: engine.service.origin,
            may_spin: engine.spinners > 0,
        }
    }

    /// Waits for a job, or until the timeout. Without one, a worker of the same pool runs the
    /// job itself if it has not started, so that a job that waits for its child needs no thread.
    pub fn wait(self, promise: &dyn Runnable, timeout: Option<Duration>) {
        thread_local!(static SPINNER: Cell<Spinner> = const { Cell::new(Spinner::JOINER) });
        while timeout.is_none() && !promise.latch().is_set() {
            match self.id.caller() {
                Caller::Outsider => break,
                Caller::Worker => {
                    promise.run();
                    break;
                }
                Caller::Cancelling => {
                    promise.cancel();
                    break;
                }
                // After the resume this may be the only thread that can run it.
                Caller::Suspended => self.wait(promise, Some(SUSPENDED_RECHECK)),
            }
        }
        let latch = promise.latch();
        if latch.is_set() || timeout == Some(Duration::ZERO) {
            return;
        }
        let mut spinner = SPINNER.get();
        if !(self.may_spin && spinner.spin(|| latch.is_set())) {
            let began = Instant::now();
            let left = || timeout.map(|timeout| timeout.saturating_sub(began.elapsed()));
            let sleep = || {
                while !latch.is_set() && left() != Some(Duration::ZERO) {
                    latch.wait(left());
                }
            };
            spinner.sleep(|| crate::blocking(sleep));
        }
        SPINNER.set(spinner);
    }
}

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
    pub(super) pool: PoolRef,
}

impl<T> JoinHandle<T> {
    /// Waits for the job.
    ///
    /// Called from a job of the same pool, this runs the awaited job in place if it has not
    /// started, and otherwise hands the CPU to a spare thread. It never runs any other job.
    pub fn join(self) -> Result<T, JoinError> {
        self.result(None).expect("an unlimited wait ends with a result")
    }

    /// Waits for the job for at most `timeout`. After `None`, the handle is as good as before.
    pub fn join_timeout(&mut self, timeout: Duration) -> Option<Result<T, JoinError>> {
        self.result(Some(timeout))
    }

    /// Whether the job has ended or was cancelled, so that joining would not wait.
    pub fn is_finished(&self) -> bool {
        self.promise.latch().is_set() || self.pool.origin.is_inherited()
    }

    /// Makes sure that the job never runs, unless it has started. Returns true if this call
    /// cancelled it; its closure is then dropped, and joining gives [`JoinError::Cancelled`].
    pub fn cancel(&self) -> bool {
        !self.pool.origin.is_inherited() && self.promise.cancel()
    }

    fn result(&self, timeout: Option<Duration>) -> Option<Result<T, JoinError>> {
        if self.pool.origin.is_inherited() {
            return Some(Err(JoinError::Inherited));
        }
        self.pool.wait(&*self.promise, timeout);
        self.promise.take(None)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if self.pool.origin.is_inherited() {
            return Poll::Ready(Err(JoinError::Inherited));
        }
        self.promise.take(Some(context.waker())).map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> std::fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("JoinHandle").field("finished", &self.is_finished()).finish()
    }
}
