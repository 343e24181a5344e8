//! The job loop.

use super::engine::Engine;
use super::queue::Local;
use super::spin::Spinner;
use super::tally::Stripe;
use crate::regulator::{Member, Membership, Search};
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// A worker that runs dry after this many jobs in a row is probably at the heels of a submitter.
const STREAM: u64 = 3;

/// What a job needs of its worker in order to submit more jobs.
pub(super) struct Worker {
    engine: Arc<Engine>,
    pub local: Local,
    member: Arc<Member>,
}

thread_local! {
    static WORKER: RefCell<Option<Rc<Worker>>> = const { RefCell::new(None) };
}

/// The calling thread's worker, if it is one of `engine`'s.
#[inline]
pub(super) fn current(engine: &Engine) -> Option<Rc<Worker>> {
    let ours = |worker: &&Rc<Worker>| std::ptr::eq(&*worker.engine, engine);
    WORKER.try_with(|slot| slot.borrow().as_ref().filter(ours).cloned()).ok().flatten()
}

pub(super) fn is_in(engine: &Engine) -> bool {
    current(engine).is_some()
}

/// Names a pool without keeping it alive.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct PoolId(usize);

impl PoolId {
    pub fn of(engine: &Engine) -> Self {
        Self(std::ptr::from_ref(engine).addr())
    }

    pub fn standing(self) -> Standing {
        let standing = |Worker { engine, .. }: &Worker| match () {
            () if Self::of(engine) != self => Standing::Outsider,
            () if engine.jobs.cancelling.load(Ordering::Relaxed) => Standing::Cancelling,
            () if engine.jobs.suspended.load(Ordering::Relaxed) => Standing::Suspended,
            () => Standing::Worker,
        };
        WORKER
            .try_with(|slot| slot.borrow().as_deref().map(standing))
            .ok()
            .flatten()
            .unwrap_or(Standing::Outsider)
    }
}

/// What the calling thread is to a pool. The last two are workers that may not start a job.
pub(super) enum Standing {
    Outsider,
    Worker,
    Suspended,
    Cancelling,
}

pub(super) fn run(engine: Arc<Engine>, member: Arc<Member>) {
    let membership = Membership::begin(engine.regulator.clone(), member.clone());
    let worker = Rc::new(Worker { engine: engine.clone(), local: Local::new(), member });
    WORKER.set(Some(worker.clone()));
    worker.work();
    // Thread-local destructors that submit jobs are outsiders from here on.
    WORKER.take();
    membership.inspect(|membership| membership.end());
    if !engine.is_inherited() {
        engine.crew.retire();
    }
}

impl Worker {
    #[inline]
    pub fn stripe(&self) -> &Stripe {
        self.engine.jobs.tally.stripe(self.member.cpu())
    }

    fn work(&self) {
        let (engine, hub, member) = (&*self.engine, &self.engine.regulator.hub, &*self.member);
        let mut spinner = Spinner::WORKER;
        let mut shift = hub.report_for_work(member);
        while let Some(search) = shift {
            let search = self.run_jobs(member, search, &mut spinner);
            if engine.is_inherited() {
                return;
            }
            engine.jobs.queue.abandon(&self.local);
            engine.ran_dry();
            shift = spinner.sleep(|| hub.rest(member, search));
        }
    }

    /// Runs jobs until there are none, or the regulator wants a word.
    fn run_jobs(&self, member: &Member, search: Search, spinner: &mut Spinner) -> Option<Search> {
        let (engine, hub, jobs) = (&*self.engine, &self.engine.regulator.hub, &*self.engine.jobs);
        let mut search = Some(search);
        let mut streak = 0u64;
        self.local.begin_shift();
        loop {
            let Some(entry) = jobs.queue.pop(&self.local) else {
                jobs.tally.ran_dry();
                let streaming = std::mem::take(&mut streak) >= STREAM && engine.spinners > 0;
                let limit = if streaming { usize::MAX } else { engine.spinners };
                search = search.or_else(|| {
                    (streaming || spinner.is_worthwhile()).then(|| hub.begin_search(limit))?
                });
                if streaming {
                    spinner.let_work_gather();
                }
                let may_spin = search.is_some() && engine.spinners > 0;
                if may_spin && spinner.spin(|| jobs.queue.any()) && !hub.summons(member) {
                    continue;
                }
                return search;
            };
            if jobs.suspended.load(Ordering::Relaxed) {
                jobs.queue.put_back(entry, &self.local);
                return search;
            }
            if let Some(search) = search.take() {
                hub.found_work(search);
            }
            if self.local.take_batched() {
                hub.notify();
            }
            streak += 1;
            member.begin_stint();
            jobs.dispose(entry, self.stripe());
            member.end_stint();
            if hub.summons(member) || engine.is_inherited() {
                return None;
            }
        }
    }
}
