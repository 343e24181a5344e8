//! Synthetic loads, and measuring a queue that never runs dry. The benchmark and the simulator use
//! this file too.
#![allow(dead_code, reason = "the demo runs only some of the loads")]

use pwqr_agent::sys::clock;
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

/// One part of a job.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Compute(Duration),
    Sleep(Duration),
}

/// A kind of job. The steps depend only on the job's number, so every pool gets the same jobs.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// No more than the mean CPU time of a job.
    pub cpu: Duration,
    pub steps: fn(u64) -> Vec<Step>,
}

impl Load {
    pub fn run(self, job: u64) {
        for step in (self.steps)(job) {
            match step {
                Step::Compute(time) => compute(time),
                Step::Sleep(time) => std::thread::sleep(time),
            }
        }
    }
}

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

const fn work(micros: u64) -> Step {
    Step::Compute(us(micros))
}

/// From 0.5 to 1.5 times `mean`.
pub fn jittered(seed: u64, mean: Duration) -> Duration {
    mean.mul_f64(0.5 + uniform(2 * seed + 1))
}

fn nap(seed: u64, mean_micros: u64) -> Step {
    Step::Sleep(jittered(seed, us(mean_micros)))
}

pub fn is_among(job: u64, share: f64) -> bool {
    uniform(2 * job) < share
}

/// A share of the jobs sleep first, and all of them compute.
fn nap_then_work(job: u64, share: f64, sleep: u64, cpu: u64) -> Vec<Step> {
    is_among(job, share).then(|| nap(job, sleep)).into_iter().chain([work(cpu)]).collect()
}

/// Short requests, of which a share are replaced by a long computation.
fn mostly_short(job: u64, share: f64, long: u64) -> Vec<Step> {
    match is_among(job, share) {
        true => vec![work(long)],
        false => vec![work(100), nap(job, 1000), work(100)],
    }
}

pub const CPU: Load = Load { cpu: us(1000), steps: |_| vec![work(1000)] };
pub const LONG: Load = Load { cpu: us(100_000), steps: |_| vec![work(100_000)] };
/// From 0.1 to 10 ms, with as many below 1 ms as above.
pub const VARIED: Load =
    Load { cpu: us(1000), steps: |job| vec![work((100.0 * 100f64.powf(uniform(job))) as u64)] };
pub const IO: Load = Load { cpu: us(1000), steps: |job| nap_then_work(job, 0.5, 5000, 1000) };
pub const FINE: Load = Load { cpu: us(200), steps: |job| nap_then_work(job, 0.5, 1000, 200) };
pub const STALL: Load = Load { cpu: us(1000), steps: |job| nap_then_work(job, 0.05, 50_000, 1000) };
pub const SLOW: Load = Load { cpu: us(1000), steps: |job| nap_then_work(job, 1.0, 25_000, 1000) };
pub const REMOTE: Load =
    Load { cpu: us(1000), steps: |job| nap_then_work(job, 1.0, 100_000, 1000) };
pub const RENDER: Load = Load { cpu: us(3000), steps: |job| nap_then_work(job, 1.0, 50_000, 3000) };
pub const MISSES: Load =
    Load { cpu: us(1000), steps: |job| nap_then_work(job, 0.2, 200_000, 1000) };
/// Every job asks a cache, and one in ten then something far slower.
pub const TIERS: Load = Load {
    cpu: us(1000),
    steps: |job| [vec![nap(job, 1000)], nap_then_work(job, 0.1, 200_000, 1000)].concat(),
};
pub const WEB: Load =
    Load { cpu: us(1000), steps: |job| vec![work(300), nap(job, 5000), work(700)] };
pub const RPC: Load = Load {
    cpu: us(80),
    steps: |job| (0..4).flat_map(|call| [work(20), nap(4 * job + call, 200)]).collect(),
};
pub const PHASES: Load =
    Load { cpu: us(1000), steps: |job| nap_then_work(job, (job / 500 % 2) as f64, 10_000, 1000) };
pub const SIZES: Load = Load { cpu: us(200), steps: |job| mostly_short(job, 0.01, 100_000) };
pub const MIXED: Load = Load { cpu: us(200), steps: |job| mostly_short(job, 0.1, 10_000) };
/// At 1,000 jobs a second, the sleeps become long after half a second.
pub const SURGE: Load =
    Load { cpu: us(0), steps: |job| vec![nap(job, if job < 500 { 5000 } else { 200_000 })] };

