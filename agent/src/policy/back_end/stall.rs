//! Letting more jobs start when none ends, and so there is nothing to measure.
//!
//! The pool may be new, its jobs may have become slower, or they may be waiting for queued ones.

use super::flow::Flow;
use std::time::Duration;

/// A stall begins after this many times a job's usual time, but within the two bounds, in seconds.
const TIMEOUT: f64 = 4.0;
const LEAST_TIMEOUT: f64 = 0.01;
const MOST_TIMEOUT: f64 = 30.0;
/// The least timeout for a back end that may be full.
pub(super) const LONG_STALL: f64 = 0.75;
/// If jobs have been queued for this long and none of their kind has ended, those in flight may be
/// waiting for them. It is also for how long the pool remembers what the other kinds needed.
pub(in crate::policy) const DEADLOCK: Duration = Duration::from_secs(10);
/// So many jobs that are under way are enough for a first measurement. The climb that follows may reach
/// four times as many.
const FIRST_CALLERS: f64 = 16.0;

fn timeout(usual_time: f64) -> f64 {
    (TIMEOUT * usual_time).clamp(LEAST_TIMEOUT, MOST_TIMEOUT)
}

/// Whether the process's own computing fills the CPUs. Blocked jobs may then be waiting for that.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum OwnLoad {
    Light,
    Heavy,
    /// Its children have threads enough that each job may have started one, as the next would.
    Children,
}

impl OwnLoad {
    /// How many more jobs may start in each second of a stall. It is never none.
    fn pace(self) -> f64 {
        match self {
            Self::Light => 500.0,
            Self::Heavy => 2.5,
            Self::Children => 0.01,
        }
    }
}

/// All times are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stall {
    /// For how long the kind has had jobs in flight and none has ended.
    pub length: f64,
    /// How long its jobs took before that, and whether it had no backlog then.
    pub usual_time: f64,
    pub was_keeping_up: bool,
    /// The greatest age at which one of its jobs has woken meanwhile.
    woken_age: f64,
    /// The children's runnable threads and the jobs in flight, when it first looked like a deadlock.
    first_seen: Option<(usize, usize)>,
}

impl Stall {
    /// `median` is the time of the kind's last cohort.
    pub fn observe(&mut self, flow: &Flow, median: Option<f64>) {
        self.length += flow.new.time;
        self.woken_age = self.woken_age.max(flow.sample.woken_age.as_secs_f64());
        if flow.sample.completed > 0 {
            let so_far = flow.sample.cohort.median.as_secs_f64();
            let usual_time = median.map_or(flow.recent.wait(), |median| median.max(so_far));
            let was_keeping_up =
                flow.sample.waiting() <= flow.sample.in_flight && !flow.sample.has_expired;
            *self = Self { usual_time, was_keeping_up, ..Self::default() };
        }
    }

    /// Whether the kind's jobs should have ended by now.
    pub fn has_outlasted_jobs(&self) -> bool {
        self.length > timeout(self.usual_time)
    }

    /// Whether the jobs that it has let in have each brought a child. That is assumed at first, but children
    /// that have nothing to do with the jobs must not keep them waiting for ever.
    pub fn brings_children(&mut self, children: usize, in_flight: usize) -> bool {
        if self.length < DEADLOCK.as_secs_f64() {
            return true;
        }
        let (before, jobs_before) = *self.first_seen.get_or_insert((children, in_flight));
        in_flight > jobs_before && 2 * children.saturating_sub(before) >= in_flight - jobs_before
    }

    /// Whether a backlog's first jobs keep waking, as downloads do. They may be sharing a link, and then
    /// more callers would put off their ends, and so the first measurement, until all of them time out.
    fn is_under_way(&self, flow: &Flow) -> bool {
        flow.ended_at.is_none()
            && flow.sample.waiting() > flow.sample.in_flight
            && 2.0 * self.woken_age > self.length
    }

    /// The size that it calls for, if jobs that take `usual_time` should have ended by now.
    /// `is_full` is of the kind's back end, and `sharers` is how many kinds share the pace.
    pub fn size(
        &self,
        flow: &Flow,
        (size, is_full): (f64, bool),
        usual_time: f64,
        (load, sharers): (OwnLoad, f64),
    ) -> Option<f64> {
        let timeout = timeout(usual_time);
        let most = 2.0 * flow.sample.in_flight as f64;
        if self.length <= timeout || flow.sample.queued == 0 || size >= most {
            return None;
        }
        let is_under_way = self.is_under_way(flow) && size >= FIRST_CALLERS / sharers;
        let is_young = self.length <= LONG_STALL;
        // A queue that has only built up during the stall is let in whole, as is one that was held in vain.
        if (self.was_keeping_up || (is_under_way && !is_young)) && load == OwnLoad::Light {
            return Some(most);
        }
        if (is_full || is_under_way) && is_young {
            return None;
        }
        let pace = (load.pace() / sharers).min(size / timeout);
        Some(most.min(size + pace * flow.new.time))
    }
}
