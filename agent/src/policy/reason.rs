//! Why the policy decided as it did. Each rule gives its reason where it sets its number.

use super::sample::{Resource, Usage};
use std::time::Duration;

/// What sets the window.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum WindowReason {
    /// The concurrency is a number, which promises that no more jobs run.
    #[default]
    Number,
    /// The window is as wide as keeps the CPUs full.
    Cpus,
    /// The cgroup's quota pays for no more.
    Quota,
    /// The process's other pools have a part of the CPUs.
    OtherPools,
    /// The threads that await its jobs are behind, and need the CPUs.
    Awaiters,
    /// More jobs would not fit in what is left of a resource.
    Shortage(Shortage),
}

/// A resource that is running out.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Shortage {
    /// Which.
    pub resource: Resource,
    /// Its last reading.
    pub usage: Usage,
    /// How much of it the policy allows for each job.
    pub per_job: u64,
}

/// What sets a kind's automatic limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum LimitReason {
    /// It has none, because its jobs do not block or its limit is a named one.
    #[default]
    None,
    /// More callers have not made its jobs wait longer, so far.
    Climbing(Option<Comparison>),
    /// The search is trying whether fewer callers get as much done.
    Dipping(Option<Comparison>),
    /// The search has found how many callers the back end can use.
    Holding(Option<Comparison>),
    /// None of its jobs has ended for this long, so more start only at a steady pace.
    Stalled(Duration),
    /// Its jobs have been taking longer than their deadlines allow.
    Late,
    /// Its jobs have reported an overload, the last time with so many others in flight.
    Refused(usize),
    /// The remaining threads are kept for other kinds.
    Bulkhead,
    /// Other kinds need their part of the CPUs.
    Rivals,
}

/// What one size of a search got done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measurement {
    /// The jobs that could be blocked at once.
    pub callers: usize,
    /// The jobs that ended each second.
    pub rate: f64,
}

/// Two sizes that a search has tried, one after the other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    /// The larger.
    pub more: Measurement,
    /// The smaller.
    pub fewer: Measurement,
    /// Whether the search took the larger one's rate for the better.
    pub has_gained: bool,
    /// How many kinds the figures are the sum of.
    pub kinds: usize,
}
