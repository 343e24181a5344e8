//! How many of a kind's jobs end or expire in a second.

use std::time::Duration;

/// A rate covers between one and two of these, unless nobody has looked for longer.
pub(super) const PERIOD: Duration = Duration::from_millis(500);

/// A kind's totals at some time.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub at: Duration,
    pub ended: u64,
    pub expired: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Rates {
    older: Reading,
    newer: Reading,
}

impl Rates {
    pub fn new(first: Reading) -> Self {
        Self { older: first, newer: first }
    }

    /// Keeps the reading if one is due.
    pub fn refresh(&mut self, now: Reading) {
        if now.at >= self.newer.at + PERIOD {
            self.older = std::mem::replace(&mut self.newer, now);
        }
    }

    /// Those of jobs that have ended, and that have expired.
    pub fn until(&self, now: Reading) -> [f64; 2] {
        let Reading { at, ended, expired } = self.older;
        let time = now.at.saturating_sub(at).max(PERIOD).as_secs_f64();
        [(now.ended, ended), (now.expired, expired)]
            .map(|(now, then)| now.saturating_sub(then) as f64 / time)
    }
}

#[test]
fn a_rate_follows_the_last_second_and_falls_to_nothing() {
    let mut rates = Rates::new(Reading::default());
    let mut at = |millis: u64, ended: u64| {
        let now = Reading { at: Duration::from_millis(millis), ended, expired: 0 };
        rates.refresh(now);
        rates.until(now)[0]
    };
    let seen = [at(500, 50), at(1000, 550), at(1250, 550), at(1500, 550)];
    assert_eq!(seen.map(f64::round), [100.0, 1000.0, 667.0, 0.0]);
}
