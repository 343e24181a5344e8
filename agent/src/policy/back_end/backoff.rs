//! The one way in which bad news lowers a kind's limit, whatever its phase.
//!
//! Each generation of jobs that goes wrong cuts a *ceiling* by a fifth, and each job that goes well
//! raises it again.

use super::flow::Flow;
use std::mem::replace;
use std::time::Duration;

/// What a cut leaves of the callers.
const CUT: f64 = 0.8;
/// While its back end is silent, one more job starts this often, to see whether it has recovered.
const PROBE: Duration = Duration::from_millis(500);
/// A ceiling that has held no job for this long is forgotten.
const MEMORY: Duration = Duration::from_secs(1);

/// What the cuts have done.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Outcome {
    Unknown,
    /// Jobs have gone well since the last.
    Helped,
    /// One cut has followed another, with no job going well between them.
    Futile,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Backoff {
    ceiling: f64,
    /// Places above the ceiling, for jobs that have hung and may never end.
    hung: usize,
    /// The kind's size before the trouble.
    size_before: f64,
    outcome: Outcome,
    held_at: Duration,
    probed_at: Duration,
}

impl Backoff {
    /// Takes one step down from so many `callers`, or from an `earlier` ceiling that is lower.
    pub fn cut(earlier: Option<Self>, callers: f64, size: f64, now: Duration) -> Self {
        let from = earlier.map_or(f64::MAX, |it| it.ceiling).min(callers);
        let unhelped = earlier.filter(|it| it.outcome != Outcome::Helped);
        Self {
            ceiling: (CUT * from).max(1.0),
            hung: earlier.map_or(0, |it| it.hung),
            size_before: unhelped.map_or(size, |it| it.size_before),
            outcome: unhelped.map_or(Outcome::Unknown, |_| Outcome::Futile),
            held_at: now,
            probed_at: now,
        }
    }

    pub fn limit(self) -> usize {
        self.ceiling as usize + self.hung
    }

    pub fn is_forgotten(self, now: Duration) -> bool {
        now > self.held_at + MEMORY
    }

    /// Takes a sample with no bad news. `is_silent` says that its jobs should have ended long ago.
    ///
    /// If the back end has recovered from trouble that fewer callers did not help, returns the size that
    /// the kind had before.
    pub fn observe(&mut self, now: Duration, flow: &Flow, is_silent: bool) -> Option<f64> {
        let sample = flow.sample;
        if flow.has_queue() && sample.in_flight + sample.queued >= self.limit() {
            self.held_at = now;
        }
        self.hung = self.hung.saturating_sub(sample.failed as usize);
        if is_silent && now >= self.probed_at + PROBE {
            self.hung = (sample.in_flight + 1).saturating_sub(self.ceiling as usize);
            self.probed_at = now;
        }
        let good = sample.completed.saturating_sub(sample.failed);
        self.ceiling += good as f64;
        (good > 0 && replace(&mut self.outcome, Outcome::Helped) == Outcome::Futile)
            .then_some(self.size_before)
    }
}
