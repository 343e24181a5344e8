//! How many jobs of each kind are queued and in flight, and the limit on those in flight.
//!
//! A job in flight holds a *permit* of its kind. Each CPU has counters of its own, so a kind without
//! a limit costs no shared cache line. A kind with a limit takes all its permits from the first CPU's
//! counter, with an exchange that fails if another thread has taken one since the sum was read.
//!
//! The counters are `SeqCst`, and a reader sums the later stage first (`left`, then `entered`, then
//! `accepted`). So it may see too many jobs in flight or queued, but never too few.

use super::{KindId, PerKind};
use pwqr_agent::shim::Ordering::{Relaxed, SeqCst};
use pwqr_agent::shim::{AtomicU32, AtomicU64, seq_cst_order};
use pwqr_agent::sys::sched::Cpu;

/// The most jobs of one kind that may be in flight.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Limit {
    /// The policy's, which it keeps revising.
    Automatic(usize),
    /// The application's or an operator's.
    Named(usize),
}

impl Limit {
    /// In a stored limit, which is 0 for none. The other bits hold one more than the number.
    const NAMED: u32 = 1 << 31;

    pub fn jobs(self) -> usize {
        let (Self::Automatic(jobs) | Self::Named(jobs)) = self;
        jobs
    }

    fn pack(self) -> u32 {
        let named = if matches!(self, Self::Named(_)) { Self::NAMED } else { 0 };
        named | (self.jobs().min(Self::NAMED as usize - 2) as u32 + 1)
    }

    #[inline(always)]
    fn unpack(word: u32) -> Option<Self> {
        let jobs = (word & !Self::NAMED).wrapping_sub(1) as usize;
        let limit = if word & Self::NAMED == 0 { Self::Automatic } else { Self::Named };
        (word != 0).then(|| limit(jobs))
    }
}

/// How a job leaves the queue without taking a permit.
#[derive(Clone, Copy)]
pub(crate) enum Bypass {
    Cancelled,
    /// It runs inside the job that joined it, as a part of that job.
    Nested,
}

/// One kind's counters on one CPU.
#[derive(Default)]
struct Tally {
    /// Only labels count these. Each claim ends as one job that leaves, is cancelled or is nested.
    claimed: AtomicU64,
    accepted: AtomicU64,
    entered: AtomicU64,
    left: AtomicU64,
    cancelled: AtomicU64,
    nested: AtomicU64,
}

/// One kind's jobs at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Counts {
    pub limit: Option<Limit>,
    pub queued: usize,
    pub in_flight: usize,
    /// Those that have had a permit and ended, and those that ran inside another job.
    pub left: u64,
    pub nested: u64,
}

impl Counts {
    /// How many more jobs the limit would let start.
    pub fn free(&self) -> usize {
        self.limit.map_or(usize::MAX, |it| it.jobs().saturating_sub(self.in_flight))
    }

    /// How many of the queued jobs must wait for others of their kind to end.
    pub fn held(&self) -> usize {
        self.queued.saturating_sub(self.free())
    }
}

/// A job's permit. It must be left or given back.
#[must_use]
pub(crate) struct Permit<'a>(&'a Tally);

impl Permit<'_> {
    /// The job has ended. Unless it goes on to a job of the same kind, the caller must then see to it
    /// that a job which waited for the permit gets a worker.
    #[inline(always)]
    pub fn leave(self) {
        self.0.left.fetch_add(1, SeqCst);
        seq_cst_order();
    }

    /// The job's handle had claimed it first. The caller has the same duty.
    pub fn give_back(self) {
        self.0.entered.fetch_sub(1, SeqCst);
        seq_cst_order();
    }
}

pub(crate) struct Permits {
    limits: PerKind<AtomicU32>,
    /// By CPU. Their number is a power of two.
    tallies: Box<[PerKind<Tally>]>,
}

impl Permits {
    pub fn new(cpus: usize) -> Self {
        let tallies = (0..cpus.next_power_of_two()).map(|_| PerKind::default()).collect();
        Self { limits: PerKind::default(), tallies }
    }

    #[inline(always)]
    fn tally(&self, kind: KindId, cpu: Cpu) -> &Tally {
        &self.tallies[cpu.0 as usize & (self.tallies.len() - 1)][kind]
    }

    fn of(&self, kind: KindId) -> impl Iterator<Item = &Tally> {
        self.tallies.iter().map(move |tallies| &tallies[kind])
    }

    fn sum(&self, kind: KindId, counter: impl Fn(&Tally) -> &AtomicU64) -> u64 {
        self.of(kind).map(|tally| counter(tally).load(SeqCst)).sum()
    }

    #[inline(always)]
    pub fn limit(&self, kind: KindId) -> Option<Limit> {
        Limit::unpack(self.limits[kind].load(SeqCst))
    }

    #[inline]
    pub fn named_limit(&self, kind: KindId) -> Option<usize> {
        self.limit(kind).filter(|limit| matches!(limit, Limit::Named(_))).map(Limit::jobs)
    }

    #[inline]
    pub fn has_named_limit(&self, kind: KindId) -> bool {
        self.named_limit(kind).is_some()
    }

