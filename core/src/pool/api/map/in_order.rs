//! A map whose results come in the order of its items.

use super::lookahead::{BATCH_TIME, Lookahead};
use super::{abandon, ends_the_map};
use crate::JoinError;
use crate::backoff::Backoff;
use crate::pool::api::{JoinHandle, PoolHandle};
use crate::pool::threads::worker;
use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

/// Asking the source for an item may block, and results that are finished meanwhile would be withheld.
/// So the map first waits a little for those: for one part in this many of the time that the source last
/// took, within these bounds. A source that cannot say whether it has items starts with the last time.
const GRACE_DIVISOR: u32 = 8;
const GRACE: Range<Duration> = Duration::from_micros(50)..Duration::from_millis(100);
const FIRST_GRACE: Duration = Duration::from_millis(5);

/// The results of the jobs that `spawn` makes of the items.
pub(in crate::pool::api) struct InOrder<I, S, T> {
    /// `None` once they have all been taken.
    items: Option<I>,
    spawn: S,
    pending: VecDeque<JoinHandle<T>>,
    ahead: Lookahead,
    /// How much longer to wait for results before taking items.
    grace: Duration,
    has_yielded: bool,
    /// There may then be no other worker to wait for.
    is_in_job: bool,
}

impl<I: Iterator, S: FnMut(I::Item) -> JoinHandle<T>, T> InOrder<I, S, T> {
    pub fn new(pool: &PoolHandle, most: usize, items: I, spawn: S) -> Self {
        let is_in_job = worker::is_in(&pool.engine);
        let may_block = items.size_hint().0 == 0 && !is_in_job;
        let grace = if may_block { FIRST_GRACE } else { Duration::ZERO };
        Self {
            items: Some(items),
            spawn,
            pending: VecDeque::new(),
            ahead: Lookahead::new(pool, most),
            grace,
            has_yielded: false,
            is_in_job,
        }
    }

    /// Takes items until enough are pending. Returns false if the first result is the thing to wait for.
    fn fill(&mut self) -> bool {
        while self.pending.len() < self.ahead.items() && !self.is_ready_within_grace() {
            let Some(items) = &mut self.items else { return false };
            let (asked, item) = (Instant::now(), items.next());
            self.grace = self.grace.max(asked.elapsed() / GRACE_DIVISOR).min(GRACE.end);
            match item {
                Some(item) => self.pending.push_back((self.spawn)(item)),
                None => (self.items, self.grace) = (None, Duration::ZERO),
            }
        }
        self.pending.len() >= self.ahead.items()
    }

    /// To wake for each of a quick stream of results would cost the workers more than their jobs do.
    fn wait_for_batch(&self) {
        let last = self.ahead.batch().min(self.pending.len() / 2);
        if last > 1 && !self.is_in_job && !self.pending[0].is_finished() {
            self.pending[last].wait(Some(BATCH_TIME));
        }
    }

    fn is_ready_within_grace(&mut self) -> bool {
        // The first items from a quick source are taken regardless, so that every CPU gets one.
        let is_starting = !self.has_yielded
            && self.pending.len() < self.ahead.least()
            && self.grace < GRACE.start;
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
        if self.fill() {
            self.wait_for_batch();
        }
        let mut waiting = None;
        while self.fill()
            && self.ahead.can_grow()
            && !self.pending[0].help_for(waiting.get_or_insert_with(Backoff::begin).pause())
        {
            if self.pending.back().is_some_and(JoinHandle::has_started) {
                self.ahead.grow();
                waiting = None;
            }
        }
        if !self.pending.get(self.ahead.items() / 2).is_some_and(JoinHandle::has_started) {
            self.ahead.shrink();
        }
        self.has_yielded = true;
        self.ahead.count_result();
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

impl<I, S, T> Drop for InOrder<I, S, T> {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl<I, S, T> InOrder<I, S, T> {
    fn abandon(&mut self) {
        self.items = None;
        self.pending.drain(..).for_each(abandon);
    }
}
