//! How many jobs of each kind end in a second.

use std::time::Duration;

/// A rate covers between one and two of these, unless nobody has looked for longer.
const PERIOD: Duration = Duration::from_millis(500);

/// How many jobs of each kind had ended at some time.
#[derive(Clone, Default)]
struct Reading {
    at: Duration,
    ended: Vec<u64>,
}

pub(super) struct Rates {
    older: Reading,
    newer: Reading,
}

impl Rates {
    pub fn new(now: Duration) -> Self {
        let start = Reading { at: now, ended: Vec::new() };
        Self { older: start.clone(), newer: start }
    }

    /// Takes a reading if one is due.
    pub fn refresh(&mut self, now: Duration, ended: impl Iterator<Item = u64>) {
        if now >= self.newer.at + PERIOD {
            let fresh = Reading { at: now, ended: ended.collect() };
            self.older = std::mem::replace(&mut self.newer, fresh);
        }
    }

    /// The rate of the kind with this index, of which `ended` jobs have ended by now.
    pub fn of(&self, index: usize, now: Duration, ended: u64) -> f64 {
        let before = self.older.ended.get(index).copied().unwrap_or(0);
        let time = now.saturating_sub(self.older.at).max(Duration::from_millis(1));
        ended.saturating_sub(before) as f64 / time.as_secs_f64()
    }
}

#[test]
fn a_rate_follows_the_last_second_and_falls_to_nothing() {
    let mut rates = Rates::new(Duration::ZERO);
    let mut at = |millis: u64, ended: u64| {
        rates.refresh(Duration::from_millis(millis), [ended].into_iter());
        rates.of(0, Duration::from_millis(millis), ended)
    };
    let seen = [at(250, 25), at(500, 50), at(1000, 550), at(1250, 550), at(1500, 550)];
    assert_eq!(seen.map(f64::round), [100.0, 100.0, 1000.0, 667.0, 0.0]);
}
