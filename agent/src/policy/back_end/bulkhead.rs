//! Keeping threads for the other kinds, so that one whose back end hangs cannot take them all.

use crate::policy::mean::{Streak, fade};
use crate::policy::sample::{Limits, Sample};
use std::time::Duration;

/// A kind may have this many threads for each one that it leaves free, as a network switch shares
/// its buffer. So one kind gets four fifths of `max-threads`, and the next four fifths of the rest.
const SHARE: usize = 4;
/// A pool's only kind may have every thread while this many of its jobs end each second, since a
/// newcomer would soon get one.
const BRISK: f64 = 50.0;
const RATE_MEMORY: Duration = Duration::from_millis(200);
/// If no job of any kind has ended for this long, the jobs in flight may be waiting for queued ones
/// that need the last threads. Nothing is kept back then.
const DEADLOCK: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default)]
pub(super) struct Bulkhead {
    /// The pool's completions a second.
    rate: f64,
    stalled: Streak,
    /// The threads that have no job, and the least that any kind may have.
    free: usize,
    least: usize,
}

impl Bulkhead {
    pub fn update(&mut self, now: Duration, elapsed: Duration, sample: &Sample, limits: &Limits) {
        self.rate = fade(self.rate, elapsed, RATE_MEMORY)
            + sample.completed as f64 / RATE_MEMORY.as_secs_f64();
        let is_stalled = sample.completed == 0 && sample.kinds.iter().any(|kind| kind.queued > 0);
        let is_deadlocked = self.stalled.update(is_stalled, now) >= Some(DEADLOCK);
        // The first entry is for the kinds that found no room in the table. A job loop has no other.
        let is_alone = sample.kinds.len() == 1 || (sample.kinds.len() == 2 && self.rate >= BRISK);
        let in_flight = sample.kinds.iter().map(|kind| kind.in_flight).sum();
        self.free = limits.max_threads.saturating_sub(in_flight);
        self.least = if is_deadlocked || is_alone { limits.max_threads } else { limits.target };
    }

    /// The most threads that a kind may have, if it has `own` now.
    pub fn most(&self, own: usize) -> usize {
        ((self.free + own) * SHARE / (SHARE + 1)).max(self.least)
    }
}
