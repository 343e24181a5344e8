//! Telling that a kind's back end makes its jobs too slow for their deadlines.
//!
//! A few overdue jobs show nothing, since they may be long by themselves.

use super::flow::{Flow, RECENT};
use crate::policy::mean::fade;
use crate::policy::sample::KindSample;

/// So many overdue jobs in a row show it, if no job has ended in time for this share of a deadline.
const STREAK: usize = 8;
const LATELY: f64 = 0.25;
/// An unfair lock lets some jobs through at once, so it makes no streak. It is enough if this share of
/// the jobs are overdue, while others expire and twice as many are in flight as end within a deadline.
/// That counts once for each backlog, since those jobs may be long by themselves after all.
const SHARE: f64 = 0.1;
/// The share of its usual rate at which a back end still counts as keeping pace.
const PACE: f64 = 0.75;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lateness {
    streak: usize,
    /// The longest recent deadline in seconds, so that a few short ones do not set the limit for all.
    allowed: f64,
    /// The jobs that ended in about that time, those of them that were overdue, and the seconds that
    /// those counts cover.
    ended: f64,
    failed: f64,
    span: f64,
    /// For how long it has had jobs since one ended in time, if one ever has.
    since_in_time: Option<f64>,
    /// Whether it has been found late since it last kept up.
    is_known: bool,
}

impl Lateness {
    /// Whether the whole process has been stopped in the midst of healthy jobs, so that the cohort and the
    /// next failures say nothing. Otherwise samples are far apart only after a longer stall.
    pub fn was_frozen(&mut self, flow: &Flow) -> bool {
        let gap = self.since_in_time.map_or(f64::MAX, |time| time.max(self.allowed / 2.0));
        let was_frozen = self.allowed > 0.0 && flow.new.time > gap;
        self.is_known |= was_frozen;
        was_frozen
    }

    /// Whether jobs still end at about their usual rate, as they do at a crowded back end. At one that
    /// has paused or slowed by itself, they do not.
    pub fn keeps_pace(&self, flow: &Flow) -> bool {
        self.ended > PACE * self.span * flow.recent.rate()
    }

    /// If the kind is late, returns how many callers its back end can serve in time.
    pub fn observe(&mut self, flow: &Flow, is_stalled: bool) -> Option<f64> {
        let KindSample { in_flight, completed, failed, has_expired, cohort, .. } = flow.sample;
        let newest = cohort.allowed.unwrap_or_default().as_secs_f64();
        self.allowed = fade(self.allowed, flow.elapsed(), RECENT).max(newest);
        let kept = (-flow.new.time / self.allowed.max(f64::EPSILON)).exp();
        self.ended = kept * self.ended + completed as f64;
        self.failed = kept * self.failed + failed as f64;
        self.span = kept * self.span + flow.new.time;
        self.since_in_time = match completed > failed {
            true => Some(0.0),
            false => self.since_in_time.map(|time| time + flow.new.time),
        };
        self.is_known &= !flow.has_caught_up;

        let has_grown = std::mem::replace(&mut self.streak, cohort.overdue) < cohort.overdue;
        let has_streak = self.streak >= STREAK
            && (has_grown || failed > 0)
            && self.since_in_time.is_none_or(|time| time > LATELY * self.allowed);
        let has_crowd = has_expired
            && self.failed + self.streak as f64 > (SHARE * self.ended).max(1.0)
            && in_flight as f64 > 2.0 * self.ended;
        // Fewer callers would not help jobs whose deadlines are shorter than their usual time, or than the
        // others'.
        let can_help = flow.needs_limit()
            && (is_stalled || (self.since_in_time.is_some() && 2.0 * newest > self.allowed));
        (can_help && (has_streak || (has_crowd && !self.is_known))).then(|| {
            (self.streak, self.is_known) = (0, true);
            (self.ended - self.failed).min(in_flight as f64 + completed as f64)
        })
    }
}
