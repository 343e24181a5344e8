//! A pool's jobs, from acceptance to their end. Threads are the regulator's business.

use crate::Stats;
use crate::builder::PanicHook;
use crate::kinds::{Bypass, KindId, Kinds, Permit};
use crate::lending::{Holder, Holding};
use crate::lock::Locking;
use crate::pool::accounting::{
    AdmissionQueue, Counters, Pending, Shard, Suspension, Ticket, Timers,
};
use crate::pool::job::{
    Dismissal, Entry, Header, Job, Outcome, Receipt, Runnable, Timer, catch_unwind, report_panic,
};
use crate::pool::order::Queue;
use crate::regulator::JobSource;
use crate::settings::{Key, Settings, Value};
use crate::timing::Timing;
use crossbeam_utils::CachePadded;
use pwqr_agent::awaiters::Awaiters;
use pwqr_agent::sys::sched::Cpu;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// Fewer stale entries than this are not worth a sweep, unless entries are a fixed resource.
const SWEEP_BATCH: u64 = 1024;

/// What becomes of a job that leaves the queue.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Fate {
    Run,
    Cancel,
}

/// Counts that only rare paths touch.
#[derive(Default)]
pub(crate) struct Failures {
    pub panicked: AtomicU64,
    pub cancelled: AtomicU64,
    pub rejected: AtomicU64,
    expired: AtomicU64,
}

pub(crate) struct Jobs {
    pub queue: Queue,
    pub counters: Counters,
    pub timers: Timers,
    pub admission: AdmissionQueue,
    pub timing: Timing,
    pub kinds: Arc<Kinds>,
    pub panic_handler: PanicHook,
    pub suspension: Suspension,
    /// Checked after a pop, like the suspension.
    pub cancelling: AtomicBool,
    /// How many jobs had been withdrawn at the last sweep.
    swept: AtomicU64,
    /// The most jobs that any reader has found completed.
    completed: AtomicU64,
    pub failures: CachePadded<Failures>,
}

impl Jobs {
    pub fn new(
        queue: Queue,
        kinds: Arc<Kinds>,
        shards: usize,
        locking: Locking,
        panic_handler: PanicHook,
    ) -> Self {
        Self {
            queue,
            counters: Counters::new(shards, kinds.clone(), locking),
            timers: Timers::new(locking),
            admission: AdmissionQueue::new(locking),
            timing: Timing::new(shards),
            kinds,
            panic_handler,
            suspension: Suspension::new(locking),
            cancelling: Default::default(),
            swept: Default::default(),
            completed: Default::default(),
            failures: Default::default(),
        }
    }

    /// Counts an accepted job among those of its kind.
    #[inline(always)]
    pub fn receipt(&self, ticket: &Ticket, kind: KindId, cpu: Cpu) -> Receipt {
        self.kinds.permits.accept(kind, cpu);
        Receipt::new(self.timing.stamp(ticket.number), ticket.after, kind)
    }

    /// Queues a job that was waiting outside the queue.
    pub fn push_late(&self, Pending { job, kind, position }: Pending, ticket: &Ticket) {
        let receipt = self.receipt(ticket, kind, Cpu::current());
        if let Job::Promised(promise) = &job {
            promise.header().admit(receipt);
        }
        self.queue.push(Entry::new(job, receipt), position, None);
    }

    /// Comes before the job's handle can hear of it.
    fn note_dismissal(&self, kind: KindId, why: Dismissal) {
        if why == Dismissal::Expired {
            self.failures.expired.fetch_add(1, Ordering::Relaxed);
            self.kinds.profile(kind).misses.count_expired();
        }
    }

    /// Drops a delayed job, unless it has been queued. Returns whether this call did.
    pub fn cancel_delayed(&self, timer: Timer, why: Dismissal) -> bool {
        self.timers.cancel(timer).map(|pending| self.dismiss_pending(pending, why)).is_some()
    }

    /// The same for one that waits for room.
    pub fn turn_away(&self, kind: KindId, timer: Timer, why: Dismissal) -> bool {
        let Some(pending) = self.admission.remove(kind, timer) else { return false };
        self.timers.cancel(timer);
        self.failures.rejected.fetch_add(1, Ordering::Relaxed);
        self.dismiss_pending(pending, why);
        true
    }

    fn dismiss_pending(&self, Pending { job, kind, .. }: Pending, why: Dismissal) {
        self.note_dismissal(kind, why);
        self.kinds.permits.release(kind);
        job.dismiss(why);
    }

