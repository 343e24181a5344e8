//! Waits for things that are too rare, or too varied, to be worth a notification from the job loop.

use std::time::{Duration, Instant};

const SHORTEST: Duration = Duration::from_micros(500);
const LONGEST: Duration = Duration::from_secs(5);
/// A wait ends late by at most one part in this many.
const PRECISION: u32 = 8;

/// The pauses of one wait. They grow with it, so that a wait which never ends costs next to nothing.
pub(crate) struct Backoff(Instant);

impl Backoff {
    pub fn begin() -> Self {
        Self(Instant::now())
    }

    pub fn pause(&self) -> Duration {
        (self.0.elapsed() / PRECISION).clamp(SHORTEST, LONGEST)
    }
}

pub(crate) fn poll_until(done: impl Fn() -> bool) {
    poll_for(Duration::MAX, done);
}

/// Returns whether `done` held within `limit`. The application is waiting, so pauses stay short.
pub(crate) fn poll_for(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    const NOTICEABLE: Duration = Duration::from_millis(50);
    let backoff = Backoff::begin();
    while !done() {
        let left = limit.saturating_sub(backoff.0.elapsed());
        if left.is_zero() {
            return false;
        }
        std::thread::sleep(backoff.pause().min(NOTICEABLE).min(left));
    }
    true
}
