//! A pool's jobs, from acceptance to their end. Threads are the regulator's business.

use super::closure::Outcome;
use super::counters::{Counters, Shard};
use super::queue::{Entry, Queue};
use super::timing::Timing;
use crate::Stats;
use crate::regulator::JobSource;
use crate::settings::{Key, Settings};
use crossbeam_utils::CachePadded;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// Counts that only rare paths touch.
#[derive(Default)]
pub(super) struct Failures {
    pub panicked: AtomicU64,
    pub cancelled: AtomicU64,
    pub rejected: AtomicU64,
}

pub(super) struct Backlog {
    pub queue: Queue,
    pub counters: Counters,
    pub timing: Timing,
    /// Checked after a pop. Whatever was pushed after either was set is popped by a worker that
    /// sees it, through the queue's own ordering.
    pub suspended: AtomicBool,
    pub cancelling: AtomicBool,
    pub failures: CachePadded<Failures>,
}

/// Runs the application's code. A panic goes no further, nor does one in its payload's destructor.
#[inline(always)]
pub(super) fn contain<R>(body: impl FnOnce() -> R) -> Option<R> {
    let dispose =
        |payload| catch_unwind(AssertUnwindSafe(|| drop(payload))).map_err(std::mem::forget);
    catch_unwind(AssertUnwindSafe(body)).map_err(dispose).ok()
}

impl Backlog {
    pub fn new(queue: Queue, counters: Counters, timing: Timing) -> Self {
        let (suspended, cancelling) = Default::default();
        Self { queue, counters, timing, suspended, cancelling, failures: Default::default() }
    }

    /// Runs a popped job, or drops it if the pool is cancelling.
    #[inline(always)]
    pub fn dispose(&self, Entry { job, queued_at, after }: Entry, shard: &Shard) {
        self.counters.take(shard);
        let outcome = if self.cancelling.load(Ordering::Relaxed) {
            contain(|| drop(job));
            Outcome::Cancelled
        } else {
            let started = queued_at.map(|stamp| self.timing.start(stamp));
            let outcome = contain(|| job.run()).unwrap_or(Outcome::Panicked);
            started.inspect(|&started| self.timing.finish(started));
            outcome
        };
        match outcome {
            Outcome::Returned => {}
            Outcome::Panicked => _ = self.failures.panicked.fetch_add(1, Ordering::Relaxed),
            Outcome::Cancelled => _ = self.failures.cancelled.fetch_add(1, Ordering::Relaxed),
        }
        self.counters.finish(shard, after);
    }
}

impl JobSource for Backlog {
    fn any(&self) -> bool {
        self.queue.any()
    }

    fn any_urgent(&self) -> bool {
        self.queue.any_high()
    }

    fn queued(&self) -> usize {
        self.counters.queued() as usize
    }

    fn finished(&self) -> u64 {
        self.counters.finished()
    }

    fn retune(&self, settings: &Settings) {
        self.counters.set_limits(
            settings.count(Key::MaxQueued) as u64,
            settings.count(Key::MaxThreads) as u64,
        );
        self.timing.set_interval(settings.count(Key::TimingInterval) as u64);
        self.suspended.store(settings.is_on(Key::Suspended), Ordering::Relaxed);
    }

    fn report(&self, stats: &mut Stats) {
        let (queued, peak) = self.counters.depth();
        (stats.queued, stats.peak_queued) = (queued as usize, peak as usize);
        let finished = self.counters.finished();
        stats.cancelled = self.failures.cancelled.load(Ordering::Relaxed);
        stats.completed = finished.saturating_sub(stats.cancelled);
        stats.submitted = self.counters.accepted();
        stats.panicked = self.failures.panicked.load(Ordering::Relaxed);
        stats.rejected = self.failures.rejected.load(Ordering::Relaxed);
        stats.lock_acquisitions +=
            self.counters.lock_acquisitions() + self.queue.lock_acquisitions();
        (stats.queue_wait, stats.run_time) = self.timing.read();
    }
}