    /// Returns whether that is a change. If so the caller must look for jobs that may start now.
    pub fn set_limit(&self, kind: KindId, limit: Option<Limit>) -> bool {
        let (stored, word) = (&self.limits[kind], limit.map_or(0, Limit::pack));
        stored.load(Relaxed) != word && stored.swap(word, SeqCst) != word
    }

    /// The same for an automatic limit, which never replaces a named one.
    pub fn set_automatic(&self, kind: KindId, jobs: Option<usize>) -> bool {
        let word = jobs.map_or(0, |jobs| Limit::Automatic(jobs).pack());
        let replace = |old| (old != word && old & Limit::NAMED == 0).then_some(word);
        self.limits[kind].fetch_update(SeqCst, Relaxed, replace).is_ok()
    }

    #[inline(always)]
    pub fn claim(&self, kind: KindId, cpu: Cpu) {
        self.tally(kind, cpu).claimed.fetch_add(1, SeqCst);
    }

    /// Settles the claim of a job that will never be queued.
    pub fn release(&self, kind: KindId) {
        self.accept(kind, Cpu(0));
        self.bypass(kind, Cpu(0), Bypass::Cancelled);
    }

    pub(super) fn claims(&self, kind: KindId) -> u64 {
        self.sum(kind, |tally| &tally.claimed)
    }

    /// Whether every claim on a label has been settled.
    pub fn is_idle(&self, kind: KindId) -> bool {
        self.ended(kind) + self.sum(kind, |tally| &tally.cancelled) == self.claims(kind)
    }

    /// How many jobs have run to their end, or begun inside another.
    pub(super) fn ended(&self, kind: KindId) -> u64 {
        self.left(kind) + self.sum(kind, |tally| &tally.nested)
    }

    #[inline(always)]
    pub fn accept(&self, kind: KindId, cpu: Cpu) {
        self.tally(kind, cpu).accepted.fetch_add(1, SeqCst);
    }

    #[inline(always)]
    pub fn bypass(&self, kind: KindId, cpu: Cpu, how: Bypass) {
        let tally = self.tally(kind, cpu);
        match how {
            Bypass::Cancelled => tally.cancelled.fetch_add(1, SeqCst),
            Bypass::Nested => tally.nested.fetch_add(1, SeqCst),
        };
    }

    /// Takes a permit, unless the kind is at its limit.
    #[inline(always)]
    pub fn enter(&self, kind: KindId, cpu: Cpu) -> Option<Permit<'_>> {
        if let Some(limit) = self.limit(kind) {
            return self.enter_within(kind, limit);
        }
        let tally = self.tally(kind, cpu);
        tally.entered.fetch_add(1, SeqCst);
        Some(Permit(tally))
    }

    /// Takes a permit for a job that is yet to be chosen, unless the kind is at its limit.
    pub fn acquire(&self, kind: KindId) -> bool {
        self.enter(kind, Cpu(0)).is_some()
    }

    /// The same, whatever the limit.
    pub fn acquire_regardless(&self, kind: KindId) {
        self.tally(kind, Cpu(0)).entered.fetch_add(1, SeqCst);
    }

    /// The permit that was acquired.
    pub fn acquired(&self, kind: KindId) -> Permit<'_> {
        Permit(self.tally(kind, Cpu(0)))
    }

    fn enter_within(&self, kind: KindId, limit: Limit) -> Option<Permit<'_>> {
        let tally = self.tally(kind, Cpu(0));
        // The sum has the very value that is exchanged, since `give_back` can make a value recur.
        let enter = |entered: u64| {
            let left = self.left(kind);
            let elsewhere: u64 = self.of(kind).skip(1).map(|it| it.entered.load(SeqCst)).sum();
            (entered + elsewhere < left + limit.jobs() as u64).then_some(entered + 1)
        };
        tally.entered.fetch_update(SeqCst, SeqCst, enter).ok().map(|_| Permit(tally))
    }

    #[inline(always)]
    pub fn has_room(&self, kind: KindId) -> bool {
        self.limit(kind).is_none_or(|limit| self.in_flight(kind) < limit.jobs())
    }

    pub fn in_flight(&self, kind: KindId) -> usize {
        let left = self.left(kind);
        (self.sum(kind, |tally| &tally.entered) - left) as usize
    }

    /// How many jobs have had a permit and ended.
    pub fn left(&self, kind: KindId) -> u64 {
        self.sum(kind, |tally| &tally.left)
    }

    pub fn counts(&self, kind: KindId) -> Counts {
        let left = self.left(kind);
        let entered = self.sum(kind, |tally| &tally.entered);
        let nested = self.sum(kind, |tally| &tally.nested);
        let bypassed = nested + self.sum(kind, |tally| &tally.cancelled);
        let for_permits = self.sum(kind, |tally| &tally.accepted) - bypassed;
        // A worker may hold a permit for a moment, and then find that no job is left for it.
        let started = entered.min(for_permits);
        Counts {
            limit: self.limit(kind),
            queued: (for_permits - started) as usize,
            in_flight: (started - left) as usize,
            left,
            nested,
        }
    }
}
