//! How many items a map takes ahead of its results.

use crate::pool::api::PoolHandle;
use std::time::{Duration, Instant};

/// Where it starts, for each unit of the concurrency.
const PER_CPU: usize = 4;
/// The results of this long make a *batch*. A map keeps two batches ahead, so that it can sleep through one.
pub(super) const BATCH_TIME: Duration = Duration::from_millis(1);

pub(super) struct Lookahead {
    items: usize,
    least: usize,
    most: usize,
    /// The size of the last batch, and when the next began and how large it is so far.
    batch: usize,
    next_batch: (Instant, usize),
}

impl Lookahead {
    pub fn new(pool: &PoolHandle, bound: usize) -> Self {
        let engine = &pool.engine;
        let (target, max_threads) =
            if engine.is_inherited() { (1, 0) } else { engine.workers().sizes() };
        let least = PER_CPU * target.min(engine.shards());
        let most = bound.clamp(1, least + 2 * max_threads);
        Self {
            items: least.min(most),
            least: least.min(most),
            most,
            batch: 0,
            next_batch: (Instant::now(), 0),
        }
    }

    pub fn items(&self) -> usize {
        self.items
    }

    pub fn least(&self) -> usize {
        self.least
    }

    pub fn batch(&self) -> usize {
        self.batch
    }

    pub fn count_result(&mut self) {
        let (began, results) = &mut self.next_batch;
        *results += 1;
        let batches = began.elapsed().div_duration_f64(BATCH_TIME);
        if batches >= 1.0 {
            self.batch = (*results as f64 / batches) as usize;
            self.next_batch = (Instant::now(), 0);
        }
        self.items = self.items.max(2 * self.batch).min(self.most);
    }

    pub fn can_grow(&self) -> bool {
        self.items < self.most
    }

    /// The pool has started them all, and the caller is still waiting.
    pub fn grow(&mut self) {
        self.items = (2 * self.items).min(self.most);
    }

    /// For each result while the pool has no use for the later half. By two, so as to keep up with a line that
    /// is draining.
    pub fn shrink(&mut self) {
        self.items = self.items.saturating_sub(2).max(self.least);
    }
}