    /// Whether a job has a deadline for which it is no longer worth starting.
    #[inline(always)]
    pub fn is_too_late(&self, promise: &dyn Runnable) -> bool {
        promise.header().deadline().is_some_and(|it| it.next_check(&self.kinds).is_none())
    }

    /// Whether only the want of a thread could keep one more job of this kind from starting.
    pub fn could_start(&self, kind: KindId) -> bool {
        let counts = self.kinds.permits.counts(kind);
        let has_permit = counts.limit.is_none_or(|it| counts.in_flight + counts.queued < it.jobs());
        has_permit && !self.suspension.is_on()
    }

    /// What becomes of the jobs that are queued now.
    #[inline(always)]
    pub fn fate(&self) -> Fate {
        if self.cancelling.load(Ordering::Relaxed) { Fate::Cancel } else { Fate::Run }
    }

    /// Runs a popped job that has a permit. `starts` is called first with its header if it has one,
    /// unless its handle has claimed it or it is too late.
    #[inline(always)]
    pub fn run<'a>(
        &self,
        entry: Entry,
        permit: Permit<'_>,
        cpu: Cpu,
        awaiters: &Awaiters,
        starts: impl FnOnce(Option<&Header>) -> Holding<'a>,
    ) {
        let (receipt, shard) = (entry.receipt, self.counters.shard(cpu));
        match entry.open() {
            Job::Plain(closure) => self.count(receipt, shard, || {
                let holding = starts(None);
                let started = self.timing.start(receipt.queued_at());
                let result = panic::catch_unwind(AssertUnwindSafe(|| closure.run()));
                self.timing.stop(started);
                drop(holding);
                permit.leave();
                let Err(payload) = result else { return Outcome::Returned };
                catch_unwind(|| self.panic_handler.call(payload));
                Outcome::Panicked
            }),
            Job::Promised(promise) if promise.header().claim().is_none() => {
                permit.give_back();
                catch_unwind(|| drop(promise));
            }
            Job::Promised(promise) if self.is_too_late(&*promise) => {
                permit.give_back();
                let why = Dismissal::Expired;
                self.note_dismissal(receipt.kind(), why);
                self.kinds.permits.bypass(receipt.kind(), cpu, Bypass::Cancelled);
                // It is counted out last, since on a worker its destructor may submit more jobs.
                self.count(receipt, shard, || {
                    Job::Promised(promise).dismiss(why);
                    Outcome::Cancelled
                });
            }
            Job::Promised(promise) => {
                self.count(receipt, shard, || {
                    let outcome =
                        self.run_promise(&*promise, receipt, starts(Some(promise.header())));
                    permit.leave();
                    awaiters.deliver(&promise.header().awaited);
                    if outcome == Outcome::Panicked && promise.header().is_orphaned() {
                        report_panic(&*promise, &self.panic_handler);
                    }
                    // If the handle is gone, this drops the result.
                    catch_unwind(|| drop(promise)).map_or(Outcome::Panicked, |()| outcome)
                })
            }
        }
    }

    /// Cancels a job that was taken out of the queue, unless its handle has claimed it.
    pub fn cancel(&self, entry: Entry, cpu: Cpu) {
        let (receipt, job) = (entry.receipt, entry.open());
        if matches!(&job, Job::Promised(promise) if promise.header().claim().is_none()) {
            return catch_unwind(|| drop(job)).unwrap_or_default();
        }
        self.kinds.permits.bypass(receipt.kind(), cpu, Bypass::Cancelled);
        self.count(receipt, self.counters.shard(cpu), || {
            job.dismiss(Dismissal::Cancelled);
            Outcome::Cancelled
        });
    }

    #[inline(always)]
    fn run_promise(&self, promise: &dyn Runnable, receipt: Receipt, _: Holding<'_>) -> Outcome {
        let started = self.timing.start(receipt.queued_at());
        let outcome = promise.run();
        self.timing.stop(started);
        outcome
    }

    /// Runs a job that was claimed through its handle, with a permit of its own or else with its
    /// joiner's. Its entry goes stale.
    #[inline]
    pub fn run_claimed(
        &self,
        promise: &dyn Runnable,
        receipt: Receipt,
        permit: Option<Permit<'_>>,
        holder: &Holder,
        cpu: Cpu,
    ) {
        let holding =
            holder.run(Some(promise.header().key()), permit.as_ref().map(|_| receipt.kind()));
        if permit.is_none() {
            self.kinds.permits.bypass(receipt.kind(), cpu, Bypass::Nested);
        }
        self.count(receipt, self.counters.shard(cpu), || {
            let outcome = self.run_promise(promise, receipt, holding);
            permit.into_iter().for_each(Permit::leave);
            outcome
        });
    }

    /// Drops such a job. It is counted out first, since its closure's destructor may wait for
    /// the pool, or drop it.
    pub fn dismiss_claimed(
        &self,
        promise: &dyn Runnable,
        receipt: Receipt,
        cpu: Cpu,
        why: Dismissal,
    ) {
        self.note_dismissal(receipt.kind(), why);
        self.kinds.permits.bypass(receipt.kind(), cpu, Bypass::Cancelled);
        self.count(receipt, self.counters.shard(cpu), || Outcome::Cancelled);
        if self.suspension.is_on() {
            self.suspension.announce();
        }
        promise.dismiss(why);
    }

    /// Counts a job out of the queue, and after `body` out of the pool.
    #[inline(always)]
    fn count(&self, receipt: Receipt, shard: &Shard, body: impl FnOnce() -> Outcome) {
        self.counters.take(shard);
        match body() {
            Outcome::Returned => {}
            Outcome::Panicked => _ = self.failures.panicked.fetch_add(1, Ordering::Relaxed),
            Outcome::Cancelled => _ = self.failures.cancelled.fetch_add(1, Ordering::Relaxed),
        }
        self.counters.finish(shard, receipt.after());
    }

    /// How many accepted jobs have not ended, the delayed ones included.
    pub fn jobs_left(&self) -> usize {
        self.timers.read(|delayed, _| delayed + self.counters.unfinished() as usize)
    }

    /// A queue that is longer than this must hold many stale entries.
    pub fn most_entries(&self) -> usize {
        (self.counters.queued() + SWEEP_BATCH) as usize
    }

    /// Counts a withdrawal, and says whether the caller should sweep. That is once stale entries
    /// may outnumber live ones: memory then follows the live jobs, at a constant cost for each.
    #[inline]
    pub fn is_sweep_due(&self, shard: &Shard) -> bool {
        let batch = if self.queue.common.lanes.is_prepopulated() { 1 } else { SWEEP_BATCH };
        if !self.counters.withdraw(shard).is_multiple_of(batch) {
            return false;
        }
        let (withdrawn, queued) = (self.counters.withdrawn(), self.counters.queued());
        let claim = |swept| (withdrawn > swept + queued).then_some(withdrawn);
        self.swept.fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim).is_ok()
    }
}

