//! The one account of a pool's or a gate's jobs. Each is *accepted*, *taken* from the queue and *finished*, and
//! one call at each of those steps counts it, for the whole and for its kind, and times it if it is in the sample.
//!
//! No counter is shared between submitters and workers. Each only rises and is `SeqCst`, so a reader that sums the
//! later step first can overestimate what is left but never underestimate it.

use crate::Stats;
use crate::kinds::{Bypass, KindId, Kinds};
use crate::lock::Locking;
use crate::timing::{Stamp, Timing};
use crossbeam_utils::CachePadded;
use pwqr_agent::shim::Ordering::{Relaxed, SeqCst};
use pwqr_agent::shim::{AtomicU64, seq_cst_order};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::time::Duration;

/// In [`Ledger::outside`]: outside submitters are refused. The other bits count those accepted, so
/// that accepting and closing are ordered by one word.
const CLOSED: u64 = 1;
const ONE_JOB: u64 = 2;

/// A job that has been accepted, and when if it is one of those that are timed.
#[must_use]
pub(crate) struct Accepted(pub Option<Stamp>);

/// A job that has left the queue, and when it started if it is timed.
#[must_use]
pub(crate) struct Taken(Cpu, Option<Duration>);

impl Taken {
    /// The time so far was not the job's own.
    pub fn restart_clock(&mut self) {
        self.1 = self.1.map(|_| clock::now());
    }
}

/// How a job ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Outcome {
    Returned,
    Panicked,
    Cancelled,
}

/// The counters of the threads that share one cache line.
#[derive(Default)]
struct Shard {
    accepted: AtomicU64,
    taken: AtomicU64,
    finished: AtomicU64,
    /// Those of the taken that left their entry in the queue.
    withdrawn: AtomicU64,
}

/// Counts that only rare paths touch. Nothing waits on them, so they are `Relaxed`.
#[derive(Default)]
struct Rare {
    panicked: AtomicU64,
    cancelled: AtomicU64,
    rejected: AtomicU64,
    expired: AtomicU64,
    /// The most jobs that any reader has found completed, and queued.
    completed: AtomicU64,
    peak_queued: AtomicU64,
}

pub(crate) struct Ledger {
    kinds: Arc<Kinds>,
    outside: CachePadded<AtomicU64>,
    /// By CPU. Their number is a power of two.
    shards: Box<[CachePadded<Shard>]>,
    rare: CachePadded<Rare>,
    timing: Timing,
}

impl Ledger {
    pub fn new(shards: usize, locking: Locking) -> Self {
        Self {
            kinds: Arc::new(Kinds::new(shards, locking)),
            outside: Default::default(),
            shards: (0..shards.next_power_of_two()).map(|_| Default::default()).collect(),
            rare: Default::default(),
            timing: Timing::new(shards),
        }
    }

    #[inline(always)]
    pub fn kinds(&self) -> &Arc<Kinds> {
        &self.kinds
    }

    /// One job in so many is timed, or none for 0.
    pub fn set_timing_interval(&self, jobs: usize) {
        self.timing.set_interval(jobs as u64);
    }

    #[inline(always)]
    fn shard(&self, cpu: Cpu) -> &Shard {
        &self.shards[cpu.0 as usize & (self.shards.len() - 1)]
    }

    /// Accepts a job, even after [`Ledger::close`].
    #[inline(always)]
    pub fn accept(&self, kind: KindId, cpu: Cpu) -> Accepted {
        self.enter(self.shard(cpu).accepted.fetch_add(1, SeqCst), kind, cpu)
    }

    /// Accepts a job from outside, if it is open and has had fewer than `allowed` of those.
    #[inline(always)]
    pub fn accept_within(&self, allowed: u64, kind: KindId, cpu: Cpu) -> Option<Accepted> {
        let add = |word| (word & CLOSED == 0 && word / ONE_JOB < allowed).then_some(word + ONE_JOB);
        let word = self.outside.fetch_update(SeqCst, SeqCst, add).ok()?;
        Some(self.enter(word / ONE_JOB, kind, cpu))
    }

    #[inline(always)]
    fn enter(&self, number: u64, kind: KindId, cpu: Cpu) -> Accepted {
        self.kinds.permits.accept(kind, cpu);
        Accepted(self.timing.stamp(number))
    }

    /// Counts a job that is not accepted, and settles its claim on a kind if it has one.
    pub fn reject(&self, claim: Option<KindId>) {
        claim.inspect(|&kind| self.kinds.permits.release(kind));
        self.rare.rejected.fetch_add(1, Relaxed);
    }

