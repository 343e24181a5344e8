//! A pool's jobs, from acceptance to their end. Threads are the regulator's business.

use super::job::Outcome;
use super::queue::{Entry, Queue};
use super::tally::{Stripe, Tally};
use super::timing::Timing;
use crate::Stats;
use crate::regulator::Work;
use crate::settings::{Key, Settings};
use crossbeam_utils::CachePadded;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// Counts that only rare paths touch.
#[derive(Default)]
pub(super) struct Mishaps {
    pub panicked: AtomicU64,
    pub cancelled: AtomicU64,
    pub rejected: AtomicU64,
}

pub(super) struct Jobs {
    pub queue: Queue,
    pub tally: Tally,
    pub timing: Timing,
    /// Checked after a pop. Whatever was pushed after either was set is popped by a worker that
    /// sees it, through the queue's own ordering.
    pub suspended: AtomicBool,
    pub cancelling: AtomicBool,
    pub mishaps: CachePadded<Mishaps>,
}

/// Runs the application's code. A panic goes no further, nor does one in its payload's destructor.
#[inline(always)]
pub(super) fn contain<R>(body: impl FnOnce() -> R) -> Option<R> {
    let dispose =
        |payload| catch_unwind(AssertUnwindSafe(|| drop(payload))).map_err(std::mem::forget);
    catch_unwind(AssertUnwindSafe(body)).map_err(dispose).ok()
}

impl Jobs {
    pub fn new(queue: Queue, tally: Tally, timing: Timing) -> Self {
        let (suspended, cancelling) = Default::default();
        Self { queue, tally, timing, suspended, cancelling, mishaps: Default::default() }
    }

    /// Runs a popped job, or drops it if the pool is cancelling.
    #[inline(always)]
    pub fn dispose(&self, Entry { job, queued_at, cohort }: Entry, stripe: &Stripe) {
        self.tally.take(stripe);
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
            Outcome::Panicked => _ = self.mishaps.panicked.fetch_add(1, Ordering::Relaxed),
            Outcome::Cancelled => _ = self.mishaps.cancelled.fetch_add(1, Ordering::Relaxed),
        }
        self.tally.finish(stripe, cohort);
    }
}

impl Work for Jobs {
    fn any(&self) -> bool {
        self.queue.any()
    }

    fn finished(&self) -> u64 {
        self.tally.finished()
    }

    fn retune(&self, settings: &Settings) {
        self.tally.set_limits(
            settings.count(Key::MaxQueued) as u64,
            settings.count(Key::MaxThreads) as u64,
        );
        self.timing.set_interval(settings.count(Key::TimingInterval) as u64);
        self.suspended.store(settings.is_on(Key::Suspended), Ordering::Relaxed);
    }

    fn report(&self, stats: &mut Stats) {
        let (queued, peak) = self.tally.depth();
        (stats.queued, stats.peak_queued) = (queued as usize, peak as usize);
        let finished = self.tally.finished();
        stats.cancelled = self.mishaps.cancelled.load(Ordering::Relaxed);
        stats.completed = finished.saturating_sub(stats.cancelled);
        stats.submitted = self.tally.accepted();
        stats.panicked = self.mishaps.panicked.load(Ordering::Relaxed);
        stats.rejected = self.mishaps.rejected.load(Ordering::Relaxed);
        (stats.queue_wait, stats.run_time) = self.timing.read();
    }
}
