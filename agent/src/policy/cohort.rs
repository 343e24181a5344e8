//! How long a kind's newest jobs take.
//!
//! A *cohort* is the next few jobs that a kind starts. Its median time is known once half of them have
//! ended, whatever the rest do. So unlike a mean, it is neither late nor swayed because a few jobs are long.

use std::time::Duration;

/// How far one job of a cohort has got.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Lap {
    /// It has been in flight for this long.
    Running(Duration),
    /// It took this long.
    Ended(Duration),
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
}

impl Cohort {
    /// How many jobs make one.
    pub const JOBS: usize = 24;

    /// Sums up the jobs that have started, in any order.
    pub fn of(laps: impl IntoIterator<Item = Lap>) -> Self {
        let mut times = [(Duration::ZERO, false); Self::JOBS];
        for (time, lap) in times.iter_mut().zip(laps) {
            *time = match lap {
                Lap::Running(age) => (age, false),
                Lap::Ended(took) => (took, true),
            };
        }
        times.sort_unstable();
        let quicker = &times[..=Self::JOBS / 2];
        Self {
            quartile: times[Self::JOBS / 4 - 1].0,
            median: times[Self::JOBS / 2].0,
            is_complete: quicker.iter().all(|&(_, has_ended)| has_ended),
        }
    }
}
