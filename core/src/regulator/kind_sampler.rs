//! The kinds' part of a sample. The policy knows a kind by its position there, and the rest by its id.

use super::config::Config;
use super::threads::Findings;
use crate::kinds::{KindId, Kinds, Live};
use crate::ledger::Ledger;
use pwqr_agent::policy::{Cohort, Decision, KindSample};
use std::collections::HashMap;
use std::mem::{replace, take};
use std::time::Duration;

#[derive(Default)]
pub(super) struct Sampled {
    /// Oldest first, with their ids.
    pub samples: Vec<KindSample>,
    pub ids: Vec<KindId>,
    /// The positions that the kinds which have been retired had in the last sample.
    pub retired: Vec<usize>,
    /// The jobs that have ended since then, including those that ran inside others.
    pub completed: u64,
}

impl Sampled {
    /// For a job loop, whose jobs are all of one kind.
    pub fn single(sample: KindSample) -> Self {
        let (ids, completed) = (vec![KindId::OTHER], sample.completed);
        Self { samples: vec![sample], ids, retired: Vec::new(), completed }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (KindId, &mut KindSample)> {
        self.ids.iter().copied().zip(&mut self.samples)
    }

    /// Empties `news`, and adds each item to its kind's sample.
    pub fn take_from<T>(&mut self, news: &mut HashMap<KindId, T>, add: fn(&mut KindSample, T)) {
        let mut news = take(news);
        for (id, sample) in self.iter_mut() {
            news.remove(&id).into_iter().for_each(|item| add(sample, item));
        }
    }
}

/// A kind's totals at the last sample.
struct Totals {
    kind: Live,
    left: u64,
    cpu_time: Duration,
}

#[derive(Default)]
pub(super) struct KindSampler {
    totals: Vec<Totals>,
    completed: u64,
}

impl KindSampler {
    pub fn sample(&mut self, config: &Config, ledger: &Ledger, findings: &Findings) -> Sampled {
        let (kinds, completed) = (ledger.kinds(), ledger.completed());
        let completed = completed - replace(&mut self.completed, completed);
        let retired = self.follow(kinds.live());
        let describe = |totals: &mut Totals| {
            let id = totals.kind.id;
            let (counts, profile) = (kinds.permits.counts(id), kinds.profile(id));
            let (cpu_time, _) = profile.costs.get();
            let completed = counts.left - replace(&mut totals.left, counts.left);
            let is_busy = counts.in_flight > 0 || completed > 0;
            let (blocked, ages) = findings.blocked(id);
            KindSample {
                in_flight: counts.in_flight,
                blocked: blocked.min(counts.in_flight as f64),
                ages,
                queued: if config.is_suspended() { 0 } else { counts.queued },
                completed,
                cpu_time: cpu_time.saturating_sub(replace(&mut totals.cpu_time, cpu_time)),
                cohort: if is_busy { profile.cohort.read() } else { Cohort::default() },
                has_expired: profile.misses.take_expiry() && !config.is_suspended(),
                failed: profile.misses.take_failed(),
                named: kinds.permits.named_limit(id),
                ..KindSample::default()
            }
        };
        let samples = self.totals.iter_mut().map(describe).collect();
        Sampled {
            samples,
            ids: self.totals.iter().map(|totals| totals.kind.id).collect(),
            retired,
            completed,
        }
    }

    /// Returns the positions of the kinds that are no longer `live`.
    fn follow(&mut self, live: Vec<Live>) -> Vec<usize> {
        let (mut live, mut positions, mut retired) = (live.into_iter().peekable(), 0.., Vec::new());
        self.totals.retain(|totals| {
            let is_live = live.next_if_eq(&totals.kind).is_some();
            retired.extend(positions.next().filter(|_| !is_live));
            is_live
        });
        let new = |kind: Live| Totals { kind, left: kind.left_before, cpu_time: Duration::ZERO };
        self.totals.extend(live.map(new));
        retired
    }

    /// Returns whether any limit has changed.
    pub fn steer(&self, kinds: &Kinds, decision: &Decision) -> bool {
        kinds.steer(self.totals.iter().map(|totals| totals.kind.serial), decision)
    }
}
