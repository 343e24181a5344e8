//! The classic rule for a job loop: act on an imbalance once it has lasted.

use super::mean::Streak;
use std::time::Duration;

/// How long an imbalance must last.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delays {
    /// An excess, before it is reported.
    pub over: Duration,
    /// A shortfall with no thread waiting, before a parked one is released.
    pub under: Duration,
}

/// One regulator's memory of earlier samples.
#[derive(Clone, Copy, Debug, Default)]
pub struct Imbalance {
    over: Streak,
    under: Streak,
}

impl Imbalance {
    /// Returns whether to report the excess, and whether to release one parked thread.
    pub fn update(
        &mut self,
        now: Duration,
        over: bool,
        under: bool,
        delays: Delays,
    ) -> (bool, bool) {
        let unpark = self.under.update(under, now) >= Some(delays.under);
        if unpark {
            self.under = Streak::default();
            self.under.update(true, now);
        }
        (self.over.update(over, now) >= Some(delays.over), unpark)
    }
}
