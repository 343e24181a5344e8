//! Mapping an iterator through a pool, in bounded memory.

mod in_order;
mod lookahead;
mod unordered;

pub(super) use in_order::InOrder;
pub(super) use unordered::{Source, Unordered};

use super::{JoinHandle, PoolHandle, for_pool_and_handle};
use crate::pool::job::Dispatch;
use crate::{JoinError, SubmitError};
use std::sync::Arc;

for_pool_and_handle! {
    /// Calls `job` on each item, in parallel, and yields the results in the items' order.
    ///
    /// Nothing happens until the first result is asked for. Items are then taken four for each CPU
    /// ahead of the results, and further ahead while the pool has started them all and the caller
    /// is still waiting, by at most twice `max-threads`. So `items` may be endless, and a job that
    /// produces work gets back-pressure. That distance shrinks again when it is of no use, and
    /// [`map_bounded`](Self::map_bounded) puts a bound of your own on it. Dropping the iterator cancels what has
    /// not started, and any panic that it has not yielded goes to the panic handler. If the pool shuts
    /// down, the first item that did not run gives an error, and the iterator ends there.
    ///
    /// The caller's own thread takes the items. A result that is ready is yielded before it takes
    /// another, but one that becomes ready while `items` is blocking has to wait for that.
    ///
    /// [`Scope::map`](crate::Scope::map) is the same for jobs that borrow.
    ///
    /// ```
    /// let pool = pwqr_core::Pool::new()?;
    /// let squares: Result<Vec<u64>, _> = pool.map(1.., |n: u64| n * n).take(4).collect();
    /// assert_eq!(squares?, [1, 4, 9, 16]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn map<I, F, T>(
        &self,
        items: I,
        job: F,
    ) -> impl Iterator<Item = Result<T, JoinError>> + use<I, F, T>
    where
        I: IntoIterator<Item: Send + 'static>,
        F: Fn(I::Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        self.map_bounded(usize::MAX, items, job)
    }

    /// Like [`map`](Self::map), but with no more than `most` items taken whose results are yet to be
    /// yielded, which bounds the memory that large ones need. Zero counts as one.
    ///
    /// ```
    /// let pool = pwqr_core::Pool::new()?;
    /// let pages = pool.map_bounded(4, 0..100, |n| vec![n; 1 << 20]);
    /// assert_eq!(pages.count(), 100);
    /// # Ok::<(), pwqr_core::BuildError>(())
    /// ```
    #[track_caller]
    pub fn map_bounded<I, F, T>(
        &self,
        most: usize,
        items: I,
        job: F,
    ) -> impl Iterator<Item = Result<T, JoinError>> + use<I, F, T>
    where
        I: IntoIterator<Item: Send + 'static>,
        F: Fn(I::Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        InOrder::new(self.as_handle(), most, items.into_iter(), self.as_handle().spawner(job))
    }

    /// Like [`map`](Self::map), but each result comes when its job ends. It never waits for a slower one, nor for
    /// `items`, which a thread of its own takes. So `items` may be a channel that the results feed:
    ///
    /// ```
    /// let (pool, (found, pages)) = (pwqr_core::Pool::new()?, std::sync::mpsc::channel());
    /// let links = |page: u32| Vec::from_iter([2 * page, 2 * page + 1].into_iter().filter(|&it| it < 100));
    /// found.send(1)?;
    /// let (mut results, mut left) = (pool.map_unordered(pages, links), 1);
    /// while left > 0 {
    ///     let new = results.next().unwrap()?;
    ///     left = left - 1 + new.len();
    ///     new.into_iter().try_for_each(|page| found.send(page))?;
    /// }
    /// assert_eq!(pool.stats().submitted, 99);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// A panic of `items` is resumed in the caller. If the iterator is dropped while `items` is blocking,
    /// that thread ends when the call returns, and drops the item.
    #[track_caller]
    pub fn map_unordered<I, F, T>(
        &self,
        items: I,
        job: F,
    ) -> impl Iterator<Item = Result<T, JoinError>> + use<I, F, T>
    where
        I: IntoIterator<Item: Send + 'static, IntoIter: Send + 'static>,
        F: Fn(I::Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        let (pool, (source, take_items)) = (self.as_handle(), Source::new(items.into_iter()));
        Unordered::new(pool, source, pool.spawn_thread(take_items, |promise| promise), pool.spawner(job))
    }
}

impl PoolHandle {
    /// What makes a job of each item.
    #[track_caller]
    fn spawner<Item, F, T>(&self, job: F) -> impl FnMut(Item) -> JoinHandle<T> + use<Item, F, T>
    where
        Item: Send + 'static,
        F: Fn(Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        let (pool, job, how) =
            (self.clone(), Arc::new(job), self.dispatch(Dispatch::new()).or_named_after::<F>());
        move |item| {
            let job = job.clone();
            pool.spawn_erased(how, move || job(item), |promise| promise)
        }
    }
}

/// Whether the pool will run no more jobs, so that every later item would give the same error.
fn ends_the_map(error: &JoinError) -> bool {
    error.is_cancelled()
        || matches!(error, JoinError::Inherited | JoinError::Rejected(SubmitError::Inherited))
}

/// For a job whose result will not be yielded. A scope must not fail for one that nobody asked for.
fn abandon<T>(job: JoinHandle<T>) {
    job.promise.header().set_orphaned();
    job.cancel();
}
