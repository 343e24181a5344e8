//! A way to a pool that does not own it.

use super::for_pool_and_handle;
use crate::pool::engine::Engine;
use crate::pool::job::Dispatch;
use crate::pool::threads::worker;
use std::sync::Arc;

/// A way to submit jobs to a [`Pool`](crate::Pool), which is cheap to clone and does not keep the
/// pool from shutting down. After that, jobs are refused with [`SubmitError::ShutDown`](crate::SubmitError::ShutDown).
///
/// ```
/// use pwqr_core::{Pool, PoolHandle};
///
/// let pool = Pool::new()?;
/// let parent = pool.spawn(|| PoolHandle::current().unwrap().spawn(|| 7).join());
/// assert_eq!(parent.join()??, 7);
///
/// let handle = pool.handle();
/// drop(pool);
/// assert!(handle.execute(|| ()).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct PoolHandle {
    pub(super) engine: Arc<Engine>,
    options: Option<Arc<Dispatch>>,
}

for_pool_and_handle! {
    /// A handle whose jobs all have these options, however they are submitted: by `execute`, `spawn`, a
    /// [`map`](Self::map) or a [`scope`](Self::scope). An option that a call sets itself wins.
    ///
    /// ```
    /// use pwqr_core::{Dispatch, Pool};
    ///
    /// let pool = Pool::builder().limit("web", 8).build()?;
    /// let web = pool.with(Dispatch::new().label("web"));
    /// assert_eq!(web.map(["/", "/about"], str::len).flatten().sum::<usize>(), 7);
    /// assert_eq!(pool.stats().kinds[0].started, 2);
    /// # Ok::<(), pwqr_core::BuildError>(())
    /// ```
    pub fn with(&self, how: Dispatch) -> PoolHandle {
        PoolHandle { options: Some(Arc::new(self.dispatch(how))), ..self.as_handle().clone() }
    }
}

impl PoolHandle {
    pub(super) fn new(engine: Arc<Engine>) -> Self {
        Self { engine, options: None }
    }

    /// Adds the handle's options to a call's.
    #[inline(always)]
    pub(crate) fn dispatch(&self, how: Dispatch) -> Dispatch {
        match &self.options {
            Some(options) => how.or(options),
            None => how,
        }
    }

    /// The pool whose job the calling thread is running, if there is one. It has no [options](Self::with).
    pub fn current() -> Option<Self> {
        worker::engine().map(Self::new)
    }

    #[inline(always)]
    pub(crate) fn as_handle(&self) -> &Self {
        self
    }
}

impl std::fmt::Debug for PoolHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("PoolHandle").field(&self.name()).finish()
    }
}
