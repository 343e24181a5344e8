//! A pool's jobs, wherever they wait, and the ways from one of those places to the next.
//!
//! Locks are taken in this order: the regulator's, the admission queue's, the timers', a lane's, and then those
//! of the waits, the bound and the kinds.

use crate::kinds::{KindId, Kinds, WaiterId};
use crate::ledger::{Ledger, Outcome, Taken};
use crate::lock::Locking;
use crate::pool::accounting::{
    AdmissionQueue, Alarm, Bound, LeftJob, Need, Pending, Request, Submitter, Suspension, Ticket,
    Timers, Waits,
};
use crate::pool::job::{Dismissal, Entry, Job, Receipt, Runnable, Timer};
use crate::pool::order::Queue;
use crate::regulator::JobSource;
use crate::settings::{Key, Settings, Value};
use crate::{Stats, SubmitError};
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

/// Fewer stale entries than this are not worth a sweep, unless entries are a fixed resource.
const SWEEP_BATCH: u64 = 1024;

/// What becomes of a job that leaves the queue.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Fate {
    Run,
    Cancel,
}

pub(crate) struct Jobs {
    ledger: Arc<Ledger>,
    queue: Queue,
    bound: Bound,
    waits: Waits,
    admission: AdmissionQueue,
    timers: Timers,
    suspension: Suspension,
    /// Checked after a pop, like the suspension.
    is_cancelling: AtomicBool,
    /// How many jobs had been withdrawn at the last sweep.
    swept: AtomicU64,
}

impl Jobs {
    pub fn new(ledger: Arc<Ledger>, queue: Queue, locking: Locking) -> Self {
        Self {
            queue,
            bound: Bound::new(ledger.clone(), locking),
            waits: Waits::new(ledger.clone(), locking),
            admission: AdmissionQueue::new(locking),
            timers: Timers::new(locking),
            suspension: Suspension::new(locking),
            is_cancelling: Default::default(),
            swept: Default::default(),
            ledger,
        }
    }

    #[inline(always)]
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    #[inline(always)]
    pub fn kinds(&self) -> &Arc<Kinds> {
        self.ledger.kinds()
    }

    #[inline(always)]
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    #[inline(always)]
    pub fn suspension(&self) -> &Suspension {
        &self.suspension
    }

    pub fn admission(&self) -> &AdmissionQueue {
        &self.admission
    }

    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    pub fn waits(&self) -> &Waits {
        &self.waits
    }

    /// The caller must then queue the job, and call for a worker.
    #[inline(always)]
    pub fn accept(&self, request: Request) -> Result<Ticket, SubmitError> {
        self.waits.accept(
            #[inline(always)]
            || self.bound.accept(request),
        )
    }

    /// Whether a submitter that may wait need not get in line behind others.
    #[inline(always)]
    pub fn is_turn_of(&self, kind: KindId, is_async: bool) -> bool {
        !self.admission.is_occupied() || self.admission.may_pass(&self.bound, kind, is_async)
    }

    pub fn accept_waiter(&self, kind: KindId) -> Result<Ticket, SubmitError> {
        self.accept(Request {
            kind,
            need: Need::Room,
            by: Submitter::Outsider,
            cpu: Cpu::current(),
        })
    }

    /// Serves the admission queue. Returns whether that has queued a job, for which the caller must get a worker.
    #[cold]
    pub fn let_in(&self) -> bool {
        let mut has_queued = false;
        let accept = |kind| self.accept_waiter(kind);
        self.admission.let_in(&self.bound, accept, |LeftJob(pending, timer), ticket| {
            self.cancel_timeout(timer);
            self.push_late(pending, ticket.receipt);
            has_queued = true;
        });
        has_queued
    }

    /// Queues the delayed jobs that are due, and calls `notify` if there were any. Returns the first alarm that is.
    pub fn advance(&self, now: Duration, notify: impl FnOnce()) -> Option<(Timer, Alarm)> {
        let mut has_queued = false;
        let alarm = self.timers.advance(now, |pending| {
            let (kind, cpu) = (pending.kind, Cpu::current());
            let ticket =
                self.accept(Request { kind, need: Need::Nothing, by: Submitter::Worker, cpu });
            self.push_late(pending, ticket.expect("a worker's jobs are always accepted").receipt);
            has_queued = true;
        });
        if has_queued {
            self.ledger.peak_with(self.ledger.queued());
            notify();
        }
        alarm
    }

    fn cancel_timeout(&self, timer: Option<Timer>) {
        if let Some(timer) = timer {
            self.timers.cancel(timer);
        }
    }

    fn push_late(&self, Pending { job, position, .. }: Pending, receipt: Receipt) {
        if let Job::Promised(promise) = &job {
            promise.header().admit(receipt);
        }
        self.queue.push(Entry::new(job, receipt), position, None);
    }

    #[inline(always)]
    pub fn finish(&self, job: Taken, receipt: Receipt, outcome: Outcome) {
        self.waits.finish(job, outcome, receipt.after());
    }

    /// Comes before the job's handle can hear of it.
    pub fn note_dismissal(&self, kind: KindId, why: Dismissal) {
        if why == Dismissal::Expired {
            self.ledger.expire(kind);
        }
    }

