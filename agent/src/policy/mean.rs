//! Ways to remember samples.

use std::time::Duration;

/// The time constant of a [`Mean`]: long enough to even out samples, short enough to follow a load.
pub(super) const SMOOTHING: Duration = Duration::from_millis(25);
/// However long the pause before it, one sample is only a glimpse, and stands for this much time.
pub(super) const GLIMPSE: Duration = Duration::from_millis(10);

/// An exponential moving average over time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mean(pub f64);

impl Mean {
    pub fn add(&mut self, value: f64, elapsed: Duration) -> f64 {
        let elapsed = elapsed.min(GLIMPSE);
        self.0 += (value - self.0) * elapsed.div_duration_f64(elapsed + SMOOTHING);
        self.0
    }
}

/// What is left of `value` after `elapsed`, if it decays with this time constant.
pub(super) fn fade(value: f64, elapsed: Duration, constant: Duration) -> f64 {
    value * (-elapsed.div_duration_f64(constant)).exp()
}

/// Tells for how long a condition has held without a break.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Streak(Option<Duration>);

impl Streak {
    pub fn update(&mut self, holds: bool, now: Duration) -> Option<Duration> {
        self.0 = holds.then(|| self.0.unwrap_or(now));
        self.0.map(|since| now - since)
    }
}
