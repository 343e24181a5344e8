//! A synthetic load of jobs that may sleep and then compute. The benchmarks use this file too.

use nix::time::{ClockId, clock_gettime};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// Each job computes for `cpu`. A share of them first sleeps for 0.5 to 1.5 times `sleep`.
#[derive(Clone, Copy, Debug)]
pub struct Mix {
    pub cpu: Duration,
    pub sleep: Duration,
    pub sleepers: f64,
}

/// 1 ms of CPU a job, and half of the jobs sleep about 5 ms first.
pub const IO: Mix =
    Mix { cpu: Duration::from_millis(1), sleep: Duration::from_millis(5), sleepers: 0.5 };

/// A number in [0, 1) that depends only on `seed`, so that every pool gets the same jobs.
pub fn uniform(seed: u64) -> f64 {
    let mut bits = seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for _ in 0..2 {
        bits = (bits ^ (bits >> 31)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    }
    (bits >> 11) as f64 / (1u64 << 53) as f64
}

impl Mix {
    /// How long job `index` sleeps.
    pub fn nap(self, index: u64) -> Option<Duration> {
        (uniform(2 * index) < self.sleepers)
            .then(|| self.sleep.mul_f64(0.5 + uniform(2 * index + 1)))
    }

    /// Runs job `index`, and returns its stretch.
    pub fn run(self, index: u64) -> f64 {
        self.nap(index).into_iter().for_each(std::thread::sleep);
        stretch_of(|| compute(self.cpu))
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID)
        .map(Duration::from)
        .expect("every thread has this clock")
}

/// Uses this much CPU time.
pub fn compute(time: Duration) {
    let end = cpu_time() + time;
    while cpu_time() < end {
        (0..2000u64).for_each(|step| _ = std::hint::black_box(step));
    }
}

/// The wall time of `work` over its CPU time: 1 if it had a CPU to itself.
pub fn stretch_of(work: impl FnOnce()) -> f64 {
    let (wall, cpu) = (Instant::now(), cpu_time());
    work();
    let cpu = cpu_time() - cpu;
    wall.elapsed().div_duration_f64(cpu)
}

/// The value below which a share `q` of `values` lies, or NaN if there are none.
pub fn quantile(values: &mut [f64], q: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values
        .get((values.len().saturating_sub(1) as f64 * q).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}

/// A measurement of fixed length over a queue that never runs dry.
pub struct Window {
    length: Duration,
    end: Instant,
    stretches: Mutex<Vec<f64>>,
}

impl Window {
    pub fn open(length: Duration) -> Self {
        Self { length, end: Instant::now() + length, stretches: Mutex::default() }
    }

    pub fn is_open(&self) -> bool {
        Instant::now() < self.end
    }

    /// Runs a job unless the window has closed, and counts it if it ends in time.
    pub fn count(&self, job: impl FnOnce() -> f64) {
        let stretch = self.is_open().then(job).filter(|_| self.is_open());
        self.stretches.lock().expect("no holder panics").extend(stretch);
    }

    /// Jobs a second, and the 99th percentile of their stretch.
    pub fn result(&self) -> (f64, f64) {
        let mut stretches = self.stretches.lock().expect("no holder panics");
        (stretches.len() as f64 / self.length.as_secs_f64(), quantile(&mut stretches, 0.99))
    }
}
