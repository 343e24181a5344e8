//! How long a kind's jobs usually take, so that an operator can be told when they have slowed.

use crossbeam_utils::atomic::AtomicCell;
use std::time::Duration;

/// The mean is that of about this long. It says nothing before so many jobs, and until it has the third
/// number, each counts in full.
const MEMORY: Duration = Duration::from_secs(120);
const FEWEST_JOBS: u32 = 8;
const FIRST_JOBS: u32 = 32;
/// A job counts as no more than this many times the mean, so an outage takes minutes to become usual.
const OUTLIER: u32 = 4;

/// It takes no lock, so of two jobs that end at once, one may not count.
#[derive(Default)]
pub(crate) struct Usual {
    mean: AtomicCell<u64>,
    jobs: AtomicCell<u32>,
    last: AtomicCell<u64>,
}

impl Usual {
    pub fn add(&self, now: Duration, took: Duration) {
        let since = now.saturating_sub(Duration::from_nanos(self.last.swap(now.as_nanos() as u64)));
        let (jobs, mean) =
            (self.jobs.load().saturating_add(1), Duration::from_nanos(self.mean.load()));
        let weight = match jobs {
            ..=FIRST_JOBS => 1.0 / f64::from(jobs),
            _ => since.div_duration_f64(MEMORY).min(1.0 / f64::from(FEWEST_JOBS)),
        };
        let took = if jobs > FEWEST_JOBS { took.min(OUTLIER * mean) } else { took };
        self.mean.store((mean.mul_f64(1.0 - weight) + took.mul_f64(weight)).as_nanos() as u64);
        self.jobs.store(jobs);
    }

    pub fn get(&self) -> Option<Duration> {
        (self.jobs.load() >= FEWEST_JOBS).then(|| Duration::from_nanos(self.mean.load()))
    }

    pub(super) fn reset(&self) {
        self.jobs.store(0);
    }
}

#[test]
fn an_outage_is_unusual_and_a_lasting_change_is_not() {
    let (usual, ms) = (Usual::default(), Duration::from_millis);
    let after = |tenths: std::ops::Range<u64>, took| {
        tenths.for_each(|tenth| usual.add(ms(100 * tenth), ms(took)));
        usual.get().map(|mean| mean.as_secs_f64() * 1e3).map(f64::round)
    };
    assert_eq!([after(0..7, 5), after(7..100, 5)], [None, Some(5.0)]);
    assert_eq!([after(100..200, 2000), after(200..20_000, 2000)], [Some(6.0), Some(2000.0)]);
}
