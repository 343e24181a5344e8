//! What samples have shown of how one kind's jobs come and go.

use super::tally::Tally;
use crate::policy::mean::{Mean, Streak};
use crate::policy::sample::KindSample;
use std::time::Duration;

/// The time constant of a kind's recent figures. A kind whose jobs have run for this long without
/// being seen blocked has no back end to protect.
pub(super) const RECENT: Duration = Duration::from_secs(1);
/// A kind has caught up once no job has waited for its limit or expired for this long.
const CAUGHT_UP: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Default)]
pub(super) struct Flow {
    pub sample: KindSample,
    /// Since the sample before, and over about the last second in which it had jobs.
    pub new: Tally,
    pub recent: Tally,
    /// Its jobs that are on a CPU or waiting for one.
    pub running: Mean,
    pub has_caught_up: bool,
    /// When a job last ended.
    pub ended_at: Option<Duration>,
    /// Jobs that have been refused and have yet to end. They will not count as completed.
    pub refused: u64,
    /// For how long it has had jobs in flight since one was seen blocked, if one ever was.
    unblocked_for: Option<Duration>,
    fitting: Streak,
}

impl Flow {
    pub fn observe(
        &mut self,
        now: Duration,
        elapsed: Duration,
        sample: &KindSample,
        limit: Option<usize>,
    ) {
        let before = std::mem::replace(&mut self.sample, *sample);
        // An idle pool is not sampled, and the time before a kind's first job says nothing of it.
        let was_idle = before.in_flight == 0 && sample.completed == 0;
        let elapsed = if was_idle { Duration::ZERO } else { elapsed };
        let time = elapsed.as_secs_f64();
        self.ended_at = self.ended_at.max((sample.completed > 0).then_some(now));
        let refused = self.refused + sample.refused.jobs;
        self.refused = refused.saturating_sub(sample.completed).min(sample.in_flight as u64);
        self.new = Tally {
            time,
            completed: sample.completed.saturating_sub(refused) as f64,
            blocked_for: time * before.blocked.midpoint(sample.blocked),
            ages: time * (before.ages + sample.ages).as_secs_f64() / 2.0,
        };
        self.recent = self.recent.faded(elapsed, RECENT).then(self.new);
        self.running.add(sample.in_flight as f64 - sample.blocked, elapsed);
        let all_fit = sample.in_flight + sample.waiting() <= limit.unwrap_or(sample.in_flight);
        let fitting_for = self.fitting.update(all_fit && !sample.has_expired, now);
        self.has_caught_up =
            fitting_for >= Some(CAUGHT_UP) || before.in_flight + before.queued == 0;
        self.unblocked_for = match sample.blocked > 0.0 || refused > 0 {
            true => Some(Duration::ZERO),
            false => self.unblocked_for.map(|time| time + elapsed),
        };
    }

    /// The time since the sample before, unless it had no jobs then.
    pub fn elapsed(&self) -> Duration {
        Duration::from_secs_f64(self.new.time)
    }

    /// Expiry keeps a queue short, but it is a queue all the same.
    pub fn has_queue(&self) -> bool {
        self.sample.queued > 0 || self.sample.has_expired
    }

    pub fn has_had_jobs(&self) -> bool {
        self.recent.time > 0.0 || self.sample.in_flight + self.sample.queued > 0
    }

    pub fn needs_limit(&self) -> bool {
        self.sample.named.is_none() && self.unblocked_for.is_some_and(|time| time < RECENT)
    }
}