/// A number in [0, 1) that depends only on `seed`.
pub fn uniform(seed: u64) -> f64 {
    let mut bits = seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for _ in 0..2 {
        bits = (bits ^ (bits >> 31)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    }
    (bits >> 11) as f64 / (1u64 << 53) as f64
}

/// A standard normal variate from two uniform ones, by the Box-Muller transform. It is cut off at 2.5,
/// so that no one job decides a trial.
pub fn normal(first: f64, second: f64) -> f64 {
    ((-2.0 * (1.0 - first).ln()).sqrt() * (std::f64::consts::TAU * second).cos()).min(2.5)
}

/// When each job is due, if they come at random at `rate` a second.
pub fn arrivals(rate: f64) -> impl Iterator<Item = Duration> {
    (0u64..).scan(Duration::ZERO, move |due, job| {
        *due += Duration::from_secs_f64(-(1.0 - uniform(!job)).ln() / rate);
        Some(*due)
    })
}

/// Uses this much CPU time. Windows counts that only in steps of 16 ms, so there it spins for this long.
pub fn compute(time: Duration) {
    let cpu_time = if cfg!(windows) { clock::now } else { clock::own_cpu_time };
    let end = cpu_time() + time;
    while cpu_time() < end {
        (0..2000u64).for_each(|step| _ = std::hint::black_box(step));
    }
}

/// The value below which a share `q` of `values` lies, or NaN if there are none.
pub fn quantile(values: &mut [f64], q: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values
        .get((values.len().saturating_sub(1) as f64 * q).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}

/// A back end that serves so many callers at once, as a pool of connections does.
pub struct Slots {
    free: Mutex<usize>,
    freed: Condvar,
}

impl Slots {
    pub const fn new(count: usize) -> Self {
        Self { free: Mutex::new(count), freed: Condvar::new() }
    }

    pub fn with(&self, call: impl FnOnce()) {
        self.within(Duration::MAX, call);
    }

    /// Gives up if no slot comes free in time.
    pub fn within(&self, timeout: Duration, call: impl FnOnce()) -> Option<()> {
        let lock = || self.free.lock().expect("no holder panics");
        let waited = self.freed.wait_timeout_while(lock(), timeout, |free| *free == 0);
        let (mut free, _) = waited.expect("no holder panics");
        *free = free.checked_sub(1)?;
        drop(free);
        call();
        *lock() += 1;
        self.freed.notify_one();
        Some(())
    }
}

/// A measurement of fixed length over a queue that never runs dry.
pub struct Trial {
    length: Duration,
    end: Instant,
    millis: Mutex<Vec<f64>>,
}

impl Trial {
    pub fn start(length: Duration) -> Self {
        Self { length, end: Instant::now() + length, millis: Mutex::default() }
    }

    /// More jobs of at least `cpu` each than `cpus` can finish in the time.
    pub fn backlog(&self, cpu: Duration, cpus: usize) -> u64 {
        (1.1 * cpus as f64 * self.length.div_duration_f64(cpu)) as u64
    }

    pub fn remaining(&self) -> Duration {
        self.end.saturating_duration_since(Instant::now())
    }

    /// Runs a job unless the time is up, and counts it if it ends in time.
    pub fn time(&self, job: impl FnOnce()) {
        let began = Instant::now();
        if began < self.end {
            job();
            let ended = Some(Instant::now()).filter(|&ended| ended < self.end);
            let millis = ended.map(|ended| (ended - began).as_secs_f64() * 1e3);
            self.millis.lock().expect("no holder panics").extend(millis);
        }
    }

    /// The milliseconds from start to end of each job so far.
    pub fn latencies(&self) -> Vec<f64> {
        self.millis.lock().expect("no holder panics").clone()
    }

    /// Jobs a second, and the 99th percentile of their milliseconds.
    pub fn result(&self) -> (f64, f64) {
        let mut millis = self.latencies();
        (millis.len() as f64 / self.length.as_secs_f64(), quantile(&mut millis, 0.99))
    }
}
