//! Whether a job is accepted, and every wait that is not for a worker: for room, for a time, for a resumption, or for
//! other jobs to end.

mod admission;
mod bound;
mod suspension;
mod timers;
mod waits;

pub(super) use admission::{AdmissionQueue, LeftJob};
pub(super) use bound::{Bound, Need, Request, Submitter, Ticket};
pub(super) use suspension::Suspension;
pub(super) use timers::{Alarm, Pending, Timers};
pub(super) use waits::Waits;
