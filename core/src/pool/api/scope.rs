//! Jobs that borrow from the caller's stack.
#![allow(unsafe_code)]

use super::for_pool_and_handle;
use super::handle::PoolHandle;
use super::join_handle::{JoinHandle, OnDrop};
use super::map::{InOrder, Source, Unordered};
use crate::pool::job::{Dispatch, Joinable, Runnable, catch_unwind, report};
use crate::pool::operations::Help;
use crate::{JoinError, Rejected};
use pwqr_agent::lock;
use std::marker::PhantomData;
use std::mem;
use std::panic::{self, AssertUnwindSafe, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Spawns jobs that may borrow anything that outlives the call to [`Pool::scope`](crate::Pool::scope).
pub struct Scope<'scope, 'env: 'scope> {
    pool: &'scope PoolHandle,
    /// Every promise that may still hold something borrowed.
    promises: Mutex<Promises>,
    /// Those that have been taken from there to be waited for. It is locked second.
    awaited: Mutex<Vec<Arc<dyn Runnable>>>,
    /// The first failure that no handle reported.
    failure: Mutex<Option<JoinError>>,
    /// It is set and read under the lock of `promises`, so each job is cancelled by one side or the other.
    is_cancelled: AtomicBool,
    /// Both are invariant, as in `std::thread::Scope`.
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

for_pool_and_handle! {
    /// Runs `body`, and then waits for every job that was spawned on its [`Scope`].
    ///
    /// ```
    /// let pool = pwqr_core::Pool::new()?;
    /// let mut rows = [[1, 2], [3, 4]];
    /// pool.scope(|scope| {
    ///     for row in &mut rows {
    ///         scope.spawn(|| row.reverse());
    ///     }
    /// });
    /// assert_eq!(rows, [[2, 1], [4, 3]]);
    /// # Ok::<(), pwqr_core::BuildError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// Once all the jobs have ended: if `body` panicked, or if a job that was not joined panicked,
    /// was refused by the pool, or was dropped by [`shutdown_now`](crate::Pool::shutdown_now). It passes on one
    /// panic, and any others go to the [panic handler](crate::Builder::panic_handler).
    pub fn scope<'env, R>(
        &'env self,
        body: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> R,
    ) -> R {
        let scope = Scope {
            pool: self.as_handle(),
            promises: Mutex::default(),
            awaited: Mutex::default(),
            failure: Mutex::default(),
            is_cancelled: AtomicBool::new(false),
            lifetimes: PhantomData,
        };
        let result = panic::catch_unwind(AssertUnwindSafe(|| body(&scope)));
        match (scope.finish(), result) {
            (failure, Err(payload)) => {
                failure.into_iter().for_each(|failure| scope.pass_on(failure));
                resume_unwind(payload)
            }
            (Some(JoinError::Panicked(panic)), _) => resume_unwind(panic.into_payload()),
            (Some(error), _) => panic!("a scoped job did not run: {error}"),
            (None, Ok(value)) => value,
        }
    }

    /// Runs `job` on the pool and waits for it. Unlike a spawned job, it may borrow.
    ///
    /// ```
    /// let (pool, text) = (pwqr_core::Pool::new()?, String::from("borrowed"));
    /// assert_eq!(pool.install(|| text.len())?, 8);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn install<T: Send, F: FnOnce() -> T + Send>(&self, job: F) -> Result<T, JoinError> {
        if self.as_handle().engine.is_inherited() {
            return Err(JoinError::Inherited);
        }
        let how = self.dispatch(Dispatch::new()).or_named_after::<F>();
        self.scope(|scope| scope.spawn_as(how, job).join())
    }
}

