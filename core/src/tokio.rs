//! A replacement for tokio's `spawn_blocking`.

use crate::{Dispatch, JoinError, JoinHandle, Pool, PoolHandle};
use ::tokio::runtime::Handle;

/// Runs `job` on the [global pool](Pool::global), as `tokio::task::spawn_blocking` would on tokio's.
///
/// The job runs in the caller's runtime context, if it has one, so it can use [`Handle::current`],
/// `tokio::spawn` and `block_on`. The call never waits: the job is queued even beyond `max-queued`.
///
/// The runtime does not know of the job. Its shutdown does not wait for it, and nor does its paused
/// clock.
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
    match Pool::global() {
        Ok(pool) => pool.spawn_blocking(job),
        Err(error) => JoinHandle::failed(JoinError::NoPool(error.to_string())),
    }
}

impl Pool {
    /// Like [`tokio::spawn_blocking`](spawn_blocking), on this pool.
    #[track_caller]
    pub fn spawn_blocking<F, T>(&self, job: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.handle.spawn_blocking(job)
    }
}

impl PoolHandle {
    /// Like [`tokio::spawn_blocking`](spawn_blocking), on this pool.
    #[track_caller]
    pub fn spawn_blocking<F, T>(&self, job: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let runtime = Handle::try_current().ok();
        let in_context = move || {
            let _entered = runtime.as_ref().map(Handle::enter);
            job()
        };
        self.spawn_erased(
            Dispatch::new().unbounded().or_named_after::<F>(),
            in_context,
            |promise| promise,
        )
    }
}
