//! One thread's dealings with one gate, from its first pass until it exits.

use crate::kinds::{Bypass, KindId, Meter};
use crate::ledger::Taken;
use crate::lending::{self, Holder, Kind, Loan, Sleep};
use crate::regulator::{Borrow, Held, Passes, Thread, Timeout};
use pwqr_agent::sys::sched::Cpu;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::{Rc, Weak};
use std::sync::Arc;

pub(super) struct Visitor {
    gate: Passes,
    thread: Arc<Thread>,
    meter: Meter,
    holder: Rc<Holder>,
    job: RefCell<Job>,
}

/// It lasts for as long as the thread holds any pass. Passes may be dropped in any order.
#[derive(Default)]
struct Job {
    taken: Option<Taken>,
    /// The kind of each pass. A permit is held until the last pass of its kind is dropped.
    passes: Vec<KindId>,
    permits: Vec<(Held, Option<Loan>)>,
}

thread_local! {
    /// Keeps the thread's visitors between passes.
    static KEPT: RefCell<Vec<Rc<Visitor>>> = const { RefCell::new(Vec::new()) };
    /// Finds them. It has no destructor, so that it still works in the destructors of other
    /// thread-locals, and the last visitor to go frees it.
    static LIVE: ManuallyDrop<RefCell<Vec<Weak<Visitor>>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

/// Tells each gate whose pass the calling thread holds. Returns whether there is any.
pub(crate) fn report_overload() -> bool {
    let visitors = LIVE.with(|live| Vec::from_iter(live.borrow().iter().filter_map(Weak::upgrade)));
    let inside = visitors.iter().filter(|it| it.job.borrow().taken.is_some());
    let report = |visitor: &Rc<Visitor>| {
        visitor.meter.leave_cohort();
        visitor.gate.report_overload(&visitor.thread);
    };
    inside.filter(|it| !it.gate.is_inherited()).map(report).count() > 0
}

impl Visitor {
    /// The calling thread's.
    pub fn at(gate: &Passes) -> Rc<Self> {
        let is_ours = |it: &Rc<Self>| Arc::ptr_eq(it.gate.kinds(), gate.kinds());
        let known = LIVE.with(|live| live.borrow().iter().filter_map(Weak::upgrade).find(is_ours));
        known.unwrap_or_else(|| Self::new(gate))
    }

    #[cold]
    fn new(gate: &Passes) -> Rc<Self> {
        let (thread, meter) = (gate.add_thread(), Meter::new(gate.kinds().clone()));
        let holder = Holder::new(gate.kinds().clone());
        let new =
            Rc::new(Self { gate: gate.clone(), thread, meter, holder, job: RefCell::default() });
        LIVE.with(|live| live.borrow_mut().push(Rc::downgrade(&new)));
        let _ = KEPT.try_with(|kept| {
            kept.borrow_mut().retain(|it| !it.gate.is_closed());
            kept.borrow_mut().push(new.clone());
        });
        new
    }

    /// Returns whether the thread has got a pass. Its claim on the kind is settled by a refusal, or else when it leaves.
    pub fn enter(&self, kind: KindId, timeout: Timeout) -> bool {
        let (job, permits) = (&mut *self.job.borrow_mut(), &self.gate.kinds().permits);
        if job.taken.is_none() {
            let enter = |borrow: Borrow<'_>| {
                job.taken = self.gate.enter(&self.thread, kind, timeout, borrow);
                job.taken.is_some()
            };
            let Some(loan) = self.take_permit(kind, enter) else { return false };
            job.permits.push((Held::Outer(kind), loan));
            self.meter.start(kind, None);
        } else if permits.has_named_limit(kind) && !self.holder.has_permit(kind) {
            let enter =
                |borrow: Borrow<'_>| self.gate.enter_inner(&self.thread, kind, timeout, borrow);
            let Some(loan) = self.take_permit(kind, enter) else { return false };
            job.permits.push((Held::Inner(kind), loan));
        } else {
            // A second claim keeps the id from passing to another label while the pass has it.
            permits.claim(kind, Cpu(0));
            permits.accept(kind, Cpu(0));
            permits.bypass(kind, Cpu(0), Bypass::Nested);
        }
        job.passes.push(kind);
        true
    }

    /// Has `enter` get a permit, for which the thread may sleep. If it does get one, returns any loan of it.
    fn take_permit(
        &self,
        kind: KindId,
        enter: impl FnOnce(Borrow<'_>) -> bool,
    ) -> Option<Option<Loan>> {
        let (mut sleep, mut loan) = (None, None);
        let mut borrow = || {
            let begin = || Sleep::begin(None, Some(Kind(self.gate.kinds().clone(), kind)));
            if self.gate.kinds().permits.has_named_limit(kind) {
                loan = sleep.get_or_insert_with(begin).as_ref().and_then(Sleep::borrow);
            }
            loan.is_some()
        };
        enter(lending::is_in_a_job().then_some(&mut borrow)).then(|| {
            self.holder.take(kind);
            loan
        })
    }

    pub fn leave(&self, kind: KindId) {
        let Job { taken, passes, permits } = &mut *self.job.borrow_mut();
        passes.remove(passes.iter().rposition(|&it| it == kind).expect("it has such a pass"));
        let permit =
            permits.iter().position(|(held, _)| held.kind() == kind && !passes.contains(&kind));
        let (permit, _loan) = permit.map(|index| permits.swap_remove(index)).unzip();
        if permit.is_some() {
            self.holder.leave(kind);
        } else {
            self.gate.kinds().permits.release(kind);
        }
        let ended = taken.take_if(|_| passes.is_empty());
        if ended.is_some() {
            self.meter.stop();
        }
        if (permit.is_some() || ended.is_some()) && !self.gate.is_inherited() {
            self.gate.leave(&self.thread, permit, ended);
        }
    }
}

impl Drop for Visitor {
    fn drop(&mut self) {
        LIVE.with(|live| {
            live.borrow_mut().retain(|it| it.strong_count() > 0);
            live.borrow_mut().shrink_to_fit();
        });
        if !self.gate.is_inherited() && !pwqr_agent::sys::is_exiting() {
            self.meter.retire();
            self.gate.remove_thread(&self.thread);
        }
    }
}