impl JobSource for Jobs {
    fn any(&self) -> bool {
        self.queue.any()
    }

    fn any_urgent(&self) -> bool {
        self.queue.any_urgent()
    }

    fn any_held(&self) -> bool {
        self.queue.by_kind.any_held()
    }

    fn startable(&self, enough: usize) -> usize {
        self.queue.by_kind.startable(self.counters.queued() as usize, enough)
    }

    fn limits_changed(&self) {
        self.counters.reconsider_room();
    }

    /// A job counts as cancelled just before it counts as finished, so the difference can be too low.
    fn completed(&self) -> u64 {
        let finished = self.counters.finished();
        let now = finished.saturating_sub(self.failures.cancelled.load(Ordering::Relaxed));
        self.completed.fetch_max(now, Ordering::Relaxed).max(now)
    }

    fn unfinished(&self) -> usize {
        self.counters.unfinished() as usize
    }

    fn retune(&self, settings: &Settings, max_threads: usize) {
        self.counters.set_limits(settings.count(Key::MaxQueued) as u64, max_threads as u64);
        self.queue.retune(max_threads, settings.get(Key::Concurrency).value == Value::Auto);
        self.timing.set_interval(settings.count(Key::TimingInterval) as u64);
        self.suspension.set(settings.is_on(Key::Suspended));
    }

    fn report(&self, stats: &mut Stats) {
        let (queued, peak) = self.counters.depth();
        (stats.queued, stats.peak_queued) = (queued as usize, peak as usize);
        stats.completed = self.completed();
        stats.cancelled = self.failures.cancelled.load(Ordering::Relaxed);
        stats.expired = self.failures.expired.load(Ordering::Relaxed);
        self.timers.read(|pending, cancelled| {
            stats.submitted = self.counters.accepted() + pending as u64 + cancelled;
            (stats.delayed, stats.cancelled) = (pending, stats.cancelled + cancelled);
        });
        stats.panicked = self.failures.panicked.load(Ordering::Relaxed);
        stats.rejected = self.failures.rejected.load(Ordering::Relaxed);
        stats.lock_acquisitions +=
            self.counters.lock_acquisitions() + self.queue.common.lanes.lock_acquisitions();
        (stats.queue_wait, stats.run_time) = self.timing.read();
    }
}
