//! The order of jobs: the queues, and which a worker takes from next.

mod by_kind;
mod lanes;
mod line;
mod local;
mod popped;
mod queue;
mod roster;
mod stealers;
mod turns;

pub(super) use lanes::Lanes;
pub(super) use local::Local;
pub(super) use popped::Popped;
pub(super) use queue::{Queue, Shape};
#[cfg(all(test, pwqr_loom))]
pub(super) use roster::Roster;
