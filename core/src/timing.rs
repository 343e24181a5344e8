//! Timing a sample of a pool's or a gate's jobs, for the histograms.

use crate::histogram::{Histogram, Recorder};
use crossbeam_utils::CachePadded;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The monotonic clock in microseconds. It wraps after 71 minutes, so a longer wait looks short.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Stamp(pub NonZeroU32);

impl Stamp {
    fn at(time: Duration) -> Self {
        Self(NonZeroU32::new(time.as_micros() as u32).unwrap_or(NonZeroU32::MAX))
    }

    fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.get().wrapping_sub(earlier.0.get()).into())
    }
}

#[derive(Default)]
struct Recorders {
    queue_wait: Recorder,
    run_time: Recorder,
}

pub(crate) struct Timing {
    /// A job is timed if the hash of its number is below this.
    threshold: AtomicU64,
    /// By CPU, so that workers do not share cache lines.
    shards: Box<[CachePadded<Recorders>]>,
}

impl Timing {
    pub fn new(shards: usize) -> Self {
        Self {
            threshold: AtomicU64::new(0),
            shards: (0..shards).map(|_| Default::default()).collect(),
        }
    }

    fn here(&self) -> &Recorders {
        &self.shards[Cpu::current().0 as usize % self.shards.len()]
    }

    /// The histograms of queue wait and of run time.
    pub fn read(&self) -> (Histogram, Histogram) {
        let shards = || self.shards.iter();
        (
            Recorder::sum(shards().map(|shard| &shard.queue_wait)),
            Recorder::sum(shards().map(|shard| &shard.run_time)),
        )
    }

    pub fn set_interval(&self, jobs: u64) {
        self.threshold.store(u64::MAX.checked_div(jobs).unwrap_or(0), Relaxed);
    }

    /// The time now, if job `number` is in the sample.
    #[inline]
    pub fn stamp(&self, number: u64) -> Option<Stamp> {
        // Multiples of the golden ratio spread evenly, and follow no period that a load might have.
        let hash = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (hash < self.threshold.load(Relaxed)).then(|| Stamp::at(clock::now()))
    }

    /// If a job that is starting is in the sample, records its wait and returns the time.
    #[inline(always)]
    pub fn start(&self, queued_at: Option<Stamp>) -> Option<Duration> {
        queued_at.map(|queued_at| self.record_wait(queued_at))
    }

    #[inline(always)]
    pub fn stop(&self, started: Option<Duration>) {
        if let Some(started) = started {
            self.record_run(started);
        }
    }

    #[cold]
    fn record_run(&self, started: Duration) {
        self.here().run_time.record(clock::now() - started);
    }

    #[cold]
    fn record_wait(&self, queued_at: Stamp) -> Duration {
        let now = clock::now();
        self.here().queue_wait.record(Stamp::at(now).since(queued_at));
        now
    }
}
