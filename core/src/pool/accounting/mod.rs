//! Counts and timers: how many jobs there are, and which are waiting for a time, for room or for a resumption.

mod admission;
mod bound;
mod counters;
mod room;
mod suspension;
mod timers;

pub(super) use admission::AdmissionQueue;
pub(super) use counters::{Counters, Need, Shard, Ticket};
pub(super) use suspension::Suspension;
pub(super) use timers::{Added, Alarm, Pending, Timers};
