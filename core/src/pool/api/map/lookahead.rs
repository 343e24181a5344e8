//! How many items a map takes ahead of its results.

use crate::pool::api::PoolHandle;

/// Where it starts, for each unit of the concurrency.
const PER_CPU: usize = 4;

pub(super) struct Lookahead {
    items: usize,
    least: usize,
    most: usize,
}

impl Lookahead {
    pub fn new(pool: &PoolHandle, bound: usize) -> Self {
        let engine = &pool.engine;
        let (target, max_threads) =
            if engine.is_inherited() { (1, 0) } else { engine.workers().sizes() };
        let least = PER_CPU * target.min(engine.refs.len());
        let most = bound.clamp(1, least + 2 * max_threads);
        Self { items: least.min(most), least: least.min(most), most }
    }

    pub fn items(&self) -> usize {
        self.items
    }

    pub fn least(&self) -> usize {
        self.least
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
