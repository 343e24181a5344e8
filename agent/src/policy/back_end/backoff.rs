//! The one way in which bad news lowers a kind's limit, whatever its phase.
//!
//! Each generation of jobs that goes wrong cuts a *ceiling* by a fifth, and each job that goes well
//! raises it again.

use super::flow::Flow;
use crate::policy::reason::LimitReason;
use std::mem::replace;
use std::time::Duration;

/// What a cut leaves of the callers.
const CUT: f64 = 0.8;
/// What a good job adds to the ceiling while that is near where a refusal came. As in Kelly's Scalable
/// TCP, a fixed part of a permit keeps the share of jobs that are refused low at any size.
const CREEP: f64 = 1.0 / 32.0;
/// While its back end has stalled, one more job starts this often, to see whether it has recovered.
const PROBE: Duration = Duration::from_millis(500);

/// What has gone wrong.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Trouble {
    Late,
    Refused,
}

impl Trouble {
    /// A ceiling that has held no job for this long is forgotten. Slowness passes, but a server that
    /// turns callers away will do so again at the next burst.
    fn memory(self) -> Duration {
        match self {
            Self::Late => Duration::from_secs(1),
            Self::Refused => Duration::from_secs(60),
        }
    }
}

/// Bad news, and how many callers the back end could serve at the time.
#[derive(Clone, Copy, Debug)]
pub(super) struct News {
    pub trouble: Trouble,
    pub callers: f64,
}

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
    news: News,
    ceiling: f64,
    /// Permits above the ceiling, for jobs that have hung and may never end.
    hung: usize,
    /// The kind's size before the trouble.
    size_before: f64,
    outcome: Outcome,
    cut_at: Duration,
    held_at: Duration,
    probed_at: Duration,
}

impl Backoff {
    /// Takes one step down from the news's callers, or from an `earlier` ceiling that is lower.
    pub fn cut(earlier: Option<Self>, news: News, size: f64, now: Duration) -> Self {
        let callers = earlier.map_or(f64::MAX, |it| it.ceiling).min(news.callers);
        let unhelped = earlier.filter(|it| it.outcome != Outcome::Helped);
        Self {
            news: News { callers, ..news },
            ceiling: (CUT * callers).max(1.0),
            hung: earlier.filter(|_| news.trouble == Trouble::Late).map_or(0, |it| it.hung),
            size_before: unhelped.map_or(size, |it| it.size_before),
            outcome: unhelped.map_or(Outcome::Unknown, |_| Outcome::Futile),
            cut_at: now,
            held_at: now,
            probed_at: now,
        }
    }

    /// Takes no step, but lets no job take the place of one that was refused.
    pub fn follow(&mut self, callers: f64) {
        (self.ceiling, self.hung) = (self.ceiling.min(callers).max(1.0), 0);
    }

    /// Whether a job that began at this time belongs to a later generation than the last cut.
    pub fn is_before(self, began: Duration) -> bool {
        self.cut_at < began
    }

    pub fn limit(self) -> usize {
        self.ceiling as usize + self.hung
    }

    pub fn reason(self) -> LimitReason {
        match self.news.trouble {
            Trouble::Late => LimitReason::Late,
            Trouble::Refused => LimitReason::Refused(self.news.callers.round() as usize),
        }
    }

    pub fn is_forgotten(self, now: Duration) -> bool {
        now > self.held_at + self.news.trouble.memory()
    }

    /// Takes a sample with no bad news. `is_stalled` says that its jobs should have ended long ago.
    ///
    /// If the back end has recovered from trouble that fewer callers did not help, returns the size that
    /// the kind had before.
    pub fn observe(&mut self, now: Duration, flow: &Flow, is_stalled: bool) -> Option<f64> {
        let sample = flow.sample;
        if flow.has_queue() && sample.in_flight + sample.queued >= self.limit() {
            self.held_at = now;
        }
        self.hung = self.hung.saturating_sub(sample.failed as usize);
        if is_stalled && now >= self.probed_at + PROBE {
            self.hung = (sample.in_flight + 1).saturating_sub(self.ceiling as usize);
            self.probed_at = now;
        }
        let good = (flow.new.completed - sample.failed as f64).max(0.0);
        self.ceiling += good * if self.is_creeping() { CREEP } else { 1.0 };
        let has_recovered =
            good > 0.0 && replace(&mut self.outcome, Outcome::Helped) == Outcome::Futile;
        if has_recovered && self.news.callers <= 1.0 {
            // Even a lone caller failed, so that says nothing of how many the back end takes.
            self.news.callers = 0.0;
        }
        (has_recovered && self.news.trouble == Trouble::Late).then_some(self.size_before)
    }

    /// The search finds how many callers make jobs late, but a refusal is too quick for it to see.
    fn is_creeping(self) -> bool {
        let News { trouble, callers } = self.news;
        trouble == Trouble::Refused
            && callers > 0.0
            && (CUT * callers..callers / CUT + 2.0).contains(&self.ceiling)
    }
}
