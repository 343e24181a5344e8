//! What a queue holds.

use super::closure::Closure;
use super::counters::FlushId;
use super::promise::Runnable;
use super::timing::Stamp;
use std::sync::Arc;

/// What the pool notes of a job when it accepts it, and needs again when the job leaves.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Receipt {
    pub queued_at: Option<Stamp>,
    pub after: Option<FlushId>,
}

pub(super) enum Job {
    Plain(Closure),
    /// A job with a handle, through which it can be joined or cancelled while it is queued.
    Promised(Arc<dyn Runnable>),
}

pub(super) struct Entry {
    pub job: Job,
    pub receipt: Receipt,
}

impl Entry {
    /// Whether its job has been claimed through the handle, so that the entry only takes up space.
    pub fn is_stale(&self) -> bool {
        matches!(&self.job, Job::Promised(promise) if promise.header().is_claimed())
    }
}

/// How a job ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Outcome {
    Returned,
    Panicked,
    Cancelled,
}
