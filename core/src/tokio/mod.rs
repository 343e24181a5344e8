//! A replacement for tokio's `spawn_blocking`.

mod runtime;

pub(crate) use runtime::{Lease, driven_by_this_thread, run_before_exit};

use crate::pool::for_pool_and_handle;
use crate::{Dispatch, JoinError, JoinHandle, Pool};
use ::tokio::runtime::Handle;

/// Runs `job` on the [global pool](Pool::global), as `tokio::task::spawn_blocking` would on tokio's.
///
/// The job runs in the caller's runtime context, if it has one, so it can use [`Handle::current`],
/// `tokio::spawn` and `block_on`. The call never waits: the job is queued even beyond `max-queued`.
///
/// The runtime's shutdown waits for the job, within any timeout that it has, and a paused clock stands
/// still for it. A job that is submitted after that shutdown is cancelled. Unlike tokio, the pool
/// also runs the jobs that were still queued.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let text = pwqr_core::tokio::spawn_blocking(|| std::fs::read_to_string("/proc/version")).await??;
/// assert!(text.starts_with("Linux"));
/// # Ok(())
/// # }
/// ```
#[track_caller]
pub fn spawn_blocking<F, T>(job: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    spawn_blocking_with(Dispatch::new().unbounded(), job)
}

/// Like [`spawn_blocking`], as `how` says, and within `max-queued`.
///
/// The call never blocks. If the queue is full, the job waits for room while its handle is pending, in
/// order among others of its kind. With [`Dispatch::no_sleep`] or [`Dispatch::timeout`], the handle gives
/// [`JoinError::Rejected`] instead. A job that is waiting for room has not been accepted, so dropping its
/// handle drops it. Once it is in the queue, that takes [`cancel_on_drop`](JoinHandle::cancel_on_drop).
///
/// The runtime waits for a [delayed](Dispatch::after) job only once that has started.
///
/// ```
/// use pwqr_core::{Dispatch, tokio::spawn_blocking_with};
/// use std::time::Duration;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let how = Dispatch::new().label("disk").deadline(Duration::from_secs(30));
/// let text = spawn_blocking_with(how, || std::fs::read_to_string("/proc/version")).await??;
/// assert!(text.starts_with("Linux"));
/// # Ok(())
/// # }
/// ```
#[track_caller]
pub fn spawn_blocking_with<F, T>(how: Dispatch, job: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    match Pool::global() {
        Ok(pool) => pool.spawn_blocking_with(how, job),
        Err(error) => JoinHandle::failed(JoinError::NoPool(error.to_string())),
    }
}

for_pool_and_handle! {
    /// Like [`tokio::spawn_blocking`](spawn_blocking), on this pool.
    #[track_caller]
    pub fn spawn_blocking<F, T>(&self, job: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.spawn_blocking_with(Dispatch::new().unbounded(), job)
    }

    /// Like [`tokio::spawn_blocking_with`](spawn_blocking_with), on this pool.
    #[track_caller]
    pub fn spawn_blocking_with<F, T>(&self, how: Dispatch, job: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let how = self.dispatch(how);
        let (pool, runtime) = (self.as_handle(), Handle::try_current().ok());
        let lease = match runtime.as_ref().map(Lease::on) {
            Some(None) => return JoinHandle::failed(JoinError::Cancelled),
            // The runtime must not wait for a job that may never be able to start.
            lease => lease.flatten().filter(|_| how.delay.is_zero() && !pool.is_suspended()),
        };
        let has_lease = lease.is_some();
        let in_context = move || {
            let _lease = runtime.as_ref().filter(|_| !has_lease).map(Lease::on);
            let _entered = runtime.as_ref().map(Handle::enter);
            job()
        };
        let how = how.awaiting_admission().or_named_after::<F>();
        pool.spawn_erased(how, in_context, |promise| promise).for_tokio(lease)
    }
}
