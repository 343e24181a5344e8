//! Mapping an iterator through a pool, in order and in bounded memory.

use super::for_pool_and_handle;
use super::handle::PoolHandle;
use super::join_handle::JoinHandle;
use crate::pool::job::Dispatch;
use crate::pool::operations::Backoff;
use crate::pool::threads::worker;
use crate::{JoinError, SubmitError};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How far ahead a map starts out, for each unit of the concurrency.
const AHEAD_PER_CPU: usize = 4;
/// Asking the source for an item may block, and results that are finished meanwhile would be withheld.
/// So the map first waits a little for those: for one part in this many of the time that the source last
/// took, within these bounds. A source that cannot say whether it has items starts with the last time.
const GRACE_DIVISOR: u32 = 8;
const GRACE: Range<Duration> = Duration::from_micros(50)..Duration::from_millis(100);
const FIRST_GRACE: Duration = Duration::from_millis(5);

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
        let (pool, job, how) = (self.as_handle().clone(), Arc::new(job), Dispatch::new().or_named_after::<F>());
        let spawn = move |item| {
            let job = job.clone();
            pool.spawn_erased(how, move || job(item), |promise| promise)
        };
        InOrder::new(self.as_handle(), most, items.into_iter(), spawn)
    }
}

/// The results of the jobs that `spawn` makes of the items.
pub(super) struct InOrder<I, S, T> {
    /// `None` once they have all been taken.
    items: Option<I>,
    spawn: S,
    pending: VecDeque<JoinHandle<T>>,
    /// How many to keep pending, between the other two.
    ahead: usize,
    least: usize,
    most: usize,
    /// How much longer to wait for results before taking items.
    grace: Duration,
    has_yielded: bool,
}

impl<I: Iterator, S: FnMut(I::Item) -> JoinHandle<T>, T> InOrder<I, S, T> {
    pub fn new(pool: &PoolHandle, most: usize, items: I, spawn: S) -> Self {
        let engine = &pool.engine;
        let (target, max_threads) =
            if engine.is_inherited() { (1, 0) } else { engine.workers().sizes() };
        let least = AHEAD_PER_CPU * target.min(engine.refs.len());
        let most = most.clamp(1, least + 2 * max_threads);
        let least = least.min(most);
        // In a job there may be no other worker to wait for.
        let may_block = items.size_hint().0 == 0 && !worker::is_in(engine);
        let grace = if may_block { FIRST_GRACE } else { Duration::ZERO };
        Self {
            items: Some(items),
            spawn,
            pending: VecDeque::new(),
            ahead: least,
            least,
            most,
            grace,
            has_yielded: false,
        }
    }

    /// Takes items until enough are pending. Returns false if the first result is the thing to wait for.
    fn fill(&mut self) -> bool {
        while self.pending.len() < self.ahead && !self.is_ready_within_grace() {
            let Some(items) = &mut self.items else { return false };
            let (asked, item) = (Instant::now(), items.next());
            self.grace = self.grace.max(asked.elapsed() / GRACE_DIVISOR).min(GRACE.end);
            match item {
                Some(item) => self.pending.push_back((self.spawn)(item)),
                None => (self.items, self.grace) = (None, Duration::ZERO),
            }
        }
        self.pending.len() >= self.ahead
    }

    fn is_ready_within_grace(&mut self) -> bool {
        // The first items from a quick source are taken regardless, so that every CPU gets one.
        let is_starting =
            !self.has_yielded && self.pending.len() < self.least && self.grace < GRACE.start;
        let Some(first) = self.pending.front().filter(|_| !is_starting) else { return false };
        if self.grace >= GRACE.start {
            let began = Instant::now();
            first.wait(Some(self.grace));
            self.grace = self.grace.saturating_sub(began.elapsed());
        }
        first.is_finished()
    }
}

impl<I: Iterator, S: FnMut(I::Item) -> JoinHandle<T>, T> Iterator for InOrder<I, S, T> {
    type Item = Result<T, JoinError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut waiting = None;
        while self.fill()
            && self.ahead < self.most
            && !self.pending[0].help_for(waiting.get_or_insert_with(Backoff::begin).pause())
        {
            if self.pending.back().is_some_and(JoinHandle::has_started) {
                (self.ahead, waiting) = ((2 * self.ahead).min(self.most), None);
            }
        }
        // The pool has no use for the later half. By two, so as to keep up with a line that is draining.
        if !self.pending.get(self.ahead / 2).is_some_and(JoinHandle::has_started) {
            self.ahead = self.ahead.saturating_sub(2).max(self.least);
        }
        self.has_yielded = true;
        let result = self.pending.pop_front()?.join();
        if result.as_ref().is_err_and(ends_the_map) {
            self.abandon();
        }
        Some(result)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (least, most) = self.items.as_ref().map_or((0, Some(0)), I::size_hint);
        let pending = self.pending.len();
        (least.saturating_add(pending), most.and_then(|most| most.checked_add(pending)))
    }
}

/// Whether the pool will run no more jobs, so that every later item would give the same error.
fn ends_the_map(error: &JoinError) -> bool {
    error.is_cancelled()
        || matches!(error, JoinError::Inherited | JoinError::Rejected(SubmitError::Inherited))
}

impl<I, S, T> Drop for InOrder<I, S, T> {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl<I, S, T> InOrder<I, S, T> {
    fn abandon(&mut self) {
        for job in &self.pending {
            // A scope must not fail for a result that nobody asked for.
            job.promise.header().set_orphaned();
            job.cancel();
        }
        self.items = None;
        self.pending.clear();
    }
}
