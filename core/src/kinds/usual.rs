//! How long a kind's jobs usually take, so that an operator can be told when they have slowed.

use std::time::Duration;

/// The mean is that of about this long. It says nothing before so many jobs, and until it has the third
/// number, each counts in full.
const MEMORY: Duration = Duration::from_secs(120);
const FEWEST_JOBS: u32 = 8;
const FIRST_JOBS: u32 = 32;
/// A job counts as no more than this many times the mean, so an outage takes minutes to become usual.
const OUTLIER: u32 = 4;

#[derive(Default)]
pub(crate) struct Usual {
    mean: Duration,
    jobs: u32,
    last: Duration,
}

impl Usual {
    pub fn add(&mut self, now: Duration, took: Duration) {
        let since = now.saturating_sub(std::mem::replace(&mut self.last, now));
        self.jobs = self.jobs.saturating_add(1);
        let weight = match self.jobs {
            ..=FIRST_JOBS => 1.0 / f64::from(self.jobs),
            _ => since.div_duration_f64(MEMORY).min(1.0 / f64::from(FEWEST_JOBS)),
        };
        let took = if self.jobs > FEWEST_JOBS { took.min(OUTLIER * self.mean) } else { took };
        self.mean = self.mean.mul_f64(1.0 - weight) + took.mul_f64(weight);
    }

    pub fn get(&self) -> Option<Duration> {
        (self.jobs >= FEWEST_JOBS).then_some(self.mean)
    }
}

#[test]
fn an_outage_is_unusual_and_a_lasting_change_is_not() {
    let (mut usual, ms) = (Usual::default(), Duration::from_millis);
    let mut after = |tenths: std::ops::Range<u64>, took| {
        tenths.for_each(|tenth| usual.add(ms(100 * tenth), ms(took)));
        usual.get().map(|mean| mean.as_secs_f64() * 1e3).map(f64::round)
    };
    assert_eq!([after(0..7, 5), after(7..100, 5)], [None, Some(5.0)]);
    assert_eq!([after(100..200, 2000), after(200..20_000, 2000)], [Some(6.0), Some(2000.0)]);
}