impl<'scope> Scope<'scope, '_> {
    /// Like [`Pool::spawn`](crate::Pool::spawn), for a job that borrows.
    #[track_caller]
    pub fn spawn<F, T>(&'scope self, job: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        self.spawn_as(self.pool.dispatch(Dispatch::new()).or_named_after::<F>(), job)
    }

    /// Like [`Pool::spawn_with`](crate::Pool::spawn_with), for a job that borrows. One that expires is no
    /// failure of the scope's.
    #[track_caller]
    pub fn spawn_with<F, T>(
        &'scope self,
        how: Dispatch,
        job: F,
    ) -> Result<ScopedJoinHandle<'scope, T>, Rejected<F>>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        let handle = match self.cancelled() {
            Some(handle) => handle,
            None => self.pool.try_spawn_erased(self.pool.dispatch(how), job, Self::erase)?,
        };
        Ok(ScopedJoinHandle { handle: self.track(handle), scope: PhantomData })
    }

    /// [Cancels](JoinHandle::cancel) the scope's jobs, and any that are spawned on it later. Those that have not
    /// started are dropped, which is no failure. The scope still waits for the others, to which
    /// [`is_abandoned`](crate::is_abandoned) is now true. A map gives one error for it, and ends.
    ///
    /// ```
    /// let pool = pwqr_core::Pool::new()?;
    /// pool.suspend(); // So that no job can start.
    /// pool.scope(|scope| {
    ///     (0..2000).for_each(|_| _ = scope.spawn(|| unreachable!()));
    ///     scope.cancel();
    /// });
    /// assert_eq!(pool.stats().cancelled, 2000);
    /// # Ok::<(), pwqr_core::BuildError>(())
    /// ```
    pub fn cancel(&self) {
        let promises = lock(&self.promises);
        self.is_cancelled.store(true, Relaxed);
        let all = [&lock(&self.awaited)[..], &promises.0].concat();
        drop(promises);
        let pool = self.pool.engine.pool_ref();
        all.iter().for_each(|promise| _ = pool.cancel(&**promise));
    }

    /// The handle of a job that comes after [`Scope::cancel`], and so is not submitted.
    fn cancelled<T: Send + 'scope>(&self) -> Option<JoinHandle<T>> {
        self.is_cancelled.load(Relaxed).then(|| self.pool.failed(JoinError::Cancelled, Self::erase))
    }

    fn spawn_as<F, T>(&'scope self, how: Dispatch, job: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        let handle =
            self.cancelled().unwrap_or_else(|| self.pool.spawn_erased(how, job, Self::erase));
        ScopedJoinHandle { handle: self.track(handle), scope: PhantomData }
    }

    /// Like [`Pool::map`](crate::Pool::map), for items and a job that borrow.
    ///
    /// ```
    /// let (pool, words) = (pwqr_core::Pool::new()?, ["one", "three"].map(String::from));
    /// let lengths: Result<Vec<_>, _> = pool.scope(|scope| scope.map(&words, String::len).collect());
    /// assert_eq!(lengths?, [3, 5]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn map<I, F, T>(
        &'scope self,
        items: I,
        job: F,
    ) -> impl Iterator<Item = Result<T, JoinError>>
    where
        I: IntoIterator<Item: Send + 'scope>,
        F: Fn(I::Item) -> T + Send + Sync + 'scope,
        T: Send + 'scope,
    {
        self.map_bounded(usize::MAX, items, job)
    }

    /// Like [`Pool::map_bounded`](crate::Pool::map_bounded), for items and a job that borrow.
    #[track_caller]
    pub fn map_bounded<I, F, T>(
        &'scope self,
        most: usize,
        items: I,
        job: F,
    ) -> impl Iterator<Item = Result<T, JoinError>>
    where
        I: IntoIterator<Item: Send + 'scope>,
        F: Fn(I::Item) -> T + Send + Sync + 'scope,
        T: Send + 'scope,
    {
        InOrder::new(self.pool, most, items.into_iter(), self.spawner(job))
    }

    /// Like [`Pool::map_unordered`](crate::Pool::map_unordered), for items and a job that borrow.
    ///
    /// The scope cannot end while `items` is blocking, since that may borrow too. So if it is a channel, drop the
    /// senders inside the scope.
    #[track_caller]
    pub fn map_unordered<I, F, T>(
        &'scope self,
        items: I,
        job: F,
    ) -> impl Iterator<Item = Result<T, JoinError>>
    where
        I: IntoIterator<Item: Send + 'scope, IntoIter: Send + 'scope>,
        F: Fn(I::Item) -> T + Send + Sync + 'scope,
        T: Send + 'scope,
    {
        let (source, take_items) = Source::new(items.into_iter());
        let taker = self.track(self.pool.spawn_thread(take_items, Self::erase));
        Unordered::new(self.pool, source, taker, self.spawner(job))
    }

    /// What makes a job of each of a map's items.
    #[track_caller]
    fn spawner<Item, F, T>(&'scope self, job: F) -> impl FnMut(Item) -> JoinHandle<T>
    where
        Item: Send + 'scope,
        F: Fn(Item) -> T + Send + Sync + 'scope,
        T: Send + 'scope,
    {
        let (job, how) = (Arc::new(job), self.pool.dispatch(Dispatch::new()).or_named_after::<F>());
        move |item| {
            let job = job.clone();
            self.spawn_as(how, move || job(item)).handle
        }
    }

    /// The promise's handle must then be given to [`Scope::track`].
    fn erase<T>(promise: Arc<dyn Joinable<T> + 'scope>) -> Arc<dyn Joinable<T>> {
        // SAFETY: only the closure and the result can borrow for 'scope. `finish` runs before
        // 'scope ends and leaves the promise with neither, so what outlives it is an empty shell.
        unsafe { mem::transmute::<Arc<dyn Joinable<T> + 'scope>, Arc<dyn Joinable<T>>>(promise) }
    }

    fn track<T>(&self, mut handle: JoinHandle<T>) -> JoinHandle<T> {
        handle.on_drop = OnDrop::Scoped;
        let mut promises = lock(&self.promises);
        let (forgotten, is_cancelled) =
            (promises.push(handle.promise.clone()), self.is_cancelled.load(Relaxed));
        drop(promises);
        if is_cancelled {
            handle.cancel();
        }
        self.discard(forgotten);
        handle
    }

    fn discard(&self, promises: Vec<Arc<dyn Runnable>>) {
        for promise in promises {
            let Some(error) = promise.discard().filter(|error| !error.is_expired()) else {
                continue;
            };
            let mut first = lock(&self.failure);
            let is_first = first.is_none() && !promise.header().is_orphaned();
            let later = if is_first { first.replace(error) } else { Some(error) };
            drop(first);
            later.into_iter().for_each(|later| self.pass_on(later));
        }
    }

    /// For a failure that the caller will not get.
    fn pass_on(&self, failure: JoinError) {
        report(failure, &self.pool.engine.hooks().panic);
    }

    /// Waits for every promise and empties it. Never unwinds.
    fn finish(&self) -> Option<JoinError> {
        let (pool, mut done) = (self.pool.engine.pool_ref(), Promises::default());
        // In a forked child no worker exists that could run them.
        while !pool.is_inherited() {
            let mut promises = lock(&self.promises);
            let Promises(batch) = mem::take(&mut *promises);
            lock(&self.awaited).clone_from(&batch);
            drop(promises);
            if batch.is_empty() && done.0.is_empty() {
                return lock(&self.failure).take();
            }
            if batch.is_empty() {
                // Only now, since one job may join another. A result's destructor may spawn more.
                self.discard(mem::take(&mut done.0));
            }
            let wait_for_all = || {
                for promise in &batch {
                    while catch_unwind(|| pool.wait(&**promise, None)).is_none() {}
                }
            };
            match catch_unwind(|| pool.help_with(&batch)) {
                Some(Help::GaveWay) => crate::blocking(wait_for_all),
                _ => wait_for_all(),
            }
            lock(&self.awaited).clear();
            batch.into_iter().for_each(|promise| self.discard(done.push(promise)));
        }
        Some(JoinError::Inherited)
    }
}

#[derive(Default)]
struct Promises(Vec<Arc<dyn Runnable>>);

impl Promises {
    /// Before the list grows, it gives up the promises that only it still knows.
    #[must_use]
    fn push(&mut self, promise: Arc<dyn Runnable>) -> Vec<Arc<dyn Runnable>> {
        let mut forgotten = Vec::new();
        if self.0.len() == self.0.capacity() {
            forgotten.extend(self.0.extract_if(.., |promise| Arc::strong_count(promise) == 1));
            self.0.reserve(self.0.len());
        }
        self.0.push(promise);
        forgotten
    }
}

impl std::fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Scope").field(self.pool).finish()
    }
}

/// A [`JoinHandle`] that cannot leave its [`Scope`]. Once it is dropped, so is the job's value.
#[derive(Debug)]
pub struct ScopedJoinHandle<'scope, T> {
    handle: JoinHandle<T>,
    scope: PhantomData<&'scope ()>,
}

impl<T> ScopedJoinHandle<'_, T> {
    /// See [`JoinHandle::join`].
    pub fn join(self) -> Result<T, JoinError> {
        self.handle.join()
    }

    /// See [`JoinHandle::join_timeout`].
    pub fn join_timeout(&mut self, timeout: Duration) -> Option<Result<T, JoinError>> {
        self.handle.join_timeout(timeout)
    }

    /// See [`JoinHandle::is_finished`].
    pub fn is_finished(&self) -> bool {
        self.handle.is_finished()
    }

    /// See [`JoinHandle::cancel`].
    pub fn cancel(&self) -> bool {
        self.handle.cancel()
    }
}