    /// A job starts with a permit of its kind.
    #[inline(always)]
    pub fn start(&self, Accepted(queued_at): Accepted, cpu: Cpu) -> Taken {
        self.shard(cpu).taken.fetch_add(1, SeqCst);
        Taken(cpu, self.timing.start(queued_at))
    }

    /// One starts without, as a part of the job that has joined it.
    #[inline]
    pub fn start_nested(&self, job: Accepted, kind: KindId, cpu: Cpu) -> Taken {
        self.kinds.permits.bypass(kind, cpu, Bypass::Nested);
        self.start(job, cpu)
    }

    /// One leaves the queue in order to be cancelled.
    pub fn skip(&self, kind: KindId, cpu: Cpu) -> Taken {
        self.kinds.permits.bypass(kind, cpu, Bypass::Cancelled);
        self.start(Accepted(None), cpu)
    }

    /// One that is cancelled or rejected is so because of its deadline.
    pub fn expire(&self, kind: KindId) {
        self.rare.expired.fetch_add(1, Relaxed);
        self.kinds.profile(kind).misses.count_expired();
    }

    /// One has left its entry in the queue. Returns how many have on this CPU.
    #[inline]
    pub fn withdraw(&self, cpu: Cpu) -> u64 {
        self.shard(cpu).withdrawn.fetch_add(1, Relaxed) + 1
    }

    #[inline(always)]
    pub fn finish(&self, Taken(cpu, started): Taken, outcome: Outcome) {
        self.timing.stop(started);
        match outcome {
            Outcome::Returned => {}
            Outcome::Panicked => _ = self.rare.panicked.fetch_add(1, Relaxed),
            Outcome::Cancelled => _ = self.rare.cancelled.fetch_add(1, Relaxed),
        }
        self.shard(cpu).finished.fetch_add(1, SeqCst);
    }

    pub fn close(&self) {
        self.outside.fetch_or(CLOSED, SeqCst);
    }

    pub fn is_closed(&self) -> bool {
        self.outside.load(SeqCst) & CLOSED != 0
    }

    /// Whether no job is left and none can come. The closer and the worker that finishes the last
    /// job both ask, after their own write, so at least one of them sees it.
    pub fn is_drained(&self) -> bool {
        seq_cst_order();
        self.is_closed() && self.unfinished() == 0
    }

    fn sum(&self, counter: impl Fn(&Shard) -> &AtomicU64) -> u64 {
        self.shards.iter().map(|shard| counter(shard).load(SeqCst)).sum()
    }

    pub fn accepted(&self) -> u64 {
        self.sum(|shard| &shard.accepted) + self.accepted_from_outside()
    }

    pub fn accepted_from_outside(&self) -> u64 {
        self.outside.load(SeqCst) / ONE_JOB
    }

    /// Those from [`Ledger::accept`] on one CPU.
    #[inline(always)]
    pub fn accepted_on(&self, cpu: Cpu) -> u64 {
        self.shard(cpu).accepted.load(Relaxed)
    }

    pub fn taken(&self) -> u64 {
        self.sum(|shard| &shard.taken)
    }

    pub fn withdrawn(&self) -> u64 {
        self.sum(|shard| &shard.withdrawn)
    }

    pub fn finished(&self) -> u64 {
        self.sum(|shard| &shard.finished)
    }

    pub fn queued(&self) -> u64 {
        let taken = self.taken();
        self.accepted() - taken
    }

    pub fn unfinished(&self) -> u64 {
        let finished = self.finished();
        self.accepted() - finished
    }

    /// A job counts as cancelled just before it counts as finished, so the difference can be too low.
    pub fn completed(&self) -> u64 {
        let now = self.finished().saturating_sub(self.rare.cancelled.load(Relaxed));
        self.rare.completed.fetch_max(now, Relaxed).max(now)
    }

    /// Notes a length of the queue, and returns the greatest so far.
    pub fn peak_with(&self, queued: u64) -> u64 {
        self.rare.peak_queued.fetch_max(queued, Relaxed).max(queued)
    }

    /// Fills in the job counts, given the queue's length.
    pub fn report(&self, queued: u64, stats: &mut Stats) {
        let Rare { panicked, cancelled, rejected, expired, .. } = &*self.rare;
        (stats.queued, stats.peak_queued) = (queued as usize, self.peak_with(queued) as usize);
        stats.completed = self.completed();
        [stats.panicked, stats.cancelled, stats.rejected, stats.expired] =
            [panicked, cancelled, rejected, expired].map(|count| count.load(Relaxed));
        stats.submitted = self.accepted();
        (stats.queue_wait, stats.run_time) = self.timing.read();
    }
}
