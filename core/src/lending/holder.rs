//! What the calling thread holds: the jobs that it is running, one inside another, and its permits.

use super::Kind;
use crate::kinds::{KindId, Kinds};
use smallvec::SmallVec;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::{Rc, Weak};
use std::sync::Arc;

/// Tells a job that can be joined from all others, for as long as it has a handle.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct JobKey(pub usize);

/// One thread's part in one pool or gate.
pub(crate) struct Holder {
    kinds: Arc<Kinds>,
    /// Oldest first.
    held: RefCell<Vec<(Option<JobKey>, Option<KindId>)>>,
}

thread_local! {
    /// It has no destructor, so that it still works in those of other thread-locals. The last holder frees it.
    static HOLDERS: ManuallyDrop<RefCell<Vec<Weak<Holder>>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

/// Whether the calling thread holds anything.
#[inline]
pub(crate) fn is_in_a_job() -> bool {
    let holds = |holder: Rc<Holder>| !holder.held.borrow().is_empty();
    HOLDERS.with(|holders| holders.borrow().iter().filter_map(Weak::upgrade).any(holds))
}

/// The calling thread's permits, and its jobs.
pub(super) fn holdings() -> (SmallVec<[Kind; 2]>, SmallVec<[JobKey; 2]>) {
    let (mut permits, mut jobs) = (SmallVec::new(), SmallVec::new());
    HOLDERS.with(|holders| {
        for holder in holders.borrow().iter().filter_map(Weak::upgrade) {
            for &(job, permit) in holder.held.borrow().iter() {
                jobs.extend(job);
                permits.extend(permit.map(|kind| Kind(holder.kinds.clone(), kind)));
            }
        }
    });
    (permits, jobs)
}

impl Holder {
    /// For the calling thread.
    pub fn new(kinds: Arc<Kinds>) -> Rc<Self> {
        let holder = Rc::new(Self { kinds, held: Vec::with_capacity(1).into() });
        HOLDERS.with(|holders| holders.borrow_mut().push(Rc::downgrade(&holder)));
        holder
    }

    pub fn has_permit(&self, kind: KindId) -> bool {
        self.held.borrow().iter().any(|&(_, permit)| permit == Some(kind))
    }

    /// A pool's job, which ends before any that it runs inside.
    #[inline(always)]
    pub fn run(&self, job: Option<JobKey>, permit: Option<KindId>) -> Holding<'_> {
        self.held.borrow_mut().push((job, permit));
        Holding(self)
    }

    /// A gate's permits, which may be left in any order.
    pub fn take(&self, kind: KindId) {
        self.held.borrow_mut().push((None, Some(kind)));
    }

    pub fn leave(&self, kind: KindId) {
        self.held.borrow_mut().retain(|&(_, permit)| permit != Some(kind));
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        HOLDERS.with(|holders| {
            holders.borrow_mut().retain(|holder| holder.strong_count() > 0);
            holders.borrow_mut().shrink_to_fit();
        });
    }
}

/// It must be dropped before the job's permit is left.
pub(crate) struct Holding<'a>(&'a Holder);

impl Drop for Holding<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.held.borrow_mut().pop();
    }
}
