//! Mapping an iterator through a pool, in order and in bounded memory.

use super::join_handle::JoinHandle;
use super::{Dispatch, Pool, PoolHandle};
use crate::JoinError;
use std::collections::VecDeque;
use std::iter::Fuse;
use std::sync::Arc;
use std::time::Duration;

/// How far ahead a map starts out, for each unit of the concurrency.
const AHEAD_PER_CPU: usize = 4;
/// While it waits for a result, a map looks whether to go further ahead after the first of these,
/// and then ever less often up to the second.
const RECHECK: [Duration; 2] = [Duration::from_micros(500), Duration::from_millis(10)];

impl Pool {
    /// Calls `job` on each item, in parallel, and yields the results in the items' order.
    ///
    /// Nothing happens until the first result is asked for. Items are then taken four for each CPU
    /// ahead of the results, and further ahead while the pool has started them all and the caller
    /// is still waiting, by at most twice `max-threads`. So `items` may be endless, and a job that
    /// produces work gets back-pressure. Dropping the iterator cancels what has not started.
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
        self.handle.map(items, job)
    }
}

impl PoolHandle {
    /// See [`Pool::map`].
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
        let (pool, job, how) = (self.clone(), Arc::new(job), Dispatch::new().or_named_after::<F>());
        let spawn = move |item| {
            let job = job.clone();
            pool.spawn_erased(how, move || job(item), |promise| promise)
        };
        InOrder::new(self, items.into_iter().map(spawn))
    }
}

/// The results of `jobs`, each of which is spawned by being taken.
pub(super) struct InOrder<J, T> {
    jobs: Fuse<J>,
    pending: VecDeque<JoinHandle<T>>,
    /// How many to keep pending, and the most that this may grow to.
    ahead: usize,
    most: usize,
}

impl<J: Iterator<Item = JoinHandle<T>>, T> InOrder<J, T> {
    pub fn new(pool: &PoolHandle, jobs: J) -> Self {
        let engine = &pool.engine;
        let (target, max_threads) =
            if engine.is_inherited() { (1, 0) } else { engine.workers().sizes() };
        let ahead = AHEAD_PER_CPU * target.min(engine.refs.len());
        Self { jobs: jobs.fuse(), pending: VecDeque::new(), ahead, most: ahead + 2 * max_threads }
    }

    /// Returns whether there may be more to take.
    fn fill(&mut self) -> bool {
        self.pending.extend(self.jobs.by_ref().take(self.ahead - self.pending.len()));
        self.pending.len() == self.ahead
    }
}

impl<J: Iterator<Item = JoinHandle<T>>, T> Iterator for InOrder<J, T> {
    type Item = Result<T, JoinError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut pause = RECHECK[0];
        while self.fill() && self.ahead < self.most && !self.pending[0].help_for(pause) {
            if self.pending.back().is_some_and(JoinHandle::has_started) {
                (self.ahead, pause) = ((2 * self.ahead).min(self.most), RECHECK[0]);
            } else {
                pause = (2 * pause).min(RECHECK[1]);
            }
        }
        self.pending.pop_front().map(JoinHandle::join)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let ((least, most), pending) = (self.jobs.size_hint(), self.pending.len());
        (least.saturating_add(pending), most.and_then(|most| most.checked_add(pending)))
    }
}

impl<J, T> Drop for InOrder<J, T> {
    fn drop(&mut self) {
        self.pending.iter().for_each(|job| _ = job.cancel());
    }
}
