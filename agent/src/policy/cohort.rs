//! How long a kind's newest jobs take.
//!
//! A *cohort* is the next few jobs that a kind starts. Its median time is known once half of them have
//! ended, whatever the rest do. So unlike a mean, it is neither late nor swayed because a few jobs are long.

use std::time::Duration;

/// How far one job of a cohort has got.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Lap {
    /// For how long it was in flight, or has been so far.
    pub time: Duration,
    /// Whether that is final.
    pub has_ended: bool,
    /// For how long its deadline allowed it to be in flight.
    pub allowed: Option<Duration>,
}

/// What is known of a cohort so far. Until it is complete, the times are lower bounds.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Cohort {
    /// A quarter of its jobs took no longer than this.
    pub quartile: Duration,
    /// Half of them did.
    pub median: Duration,
    /// Whether the jobs that have not ended can change neither time.
    pub is_complete: bool,
    /// How many of its newest jobs in a row were in flight for longer than their deadlines allowed.
    /// This passes over those of which it is too soon to tell.
    pub overdue: usize,
    /// The longest time that any of its jobs was allowed.
    pub allowed: Option<Duration>,
}

impl Cohort {
    /// How many jobs make one.
    pub const JOBS: usize = 24;

    /// Sums up the jobs that have started, oldest first.
    pub fn of(started: impl IntoIterator<Item = Lap>) -> Self {
        let mut laps = [Lap::default(); Self::JOBS];
        let mut overdue = 0;
        for (slot, lap) in laps.iter_mut().zip(started) {
            *slot = lap;
            if lap.allowed.is_some_and(|allowed| lap.time > allowed) {
                overdue += 1;
            } else if lap.has_ended {
                overdue = 0;
            }
        }
        laps.sort_unstable_by_key(|lap| (lap.time, lap.has_ended));
        Self {
            quartile: laps[Self::JOBS / 4 - 1].time,
            median: laps[Self::JOBS / 2].time,
            is_complete: laps[..=Self::JOBS / 2].iter().all(|lap| lap.has_ended),
            overdue,
            allowed: laps.iter().filter_map(|lap| lap.allowed).max(),
        }
    }
}
