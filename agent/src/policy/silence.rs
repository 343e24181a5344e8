//! For how long nothing has completed at the ceiling, and how long that would be natural.

use super::sample::Sample;
use super::search::Search;
use super::tuning::{HEADROOM, SEVERAL, STUCK};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Silence {
    length: Duration,
    /// The time and the completions since the queue began to stand.
    stood: Duration,
    completed: u64,
    /// The mean time between those, as of the last one.
    gap: Duration,
}

impl Silence {
    /// Returns its length.
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, at_ceiling: bool) -> Duration {
        if sample.ran_dry {
            *self = Self::default();
            return self.length;
        }
        self.stood += elapsed;
        self.completed += sample.completed;
        if sample.completed > 0 {
            self.gap = self.stood.div_f64(self.completed as f64);
        }
        let lasts = sample.completed == 0 && at_ceiling;
        self.length = if lasts { self.length + elapsed } else { Duration::ZERO };
        self.length
    }

    /// Well over the time that a job takes, or until that is known, several of the gaps so far.
    pub fn patience(&self, search: &Search) -> Duration {
        let gaps = self.gap.mul_f64(SEVERAL);
        let natural = search.job_time().map_or(gaps, |time| time * HEADROOM as u32);
        natural.clamp(search.shortest_round(), STUCK)
    }

    pub fn restart(&mut self) {
        self.length = Duration::ZERO;
    }
}
