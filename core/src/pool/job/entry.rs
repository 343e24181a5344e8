//! What a queue holds.

use super::closure::Closure;
use super::panics::catch_unwind;
use super::promise::{Dismissal, Runnable};
use super::receipt::Receipt;
use super::stack::drop_deep;
use std::mem::ManuallyDrop;
use std::sync::Arc;

pub(crate) enum Job {
    Plain(Closure),
    /// A job with a handle, through which it can be joined or cancelled while it is queued.
    Promised(Arc<dyn Runnable>),
}

impl Job {
    /// For a job that nobody else can claim.
    pub fn dismiss(self, why: Dismissal) {
        catch_unwind(|| match self {
            Self::Plain(closure) => drop_deep(closure),
            Self::Promised(promise) => _ = promise.dismiss(why),
        });
    }
}

/// A job in a queue. Whoever takes it out must open or discard it.
///
/// It has no destructor, so that it travels in registers. With one it would need an address for
/// unwinding, and be copied through the stack at each step, which adds a fifth to a dispatch.
#[must_use]
#[repr(C)]
pub(crate) struct Entry {
    job: ManuallyDrop<Job>,
    pub receipt: Receipt,
}

const _: () = assert!(size_of::<Option<Entry>>() <= 40, "a queue entry has grown");

impl Entry {
    #[inline(always)]
    pub fn new(job: Job, receipt: Receipt) -> Self {
        Self { job: ManuallyDrop::new(job), receipt }
    }

    #[inline(always)]
    pub fn open(self) -> Job {
        ManuallyDrop::into_inner(self.job)
    }

    /// For a stale one. If the handle is gone, this drops the job's result.
    pub fn discard(self) {
        catch_unwind(|| drop(self.open()));
    }

    /// Whether its job has been claimed through the handle, so that the entry only takes up space.
    pub fn is_stale(&self) -> bool {
        matches!(&*self.job, Job::Promised(promise) if promise.header().is_claimed())
    }
}
