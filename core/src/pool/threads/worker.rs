//! The job loop.

use super::run::{cancel, run};
use super::spin::Spinner;
use crate::kinds::{Meter, Permit};
use crate::lending::Holder;
use crate::pool::engine::{Engine, Fate, Number, Retirement};
use crate::pool::job::{Deadline, Entry, Header, Stack, catch_unwind};
use crate::pool::order::Local;
use crate::regulator::{Departure, Searching, Thread};
use pwqr_agent::sys::clock;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

/// A worker that runs dry after this many jobs in a row is probably at the heels of a submitter.
const STREAM: u32 = 3;
/// After this many jobs in a row that went to the front, the others in the queue get a turn.
const MONOPOLY: u8 = 8;

/// What a job needs of its worker in order to submit more jobs.
pub(crate) struct Worker {
    pub engine: Arc<Engine>,
    pub local: Local,
    pub thread: Arc<Thread>,
    pub stack: Stack,
    meter: Meter,
    pub holder: Rc<Holder>,
    /// How many jobs in a row, up to the current one, had gone to the front of the queue.
    from_front: Cell<u8>,
    /// It was told to rest, and will carry on with its own jobs and its turns as they were. Not so when
    /// the pool has no spare thread: then it must see first to the jobs that blocked ones may wait for.
    carries_on: Cell<bool>,
}

thread_local! {
    static WORKER: RefCell<Option<Rc<Worker>>> = const { RefCell::new(None) };
    /// Dropping these tells the pool that the thread is gone. Thread-locals are destroyed newest first,
    /// so that comes after the application's, however long those take.
    static LAST_WORDS: RefCell<(Option<Departure>, Option<Retirement>)> = const { RefCell::new((None, None)) };
}

/// The calling thread's worker, if it is one of `engine`'s.
#[inline]
pub(crate) fn current(engine: *const Engine) -> Option<Rc<Worker>> {
    let ours = |worker: &&Rc<Worker>| std::ptr::eq(&*worker.engine, engine);
    WORKER.try_with(|slot| slot.borrow().as_ref().filter(ours).cloned()).ok().flatten()
}

/// The pool whose job the calling thread is running.
pub(crate) fn engine() -> Option<Arc<Engine>> {
    with_engine(Arc::clone)
}

pub(crate) fn with_engine<R>(read: impl FnOnce(&Arc<Engine>) -> R) -> Option<R> {
    WORKER.try_with(|slot| Some(read(&slot.borrow().as_ref()?.engine))).ok().flatten()
}

/// Takes the calling thread's job, if it has one, out of its kind's cohort.
pub(crate) fn leave_cohort() {
    let _ = WORKER.try_with(|slot| slot.borrow().iter().for_each(|it| it.meter.leave_cohort()));
}

pub(crate) fn is_in(engine: &Engine) -> bool {
    current(engine).is_some()
}

/// A worker that submits a job on its way out may wait for it, so it must not keep another from starting.
#[cold]
pub(crate) fn vacate_if_leaving() {
    drop(LAST_WORDS.try_with(|last| last.borrow_mut().0.take()));
}

pub(super) fn main(engine: Arc<Engine>, thread: Arc<Thread>, number: Number) {
    LAST_WORDS.set((None, Some(engine.threads().retirement(number))));
    let priority = engine.threads().enter();
    // A hook is an outsider, to the regulator too: a pool with no job left may close at any moment.
    if engine.hooks().thread_start.is_set() {
        engine
            .workers()
            .prepare(&thread, || _ = catch_unwind(|| engine.hooks().thread_start.call(())));
    }
    let current = engine.workers().enter(thread.clone(), priority);
    let worker = Rc::new(Worker {
        engine: engine.clone(),
        local: Local::new(),
        thread,
        stack: Stack::measure(),
        meter: Meter::new(engine.jobs().kinds().clone()),
        holder: Holder::new(engine.jobs().kinds().clone()),
        from_front: Cell::default(),
        carries_on: Cell::default(),
    });
    WORKER.set(Some(worker.clone()));
    worker.work();
    // Thread-local destructors that submit jobs are outsiders from here on.
    WORKER.take();
    current.inspect(|current| current.leave());
    if engine.is_inherited() {
        return std::mem::forget(LAST_WORDS.take());
    }
    LAST_WORDS.with_borrow_mut(|last| last.0 = Some(engine.workers().departure()));
    worker.meter.retire();
    catch_unwind(|| engine.hooks().thread_stop.call(()));
    engine.threads().leave();
}

impl Worker {
    /// Whether jobs that go to the front may be starving the others.
    pub fn is_monopolised(&self) -> bool {
        self.from_front.get() >= MONOPOLY
    }

