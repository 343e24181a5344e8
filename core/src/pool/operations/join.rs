//! What a handle does to its job: wait for it, run it in place, or cancel it.

use crate::backoff::Backoff;
use crate::lending::{Kind, Sleep, is_in_a_job};
use crate::pool::engine::PoolRef;
use crate::pool::job::{Dismissal, Header, Runnable, report_panic};
use crate::pool::threads::{
    Spinner, Worker, needs_permit, run_in_place, run_nested, withdraw_anywhere, worker,
};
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

/// The kind of a queued job that cannot run in place for want of a permit of its own.
fn lacking(worker: &Worker, header: &Header) -> Option<Kind> {
    let (kinds, suspension) = (worker.engine.jobs().kinds(), worker.engine.jobs().suspension());
    let kind =
        header.receipt().filter(|_| header.is_waiting() && !suspension.holds_children())?.kind();
    (needs_permit(worker, kind) && !kinds.permits.has_room(kind)).then(|| Kind(kinds.clone(), kind))
}

/// Runs the job that a sleeping worker waits for, if it can borrow a permit for that.
fn run_on_loan(worker: &Worker, child: &dyn Runnable, sleep: Option<&Sleep>) -> bool {
    let loan = sleep.and_then(Sleep::borrow);
    loan.inspect(|loan| _ = run_nested(worker, child, Some(loan.permit()))).is_some()
}

/// For a worker whose child could not run in place. Usually another worker takes it, but there may be none.
fn keep_asking(worker: &Worker, child: &dyn Runnable) {
    let (header, suspension) = (child.header(), worker.engine.jobs().suspension());
    let mut backoff = Backoff::begin();
    while header.is_waiting() && !run_in_place(worker, child) {
        // It stays asleep from one request for a loan to the next, so that others can see a deadlock.
        let kind = lacking(worker, header);
        let sleep = Sleep::begin(Some(header.key()), kind.clone());
        loop {
            let has_borrowed = run_on_loan(worker, child, sleep.as_ref());
            let due = header.timer().map(|timer| timer.due.saturating_sub(clock::now()));
            header.wait(due.max(Some(backoff.pause())));
            if due.is_some()
                || (header.receipt().is_some() && suspension.wait(|| header.is_waiting()))
            {
                backoff = Backoff::begin();
            }
            if has_borrowed || kind.is_none() || lacking(worker, header).is_none() {
                break;
            }
        }
    }
}

impl PoolRef {
    /// Waits for a job, or until the timeout. Without one, a worker of the same pool runs the
    /// job itself if it has not started, so that a job that waits for its child needs no thread.
    pub fn wait(&self, promise: &dyn Runnable, timeout: Option<Duration>) {
        if let Some(worker) = timeout.is_none().then(|| self.worker()).flatten()
            && promise.header().is_waiting()
            && !run_in_place(&worker, promise)
        {
            crate::blocking(|| keep_asking(&worker, promise));
        }
        self.sleep(promise.header(), timeout);
    }

    /// A moment of [`PoolRef::wait`] without a timeout, for a caller that will go on waiting.
    pub fn help_for(&self, promise: &dyn Runnable, moment: Duration) {
        if let Some(worker) = self.worker().filter(|_| promise.header().is_waiting()) {
            run_in_place(&worker, promise);
        }
        self.doze(promise, || self.sleep(promise.header(), Some(moment)));
    }

    /// The same for a caller that waits for other jobs too. Their results must not wait for this one, so it runs
    /// in place only if no other thread could start it.
    pub fn wait_among_others(&self, promise: &dyn Runnable, nap: impl FnOnce()) {
        let is_stranded = |worker: &Rc<Worker>| {
            let permits = &worker.engine.jobs().kinds().permits;
            let is_held = promise.header().receipt().is_some_and(|it| !permits.has_room(it.kind()));
            promise.header().is_waiting()
                && (is_held || !worker.engine.workers().has_spare_thread())
        };
        self.worker().filter(is_stranded).inspect(|worker| _ = run_in_place(worker, promise));
        self.doze(promise, || crate::blocking(nap));
    }

    /// Lends and borrows permits during a `nap`, as a join would.
    fn doze(&self, promise: &dyn Runnable, nap: impl FnOnce()) {
        let (worker, header) = (self.worker(), promise.header());
        let kind = worker.as_ref().and_then(|worker| lacking(worker, header));
        let sleep = (!header.is_done()).then(|| Sleep::begin(Some(header.key()), kind)).flatten();
        worker.inspect(|worker| _ = run_on_loan(worker, promise, sleep.as_ref()));
        nap();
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
                && engine.jobs().queue().any_outside()
                && engine.workers().may_give_way()
            {
                return Help::GaveWay;
            }
            run_in_place(&worker, &**promise);
        }
        Help::Given
    }

    /// The kind of a queued job that needs a permit under a named limit, which the caller cannot run in any case.
    fn limited(&self, header: &Header) -> Option<Kind> {
        let kind = header.receipt().filter(|_| header.is_waiting() && is_in_a_job())?.kind();
        let kinds = self.0.engine.upgrade()?.jobs().kinds().clone();
        kinds.permits.has_named_limit(kind).then(|| Kind(kinds, kind))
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
                let _sleep = timeout
                    .is_none()
                    .then(|| Sleep::begin(Some(header.key()), self.limited(header)));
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

    /// The handle is going. Nobody is left to wait for room for its job, if that is in the admission queue.
    #[inline]
    pub fn give_up_admission(&self, promise: &dyn Runnable) {
        if let Some(id) = promise.header().awaited_admission()
            && let Some(engine) = self.0.engine.upgrade()
        {
            engine.jobs().turn_away(id, Dismissal::Cancelled);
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
