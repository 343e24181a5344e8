//! A model of the stopwatches of a kind's cohort.

use pwqr_agent::policy::{Cohort, Lap};
use std::time::Duration;

/// Each job's number, when it began, and when it ended.
#[derive(Clone, Default)]
pub struct Stopwatches(Vec<(u64, Duration, Option<Duration>)>);

impl Stopwatches {
    pub fn start(&mut self, job: u64, now: Duration) {
        self.0.extend((self.0.len() < Cohort::JOBS).then_some((job, now, None)));
    }

    pub fn stop(&mut self, job: u64, now: Duration) {
        if let Some((.., ended)) = self.0.iter_mut().find(|(timed, ..)| *timed == job) {
            *ended = Some(now);
        }
    }

    pub fn read(&self, now: Duration) -> Cohort {
        Cohort::of(self.0.iter().map(|&(_, began, ended)| Lap {
            time: ended.unwrap_or(now) - began,
            has_ended: ended.is_some(),
            allowed: None,
        }))
    }

    pub fn renew_if(&mut self, is_over: bool) {
        if is_over {
            self.0.clear();
        }
    }
}
