//! Letting queued jobs pass long ones.

use super::sample::{Limits, Sample};
use super::tuning::{FREE_PER_CPU, MEMORY, STUCK};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Overtaking {
    /// Short jobs seen lately, less the long ones. It counts jobs and not time, so that it
    /// outlasts a pause.
    majority: i64,
    /// For how long the queue has not been empty.
    standing: Duration,
    /// For how long no job has ended, with one queued.
    silence: Duration,
    /// For how much longer to expect long jobs among the short ones.
    expecting: Duration,
}

#[derive(Default)]
pub(super) struct Passing {
    pub overtake: usize,
    /// Places to add to the window, for each CPU that the pool may use.
    pub room: usize,
    /// An urgent job is waiting behind long ones.
    pub urgent: bool,
}

impl Overtaking {
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, limits: &Limits) -> Passing {
        let (census, most) = (&sample.census, FREE_PER_CPU * limits.target);
        // A long job is among the completed too, sooner or later.
        let votes = sample.completed as i64 - 2 * census.new_long as i64;
        self.majority = (self.majority + votes).clamp(-(most as i64), most as i64);
        let lasted = |time, holds| if holds { time + elapsed } else { Duration::ZERO };
        let waiting = sample.backlog && !sample.ran_dry;
        self.standing = lasted(self.standing, waiting);
        self.silence = lasted(self.silence, waiting && sample.completed == 0);
        self.expecting =
            if census.new_long > 0 { STUCK } else { self.expecting.saturating_sub(elapsed) };
        if !limits.overtaking {
            return Passing::default();
        }

        // Where most jobs are long, or the queue stands anyway, overtaking only slows all of them.
        let pays =
            self.majority > 0 && self.standing < MEMORY && sample.queued <= FREE_PER_CPU * most;
        // The long jobs may be spinning for a queued one. Each wrong guess doubles the patience.
        let guesses = (census.overtaken / limits.target) as i32;
        let stuck = self.silence.div_duration_f64(STUCK) >= 2f64.powi(guesses);
        let overtake = match (stuck, pays) {
            (true, _) => census.long,
            (_, true) => census.long.min(most.saturating_sub(census.overtaken)),
            _ => 0,
        };
        // It takes two samples to tell that a job is long, and short ones should not wait for that.
        let expects_more = pays && !self.expecting.is_zero();
        let room = if expects_more { FREE_PER_CPU / 2 } else { 0 };
        Passing { overtake, room, urgent: sample.urgent && census.long > 0 }
    }
}
