//! The way in: checking the flags, getting a ticket, queueing the job and calling for a worker.

use super::dispatch::Dispatch;
use super::engine::Engine;
use super::job::{Job, Outcome};
use super::queue::Entry;
use super::tally::{Need, Ticket};
use super::worker::{self, Worker};
use crate::settings::Mode;
use crate::{Rejected, SubmitError};
use pwqr_agent::sys::clock;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Above this many queued jobs for each worker, the pool is overloaded.
const OVERLOAD: u64 = 100;
const WARNING_SPACING: Duration = Duration::from_secs(60);

pub(super) struct Submission {
    fail_every: Option<NonZeroU64>,
    fallible_calls: AtomicU64,
    /// On the monotonic clock, in milliseconds.
    next_warning: AtomicU64,
}

impl Submission {
    pub fn new(fail_every: Option<NonZeroU64>) -> Self {
        Self { fail_every, fallible_calls: AtomicU64::new(0), next_warning: AtomicU64::new(0) }
    }

    fn induces_failure(&self) -> bool {
        self.fail_every
            .is_some_and(|every| (self.fallible_calls.fetch_add(1, Relaxed) + 1) % every == 0)
    }
}

impl Engine {
    /// Submits `wrap(job)`, or hands `job` back untouched.
    #[inline(always)]
    pub fn submit<F, W>(
        &self,
        how: Dispatch,
        job: F,
        wrap: impl FnOnce(F) -> W,
    ) -> Result<(), Rejected<F>>
    where
        W: FnOnce() -> Outcome + Send + 'static,
    {
        let worker = worker::current(self);
        let worker = worker.as_deref();
        // Holding the lane from the check to the push keeps the free entry free.
        let lane = (how.no_alloc && !self.is_inherited()).then(|| self.jobs.queue.lane(how));
        let no_entry =
            lane.as_ref().is_some_and(|lane| !Job::fits::<W>() || !lane.has_free_entry());
        let Ticket { number, cohort, depth } = match self.admit(how, no_entry, worker) {
            Ok(ticket) => ticket,
            Err(error) => {
                self.jobs.mishaps.rejected.fetch_add(1, Relaxed);
                return Err(Rejected { error, job });
            }
        };
        let queued_at = self.jobs.timing.stamp(number);
        let entry = Entry { job: Job::new(wrap(job)), queued_at, cohort };
        match lane {
            Some(lane) => lane.push(entry),
            None => self.jobs.queue.push(entry, how, worker.map(|worker| &worker.local)),
        }
        self.regulator.hub.notify();
        if let Some(depth) = depth.filter(|&depth| depth > OVERLOAD && !how.no_alloc) {
            // The job is queued, so the application's logger must not unwind through the caller.
            super::jobs::contain(|| self.warn_of_overload(depth));
        }
        Ok(())
    }

    #[inline(always)]
    fn admit(
        &self,
        how: Dispatch,
        no_entry: bool,
        worker: Option<&Worker>,
    ) -> Result<Ticket, SubmitError> {
        let dynamic = self.mode == Mode::Dynamic;
        let patience = if how.no_alloc { Some(Duration::ZERO) } else { how.patience };
        let refusal = match () {
            () if self.is_inherited() => SubmitError::Inherited,
            () if how.no_alloc && dynamic => {
                SubmitError::Unsupported("a dynamic pool cannot dispatch with no_alloc")
            }
            () if how.no_queue && !dynamic => {
                SubmitError::Unsupported("only a dynamic pool can dispatch with no_queue")
            }
            () if worker.is_some() && self.jobs.cancelling.load(Relaxed) => SubmitError::ShutDown,
            () if no_entry => SubmitError::NoEntry,
            () if how.no_queue && self.jobs.suspended.load(Relaxed) => SubmitError::NoThread,
            () if patience == Some(Duration::ZERO) && self.submission.induces_failure() => {
                SubmitError::Induced
            }
            () => {
                let need = if how.no_queue { Need::Thread } else { Need::Room(patience) };
                return self.jobs.tally.accept(need, worker.map(Worker::stripe));
            }
        };
        Err(refusal)
    }

    #[cold]
    fn warn_of_overload(&self, depth: u64) {
        let (now, next) = (clock::coarse(), &self.submission.next_warning);
        let due = next.load(Relaxed);
        if now < Duration::from_millis(due) || !log::log_enabled!(log::Level::Warn) {
            return;
        }
        // Threads that have yet to start are workers too.
        let workers = self
            .regulator
            .hub
            .read(|book| book.ledger.len().max(book.target.min(book.max_threads())))
            as u64;
        let later = (now + WARNING_SPACING).as_millis() as u64;
        if depth > OVERLOAD * workers && next.compare_exchange(due, later, Relaxed, Relaxed).is_ok()
        {
            log::warn!(
                "pool {:?} is overloaded: {depth} jobs are queued for {workers} workers",
                self.regulator.label
            );
        }
    }
}
