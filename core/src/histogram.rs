//! Durations, counted in powers of two.

use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Bucket `n` holds durations of at most 2^n µs. The last also holds any longer one.
const BUCKETS: usize = 32;

/// The times of a sample of jobs; the `timing-interval` tunable sets how many are timed.
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(default)]
pub struct Histogram {
    counts: [u64; BUCKETS],
    sum_ns: u64,
}

impl Histogram {
    /// How many jobs were timed.
    pub fn count(&self) -> u64 {
        self.counts.iter().fold(0, |sum, &count| sum.saturating_add(count))
    }

    /// Their total time.
    pub fn sum(&self) -> Duration {
        Duration::from_nanos(self.sum_ns)
    }

    /// Each bucket's upper bound and count, shortest first. Each bound is twice the one before.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        (0..).map(|n| Duration::from_micros(1 << n)).take(BUCKETS).zip(self.counts)
    }

    /// The bound of the bucket that holds quantile `q`, such as 0.99, if any job was timed.
    pub fn quantile(&self, q: f64) -> Option<Duration> {
        let mut rank = ((self.count() as f64 * q.min(1.0)).ceil() as u64).max(1);
        let mut buckets = self.buckets();
        buckets.find_map(|(bound, count)| {
            rank = rank.saturating_sub(count);
            (rank == 0).then_some(bound)
        })
    }
}

#[derive(Debug, Default)]
pub(crate) struct Recorder {
    counts: [AtomicU64; BUCKETS],
    sum_ns: AtomicU64,
}

impl Recorder {
    pub fn record(&self, time: Duration) {
        let nanos = time.as_nanos() as u64;
        let bucket = nanos.div_ceil(1000).next_power_of_two().ilog2() as usize;
        self.counts[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        self.sum_ns.fetch_add(nanos, Relaxed);
    }

    pub fn sum<'a>(recorders: impl IntoIterator<Item = &'a Self>) -> Histogram {
        let mut total = Histogram::default();
        for recorder in recorders {
            total
                .counts
                .iter_mut()
                .zip(&recorder.counts)
                .for_each(|(sum, count)| *sum += count.load(Relaxed));
            total.sum_ns = total.sum_ns.wrapping_add(recorder.sum_ns.load(Relaxed));
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_bucket_bounds() {
        let recorder = Recorder::default();
        assert_eq!(Recorder::sum([&recorder]).quantile(0.5), None);
        for micros in [0, 4, 5, 1000] {
            recorder.record(Duration::from_micros(micros));
        }
        let seen = Recorder::sum([&recorder]);
        let at = |q| seen.quantile(q).unwrap().as_micros();
        assert_eq!([at(0.0), at(0.5), at(0.75), at(1.0)], [1, 4, 8, 1024]);
        assert_eq!((seen.count(), seen.sum().as_micros()), (4, 1009));
    }
}
