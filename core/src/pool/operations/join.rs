//! What a handle does to its job: wait for it, run it in place, or cancel it.

use super::backoff::Backoff;
use crate::pool::engine::PoolRef;
use crate::pool::job::{Dismissal, Header, Runnable, report_panic};
use crate::pool::threads::{Spinner, Worker, run_in_place, withdraw_anywhere, worker};
use pwqr_agent::sys::clock;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) enum Help {
    Given,
    /// Other jobs are waiting for a turn, which this worker cannot give them in the middle of its own. It
    /// should wait as a blocked job does, so that a spare takes its place.
    GaveWay,
}

impl PoolRef {
    /// Waits for a job, or until the timeout. Without one, a worker of the same pool runs the
    /// job itself if it has not started, so that a job that waits for its child needs no thread.
    pub fn wait(&self, promise: &dyn Runnable, timeout: Option<Duration>) {
        let header = promise.header();
        let is_queued = || !header.is_claimed() && !header.is_done();
        if let Some(worker) = timeout.is_none().then(|| self.worker()).flatten() {
            let must_wait = || is_queued() && !run_in_place(&worker, promise);
            // Usually another worker takes the child, but there may be none. So this one keeps asking.
            let keep_asking = || {
                let mut backoff = Backoff::begin();
                while must_wait() {
                    let due = header.timer().map(|timer| timer.due.saturating_sub(clock::now()));
                    header.wait(due.max(Some(backoff.pause())));
                    let suspension = &worker.engine.backlog.suspension;
                    if due.is_some() || (header.receipt().is_some() && suspension.wait(is_queued)) {
                        backoff = Backoff::begin();
                    }
                }
            };
            if must_wait() {
                crate::blocking(keep_asking);
            }
        }
        self.sleep(header, timeout);
    }

    /// Like [`PoolRef::wait`] without a timeout if the job can run here now, and else with one.
    pub fn help_for(&self, promise: &dyn Runnable, timeout: Duration) {
        if let Some(worker) = self.worker().filter(|_| !promise.header().is_claimed()) {
            run_in_place(&worker, promise);
        }
        self.sleep(promise.header(), Some(timeout));
    }

    /// For a worker that needs all of these jobs: runs those that nobody has started.
    pub fn help_with(&self, promises: &[Arc<dyn Runnable>]) -> Help {
        let Some(worker) = self.worker() else { return Help::Given };
        let mut turn_began = clock::coarse();
        for promise in promises.iter().filter(|promise| !promise.header().is_claimed()) {
            let (engine, now) = (&*worker.engine, clock::coarse());
            if engine.is_inherited() {
                break;
            }
            if std::mem::replace(&mut turn_began, now) != now
                && engine.backlog.queue.any_outside()
                && engine.workers().may_give_way()
            {
                return Help::GaveWay;
            }
            run_in_place(&worker, &**promise);
        }
        Help::Given
    }

    fn worker(&self) -> Option<Rc<Worker>> {
        worker::current(self.0.engine.as_ptr())
    }

    fn sleep(&self, header: &Header, timeout: Option<Duration>) {
        thread_local!(static SPINNER: Cell<Spinner> = const { Cell::new(Spinner::JOINER) });
        if header.is_done() || timeout == Some(Duration::ZERO) {
            return;
        }
        let mut spinner = SPINNER.get();
        if !(self.0.may_spin && spinner.spin(|| header.is_done())) {
            let began = Instant::now();
            let left = || timeout.map(|timeout| timeout.saturating_sub(began.elapsed()));
            let sleep = || {
                while !header.is_done() && left() != Some(Duration::ZERO) {
                    header.wait(left());
                }
            };
            spinner.sleep(|| crate::blocking(sleep));
        }
        SPINNER.set(spinner);
    }

    /// Returns whether this call cancelled the job.
    pub fn cancel(&self, promise: &dyn Runnable) -> bool {
        promise.header().set_unwanted();
        let is_queued = !self.is_inherited() && !promise.header().is_claimed();
        let Some(engine) = is_queued.then(|| self.0.engine.upgrade()).flatten() else {
            return false;
        };
        withdraw_anywhere(&engine, self.worker().as_deref(), promise, Dismissal::Cancelled)
    }

    /// A task may have been waiting for the job, and has now collected its result or given up.
    #[inline]
    pub fn stop_awaiting(&self, header: &Header) {
        if header.awaited.is_set()
            && let Some(engine) = self.0.engine.upgrade()
        {
            let awaiters = &engine.workers().awaiters;
            // A job that blocks on a future is no executor: its thread will go on to other jobs.
            if worker::with_engine(|_| ()).is_none() {
                awaiters.note_thread();
            }
            awaiters.collect(&header.awaited);
        }
    }

    /// The handle is going. Nobody is left to wait for room for its job, if that is in the lobby.
    #[inline]
    pub fn leave_lobby(&self, promise: &dyn Runnable) {
        if let Some(timer) = promise.header().lobby_timer()
            && let Some(engine) = self.0.engine.upgrade()
            && let Some(job) = engine.lobby.remove(timer)
        {
            engine.turn_away(job, Dismissal::Cancelled);
        }
    }

    /// The handle is going, so a panic that it has not taken is the pool's to report.
    pub fn orphan(&self, promise: &dyn Runnable) {
        if self.0.on_panic.is_set() {
            promise.header().set_orphaned();
            report_panic(promise, &self.0.on_panic);
        }
    }
}