    /// Drops a delayed job, unless it has been queued. Returns whether this call did.
    pub fn cancel_delayed(&self, timer: Timer, why: Dismissal) -> bool {
        let Some(Pending { job, kind, .. }) = self.timers.cancel(timer) else { return false };
        self.note_dismissal(kind, why);
        self.kinds().permits.release(kind);
        job.dismiss(why);
        true
    }

    /// The same for one that waits for room.
    pub fn turn_away(&self, id: WaiterId, why: Dismissal) -> bool {
        let Some(LeftJob(pending, timer)) = self.admission.remove_job(id) else { return false };
        self.cancel_timeout(timer);
        self.note_dismissal(id.kind, why);
        self.ledger.reject(Some(id.kind));
        pending.job.dismiss(why);
        true
    }

    /// Whether a job has a deadline for which it is no longer worth starting.
    #[inline(always)]
    pub fn is_too_late(&self, promise: &dyn Runnable) -> bool {
        promise.header().deadline().is_some_and(|it| it.next_check(self.kinds()).is_none())
    }

    /// Whether only the want of a thread could keep one more job of this kind from starting.
    pub fn could_start(&self, kind: KindId) -> bool {
        let counts = self.kinds().permits.counts(kind);
        counts.queued < counts.free() && !self.suspension.is_on()
    }

    /// What becomes of the jobs that are queued now.
    #[inline(always)]
    pub fn fate(&self) -> Fate {
        if self.is_cancelling.load(Ordering::Relaxed) { Fate::Cancel } else { Fate::Run }
    }

    /// Refuses outside jobs from now on, and those of the submitters that are waiting.
    pub fn close(&self, queued: Fate) {
        self.timers.close();
        self.admission.close();
        self.ledger.close();
        self.is_cancelling.fetch_or(queued == Fate::Cancel, Ordering::SeqCst);
    }

    /// Whether it has closed, and has no job left.
    pub fn is_drained(&self) -> bool {
        // A delayed job enters the ledger before it leaves the timers, so the timers are read first.
        self.ledger.is_closed() && !self.timers.has_delayed() && self.ledger.is_drained()
    }

    /// Whether some job will not run, and has yet to be dropped.
    pub fn has_leftovers(&self, queued: Fate) -> bool {
        let any_waiting = || self.timers.has_delayed() || self.ledger.queued() > 0;
        (queued == Fate::Cancel && any_waiting()) || self.admission.is_occupied()
    }

    /// Drops those of them that are outside the queue. Each stays where it is until its turn, so that a destructor
    /// can still cancel it, and a second shutdown finds it.
    pub fn drop_pending(&self, queued: Fate) {
        if queued == Fate::Cancel {
            for timer in self.timers.delayed() {
                self.cancel_delayed(timer, Dismissal::Cancelled);
            }
        }
        while let Some(id) = self.admission.leftover() {
            self.turn_away(id, Dismissal::Rejected(SubmitError::ShutDown));
        }
    }

    /// How many accepted jobs have not ended, the delayed ones included.
    pub fn jobs_left(&self) -> usize {
        self.timers.read(|delayed, _| delayed + self.ledger.unfinished() as usize)
    }

    /// A queue that is longer than this must hold many stale entries.
    pub fn most_entries(&self) -> usize {
        (self.ledger.queued() + SWEEP_BATCH) as usize
    }

    /// Counts a withdrawal, and says whether the caller should sweep. That is once stale entries
    /// may outnumber live ones: memory then follows the live jobs, at a constant cost for each.
    #[inline]
    pub fn is_sweep_due(&self, cpu: Cpu) -> bool {
        let batch = if self.queue.lanes().is_prepopulated() { 1 } else { SWEEP_BATCH };
        if !self.ledger.withdraw(cpu).is_multiple_of(batch) {
            return false;
        }
        let (withdrawn, queued) = (self.ledger.withdrawn(), self.ledger.queued());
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
        self.queue.by_kind().any_held()
    }

    fn startable(&self, enough: usize) -> usize {
        self.queue.by_kind().startable(self.ledger.queued() as usize, enough)
    }

    /// The regulator settles next, which finds workers for any jobs that are let in.
    fn limits_changed(&self) {
        if self.admission.wants_room() {
            self.let_in();
        }
    }

    fn retune(&self, settings: &Settings, max_threads: usize) {
        self.bound.set(settings.count(Key::MaxQueued), max_threads);
        self.queue.retune(max_threads, settings.get(Key::Concurrency).value == Value::Auto);
        self.ledger.set_timing_interval(settings.count(Key::TimingInterval));
        self.suspension.set(settings.is_on(Key::Suspended));
        self.limits_changed();
    }

    fn report(&self, stats: &mut Stats) {
        self.ledger.report(self.ledger.queued(), stats);
        // A job that falls due must count once, so this one sum is made while none can.
        self.timers.read(|delayed, cancelled| {
            stats.submitted = self.ledger.accepted() + delayed as u64 + cancelled;
            (stats.delayed, stats.cancelled) = (delayed, stats.cancelled + cancelled);
        });
        stats.lock_acquisitions += self.bound.lock_acquisitions()
            + self.waits.lock_acquisitions()
            + self.admission.lock_acquisitions()
            + self.queue.lanes().lock_acquisitions();
    }
}
