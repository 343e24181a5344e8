//! Whether every job is held up by one pause, such as a disk's at the end of its allowance.
//!
//! Jobs that are let in meanwhile gain nothing: they wait for the same moment, and then crowd the
//! CPUs. That shows only afterwards, so one pause teaches the pool to sit out the next.

use super::sample::{Sample, fade};
use super::tuning::{HEADROOM, LONG_MEMORY, MOMENT, NOTABLE, SEVERAL, STUCK};
use std::mem::replace;
use std::time::Duration;

/// A time in which too few jobs run and none ends.
#[derive(Clone, Copy, Debug, Default)]
struct Lull {
    length: Duration,
    /// How much of that the pool sat out.
    waited: Duration,
    /// The jobs in flight when it began, and in its latest sample.
    first: usize,
    last: usize,
    /// Whether the pool was behind already. One that kept up may be facing a surge, and never waits.
    behind: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Pause {
    was_short: bool,
    lull: Option<Lull>,
    /// The latest lull that may have been a pause, and for how much longer its jobs may wake.
    suspect: Option<(Lull, Duration)>,
    /// The seconds to sit out.
    patience: f64,
}

impl Pause {
    /// `short` says that too few jobs run. Returns whether to wait rather than add any.
    pub fn update(&mut self, elapsed: Duration, sample: &Sample, short: bool) -> bool {
        let (busy, behind) = (sample.census.busy(), !sample.keeps_up());
        // The completions in its first sample are from before the lull.
        let begins = !replace(&mut self.was_short, short);
        if short && (begins || sample.completed == 0) {
            let fresh = Lull { first: busy, last: busy, behind, ..Lull::default() };
            let longer = |lull: Lull| Lull { length: lull.length + elapsed, last: busy, ..lull };
            self.lull = Some(self.lull.map_or(fresh, longer));
        } else if let Some(lull) = self.lull.take() {
            self.judge(lull);
        }

        let patience = self.learn(elapsed, sample);
        let is_notable = patience >= MOMENT.div_f64(SEVERAL);
        let waiting =
            self.lull.as_mut().filter(|it| is_notable && it.behind && it.length < patience);
        waiting.map(|lull| lull.waited = lull.length).is_some()
    }

    fn judge(&mut self, lull: Lull) {
        let grew = lull.last as f64 > lull.first as f64 * NOTABLE;
        if grew && lull.waited > lull.length / 2 {
            // It ended soon after jobs were let in, so the others may have been waiting for those.
            self.patience = 0.0;
        } else if grew || !lull.waited.is_zero() {
            self.suspect = Some((lull, lull.length.div_f64(SEVERAL)));
        }
    }

    /// Looks for jobs that wake together. Returns for how long to sit out a lull.
    fn learn(&mut self, elapsed: Duration, sample: &Sample) -> Duration {
        self.patience = fade(self.patience, elapsed, LONG_MEMORY);
        if let Some((lull, left)) = self.suspect.take() {
            if sample.census.asleep() <= lull.last as f64 / 2.0 {
                let patience = (lull.length * HEADROOM as u32).min(STUCK);
                self.patience = self.patience.max(patience.as_secs_f64());
            } else if !left.is_zero() {
                self.suspect = Some((lull, left.saturating_sub(elapsed)));
            }
        }
        Duration::from_secs_f64(self.patience)
    }
}
