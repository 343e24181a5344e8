//! Letting queued jobs pass long ones, so that a short job does not wait for one to end.

use super::sample::{Limits, Sample};
use std::time::Duration;

/// A job that has used this much CPU time is a long one.
pub const LONG_JOB: Duration = Duration::from_micros(1500);
/// The most long jobs that are overtaken at once, for each CPU.
const MOST_PER_CPU: usize = 8;
/// A queue that has not been empty for this long is a backlog.
const BACKLOG: Duration = Duration::from_millis(100);
/// So is one with this many jobs for each CPU.
const BACKLOG_PER_CPU: usize = 64;
/// After a long job, another is expected for this long.
const EXPECTED: Duration = Duration::from_millis(750);
/// If no job has ended for this long, the long ones may be spinning until a queued one has run.
const SPINNING: Duration = Duration::from_millis(750);

/// Short jobs seen lately, less the long ones. It counts jobs and not time, so that it outlasts a pause.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Majority(i64);

impl Majority {
    /// A long job is among the completed too, sooner or later, so it counts twice.
    pub fn count(&mut self, completed: u64, new_long: usize, limits: &Limits) {
        let most = (MOST_PER_CPU * limits.target) as i64;
        self.0 = (self.0 + completed as i64 - 2 * new_long as i64).clamp(-most, most);
    }

    pub fn is_short(self) -> bool {
        self.0 > 0
    }

    pub fn is_long(self) -> bool {
        self.0 < 0
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Overtaking {
    majority: Majority,
    /// For how long the queue has not been empty.
    standing: Duration,
    /// For how long no job has ended, with one queued.
    stall: Duration,
    /// For how much longer to expect long jobs among the short ones.
    expecting: Duration,
}

#[derive(Default)]
pub(super) struct Passing {
    /// How many long jobs to take out of the window.
    pub overtake: usize,
    /// Places to add to the window, for each CPU that the pool may use.
    pub room: usize,
    /// An urgent job is waiting behind long ones.
    pub urgent: bool,
}

impl Overtaking {
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, limits: &Limits) -> Passing {
        let (census, most) = (&sample.census, MOST_PER_CPU * limits.target);
        // Samples miss many long jobs while a queue stands, so only a pool that keeps up gets to count
        // the others as short.
        let new_long = sample.kinds.iter().map(|kind| kind.new_long).sum();
        self.majority.count(if sample.ran_dry { sample.completed } else { 0 }, new_long, limits);
        let lasted = |time, holds| if holds { time + elapsed } else { Duration::ZERO };
        let waiting = sample.backlog && !sample.ran_dry;
        self.standing = lasted(self.standing, waiting);
        self.stall = lasted(self.stall, waiting && sample.completed == 0);
        self.expecting =
            if new_long > 0 { EXPECTED } else { self.expecting.saturating_sub(elapsed) };
        if !limits.overtaking {
            return Passing::default();
        }

        // Where most jobs are long, or the queue stands anyway, overtaking only slows all of them.
        let keeps_up = self.standing < BACKLOG && sample.queued <= BACKLOG_PER_CPU * limits.target;
        let pays = self.majority.is_short() && keeps_up;
        // Each wrong guess that the long jobs are spinning doubles the timeout.
        let guesses = (census.overtaken / limits.target) as i32;
        let stuck = self.stall.div_duration_f64(SPINNING) >= 2f64.powi(guesses);
        let overtake = match (stuck, pays) {
            (true, _) => census.long,
            (_, true) => census.long.min(most.saturating_sub(census.overtaken)),
            _ => 0,
        };
        // It takes two samples to tell that a job is long, and short ones should not wait for that.
        let room = if pays && !self.expecting.is_zero() { MOST_PER_CPU / 2 } else { 0 };
        Passing { overtake, room, urgent: sample.urgent && census.long > 0 }
    }
}