    /// Runs a job that has a permit, or cancels one that has none. Returns whether it has run.
    #[inline(always)]
    fn see_to(&self, entry: Entry, permit: Option<Permit<'_>>, tick: Duration) -> bool {
        let kind = entry.receipt.kind();
        self.thread.set_kind(kind);
        self.thread.begin_job(tick);
        let streak = self.from_front.get().saturating_add(1);
        self.from_front.set(if entry.receipt.is_at_front() { streak } else { 0 });
        let mut has_run = false;
        let starts = |header: Option<&Header>| {
            has_run = true;
            self.meter.start(kind, header.and_then(Header::deadline).map(Deadline::overdue_after));
            self.holder.run(header.map(Header::key), Some(kind))
        };
        match permit {
            Some(permit) => run(&self.engine, entry, permit, self.thread.cpu(), starts),
            None => cancel(&self.engine, entry, self.thread.cpu()),
        }
        self.thread.end_job();
        self.meter.stop();
        has_run
    }

    #[inline]
    fn go_idle(&self) {
        if self.engine.hooks().thread_idle.is_set() {
            catch_unwind(|| self.engine.hooks().thread_idle.call(()));
        }
    }

    fn work(&self) {
        let (engine, workers, thread) = (&*self.engine, self.engine.workers(), &*self.thread);
        let mut spinner = Spinner::WORKER;
        let mut admitted = workers.first_wait(thread);
        while let Some(search) = admitted {
            let search = self.run_jobs(thread, search, &mut spinner);
            self.go_idle();
            if engine.is_inherited() {
                return;
            }
            // Its jobs stay where others can steal them. In the shared queue they would hold up outside ones.
            let keeps_jobs = self.carries_on.get() && !engine.jobs().suspension().is_on();
            if !keeps_jobs || !self.local.has_jobs() {
                engine.jobs().queue().abandon(&self.local);
            }
            engine.ran_dry();
            admitted = spinner.sleep(|| workers.rest(thread, search));
        }
        if engine.jobs().queue().abandon(&self.local) {
            workers.notify();
        }
    }

    /// Runs jobs until there are none, or the regulator wants a word.
    fn run_jobs(
        &self,
        thread: &Thread,
        search: Searching,
        spinner: &mut Spinner,
    ) -> Option<Searching> {
        let (engine, workers, jobs) = (&*self.engine, self.engine.workers(), self.engine.jobs());
        let mut search = Some(search);
        // The kind of the last job, if others of it may be waiting for the permit that it left.
        let mut vacated = None;
        let (mut streak, mut began) = (0u32, clock::now());
        // Workers that are made to rest after each job would otherwise never get to the next turn.
        if !self.carries_on.take() {
            self.local.restart_turns(clock::coarse());
        }
        loop {
            let tick = clock::coarse();
            let Some(popped) = jobs.queue().pop(&self.local, tick) else {
                self.go_idle();
                jobs.waits().ran_dry();
                if engine.spinners() == 0 || !spinner.suits(streak, clock::now() - began) {
                    return search;
                }
                let streaming = std::mem::take(&mut streak) >= STREAM;
                let limit = if streaming { usize::MAX } else { engine.spinners() };
                search = search.or_else(|| {
                    (streaming || spinner.is_worthwhile()).then(|| workers.begin_search(limit))?
                });
                if streaming {
                    spinner.let_work_gather();
                }
                if search.is_some()
                    && spinner.spin(|| jobs.queue().any())
                    && !workers.must_rest(thread)
                {
                    began = clock::now();
                    continue;
                }
                return search;
            };
            if jobs.suspension().is_on() {
                jobs.queue().put_back(popped);
                return search;
            }
            let (kind, origin) = (popped.kind(), popped.origin());
            let (entry, permit) = match jobs.fate() {
                Fate::Cancel => (popped.without_permit(), None),
                Fate::Run => match jobs.queue().with_permit(popped, &self.local, thread.cpu()) {
                    Some((entry, permit)) => (entry, Some(permit)),
                    None => {
                        // A shutdown may have emptied the lines just before this job joined one.
                        if jobs.fate() == Fate::Cancel {
                            let held = jobs.queue().take_lines().into_iter();
                            held.for_each(|entry| _ = self.see_to(entry, None, tick));
                        }
                        continue;
                    }
                },
            };
            if let Some(search) = search.take() {
                workers.found_work(search);
            }
            if self.local.take_moved() || vacated.is_some_and(|vacated| vacated != kind) {
                workers.notify();
            }
            streak = streak.saturating_add(1);
            if !self.see_to(entry, permit, tick) {
                self.local.keep_turn(kind, origin);
            }
            vacated = jobs.kinds().permits.limit(kind).map(|_| kind);
            if workers.must_rest(thread) || engine.is_inherited() {
                self.carries_on.set(!engine.is_inherited() && workers.has_spare_thread());
                return None;
            }
        }
    }
}
