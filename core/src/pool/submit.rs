//! The way in: checking the flags, getting a ticket, queueing the job and calling for a worker.

use super::closure::{Closure, Outcome};
use super::counters::{Need, Ticket};
use super::dispatch::Dispatch;
use super::engine::Engine;
use super::queue::Entry;
use super::worker::{self, Worker};
use crate::settings::Mode;
use crate::{Rejected, SubmitError};
use pwqr_agent::sys::clock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Above this many queued jobs for each worker, the pool is overloaded.
const OVERLOAD: u64 = 100;
const WARNING_SPACING: Duration = Duration::from_secs(60);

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
        let lane = (how.no_alloc && !self.is_inherited()).then(|| self.backlog.queue.lane(how));
        let no_entry =
            lane.as_ref().is_some_and(|lane| !Closure::fits::<W>() || !lane.has_free_entry());
        let Ticket { number, after, depth } = match self.admit(how, no_entry, worker) {
            Ok(ticket) => ticket,
            Err(error) => {
                self.backlog.failures.rejected.fetch_add(1, Relaxed);
                return Err(Rejected { error, job });
            }
        };
        let queued_at = self.backlog.timing.stamp(number);
        let entry = Entry { job: Closure::new(wrap(job)), queued_at, after };
        match lane {
            Some(lane) => lane.push(entry),
            None => self.backlog.queue.push(entry, how, worker.map(|worker| &worker.local)),
        }
        self.workers().notify();
        if let Some(depth) = depth.filter(|&depth| depth > OVERLOAD && !how.no_alloc) {
            // The job is queued, so the application's logger must not unwind through the caller.
            super::backlog::contain(|| self.warn_of_overload(depth));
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
            () if worker.is_some() && self.backlog.cancelling.load(Relaxed) => {
                SubmitError::ShutDown
            }
            () if no_entry => SubmitError::NoEntry,
            () if how.no_queue && self.backlog.suspended.load(Relaxed) => SubmitError::NoThread,
            () if patience == Some(Duration::ZERO) && self.induced.hits() => SubmitError::Induced,
            () => {
                let need = if how.no_queue { Need::Thread } else { Need::Room(patience) };
                return self.backlog.counters.accept(need, worker.map(Worker::shard));
            }
        };
        Err(refusal)
    }

    #[cold]
    fn warn_of_overload(&self, depth: u64) {
        let (now, next) = (clock::coarse(), &self.next_warning);
        let due = next.load(Relaxed);
        if now < Duration::from_millis(due) || !log::log_enabled!(log::Level::Warn) {
            return;
        }
        let workers = self.workers().expected() as u64;
        let later = (now + WARNING_SPACING).as_millis() as u64;
        if depth > OVERLOAD * workers && next.compare_exchange(due, later, Relaxed, Relaxed).is_ok()
        {
            log::warn!(
                "pool {:?} is overloaded: {depth} jobs are queued for {workers} workers",
                self.service.label()
            );
        }
    }
}
