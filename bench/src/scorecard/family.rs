//! The families of loads. Each is a sort of back end, a pattern of demand and a mix of jobs.

use std::fmt;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum BackEnd {
    /// It has room for any number of callers.
    Free,
    /// It has some slots, and serves its callers in order.
    Fifo,
    /// The same, but a newcomer usually takes a slot that has just come free.
    Unfair,
    /// It slows with the square of its callers.
    Thrash,
    /// It turns away, and quickly, callers for which it has no slot.
    Refuses,
}

/// Where a rate is given, it is a share of what the back end can serve.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Demand {
    /// 30 to 2,000 jobs at once.
    Batch,
    /// Enough at once for the whole run.
    Backlog,
    /// The same, but each kind brings its backlog a little later than the last.
    Staggered,
    /// Five batches of up to 300.
    Bursts,
    /// The same among arrivals at 0.1.
    WarmBursts,
    /// Arrivals at 0.7.
    Steady,
    /// Arrivals at 0.04, and then at 0.7.
    Step,
    /// Steady arrivals, of jobs that become ten times as slow.
    Surge,
    /// Arrivals at 2, and then at 0.05.
    Overload,
    /// Arrivals at 0.4, and for a tenth of the run at 2.
    Spike,
    /// A backlog from 10 to 60 clients, which each ask again once they are answered.
    Clients,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Mix {
    Plain,
    /// A few jobs go on to wait for long elsewhere.
    Stragglers,
    /// Four jobs in five are answered by a cache.
    Hits,
    /// A second kind has a backlog for 100 callers of a service with room, up to 8 times as slow.
    Apart,
    /// The same, 10 to 100 times as slow.
    FarApart,
    /// A second kind sends bursts to such a service, and only its jobs are timed.
    Bystander,
}

#[derive(Clone, Copy, Debug)]
pub struct Family {
    pub back_end: BackEnd,
    pub demand: Demand,
    pub mix: Mix,
    pub kinds: usize,
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { back_end, demand, mix, kinds } = self;
        write!(f, "{back_end:?} {demand:?} {mix:?} {kinds}")
    }
}

impl Mix {
    /// Whether the second kind has a back end of its own.
    pub fn has_two_back_ends(self) -> bool {
        matches!(self, Self::Apart | Self::FarApart | Self::Bystander)
    }
}

pub const FAMILIES: [Family; 38] = {
    use {BackEnd::*, Demand::*, Mix::*};
    const fn of(back_end: BackEnd, demand: Demand, mix: Mix, kinds: usize) -> Family {
        Family { back_end, demand, mix, kinds }
    }
    [
        of(Free, Batch, Plain, 1),
        of(Free, Batch, Stragglers, 1),
        of(Free, Bursts, Plain, 1),
        of(Free, WarmBursts, Plain, 1),
        of(Free, Steady, Plain, 1),
        of(Free, Step, Plain, 1),
        of(Free, Surge, Plain, 1),
        of(Free, Steady, Stragglers, 1),
        of(Free, Step, Plain, 6),
        of(Free, Clients, Stragglers, 1),
        of(Fifo, Steady, Plain, 1),
        of(Fifo, Steady, Stragglers, 1),
        of(Fifo, Spike, Stragglers, 1),
        of(Fifo, Spike, Hits, 1),
        of(Fifo, Backlog, Plain, 1),
        of(Fifo, Backlog, Plain, 6),
        of(Fifo, Backlog, Stragglers, 1),
        of(Fifo, Overload, Plain, 1),
        of(Fifo, Backlog, Apart, 2),
        of(Fifo, Backlog, FarApart, 2),
        of(Fifo, Backlog, Bystander, 2),
        of(Unfair, Backlog, Plain, 1),
        of(Unfair, Backlog, Hits, 1),
        of(Unfair, Overload, Plain, 1),
        of(Unfair, Backlog, Apart, 2),
        of(Thrash, Batch, Plain, 1),
        of(Thrash, Bursts, Plain, 1),
        of(Thrash, Backlog, Plain, 1),
        of(Thrash, Backlog, Plain, 6),
        of(Thrash, Staggered, Plain, 6),
        of(Thrash, Steady, Plain, 1),
        of(Thrash, Spike, Plain, 1),
        of(Thrash, Clients, Plain, 1),
        of(Thrash, Backlog, Apart, 2),
        of(Free, Batch, Plain, 6),
        of(Refuses, Backlog, Plain, 1),
        of(Fifo, Staggered, Plain, 6),
        of(Unfair, Backlog, Hits, 6),
    ]
};
