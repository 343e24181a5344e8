//! Counting every job by its name, and timing as many as can be afforded.
//!
//! Timing a job takes four system calls. So a worker times one job of each name for each
//! [`BUDGET`] of CPU time that they use, and that job stands for those since the last.

use super::Profile;
use super::names::{NAMES, NameId};
use nix::sys::resource::{UsageWho, getrusage};
use pwqr_agent::lock;
use pwqr_agent::sys::clock;
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const BUDGET: Duration = Duration::from_millis(4);
/// The jobs between two timed ones are at most one part in this many of those so far, so that rare
/// names are timed in full.
const WARM_UP: u64 = 16;

/// How many jobs of each name a worker has started. Only that worker writes.
pub(super) struct Counts([AtomicU64; NAMES]);

impl Counts {
    pub fn get(&self, name: NameId) -> u64 {
        self.0[name.index()].load(Relaxed)
    }
}

/// The estimates for one name, in nanoseconds, and how many jobs they cover.
#[derive(Default)]
pub(super) struct Totals {
    jobs: AtomicU64,
    cpu: AtomicU64,
    blocked: AtomicU64,
}

impl Totals {
    pub fn read(&self) -> (Duration, Duration) {
        let time = |total: &AtomicU64| Duration::from_nanos(total.load(Relaxed));
        (time(&self.cpu), time(&self.blocked))
    }

    /// Returns the mean CPU time of a job.
    fn add(&self, jobs: u64, cpu: Duration, blocked: Duration) -> u64 {
        let add = |total: &AtomicU64, each: u64| {
            let more = each.saturating_mul(jobs);
            total.fetch_add(more, Relaxed).saturating_add(more)
        };
        add(&self.blocked, blocked.as_nanos() as u64);
        add(&self.cpu, cpu.as_nanos() as u64) / add(&self.jobs, 1)
    }
}

#[derive(Clone, Copy, Default)]
struct Stride {
    /// Jobs to pass over before the next timed one, and how many that was at first.
    left: u16,
    length: u16,
}

/// What a worker that retires leaves to a later one.
#[derive(Clone)]
pub(super) struct Tally {
    counts: Arc<Counts>,
    strides: [Cell<Stride>; NAMES],
}

/// A worker's side of the profile.
pub(crate) struct Meter {
    profile: Arc<Profile>,
    tally: Tally,
    stopwatch: RefCell<Option<Stopwatch>>,
}

/// The calling thread's clocks at the start of a timed job.
struct Stopwatch {
    name: NameId,
    sleeps: i64,
    cpu: Duration,
    wall: Duration,
}

fn sleeps() -> i64 {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.voluntary_context_switches() as _)
}

impl Meter {
    pub fn new(profile: Arc<Profile>) -> Self {
        let mut workers = lock(&profile.workers);
        let tally = workers.spare.pop().unwrap_or_else(|| {
            let counts = Arc::new(Counts([const { AtomicU64::new(0) }; NAMES]));
            workers.all.push(counts.clone());
            Tally { counts, strides: std::array::from_fn(|_| Cell::default()) }
        });
        drop(workers);
        Self { profile, tally, stopwatch: RefCell::default() }
    }

    pub fn retire(&self) {
        lock(&self.profile.workers).spare.push(self.tally.clone());
    }

    /// Counts a job that runs inside another, in whose time it is.
    #[inline]
    pub fn count(&self, name: NameId) {
        let counts = &self.tally.counts;
        counts.0[name.index()].store(counts.get(name) + 1, Relaxed);
    }

    /// Counts a job, and begins to time it if it is its turn.
    #[inline]
    pub fn start(&self, name: NameId) {
        self.count(name);
        let stride = &self.tally.strides[name.index()];
        match stride.get().left.checked_sub(1) {
            Some(left) => stride.set(Stride { left, ..stride.get() }),
            None => self.start_timing(name),
        }
    }

    #[inline]
    pub fn stop(&self) {
        if self.stopwatch.borrow().is_some() {
            self.stop_timing();
        }
    }

    #[cold]
    fn start_timing(&self, name: NameId) {
        let start =
            || Stopwatch { name, sleeps: sleeps(), cpu: clock::own_cpu_time(), wall: clock::now() };
        self.stopwatch.replace(self.profile.is_timing.load(Relaxed).then(start));
    }

    #[cold]
    fn stop_timing(&self) {
        let Some(start) = self.stopwatch.take() else { return };
        // The wall clock is read innermost, so it leaves out the cost of reading the others.
        let wall = clock::now() - start.wall;
        let cpu = clock::own_cpu_time().saturating_sub(start.cpu).min(wall);
        let blocked = if sleeps() == start.sleeps { Duration::ZERO } else { wall - cpu };

        let (name, stride) = (start.name, &self.tally.strides[start.name.index()]);
        let jobs = u64::from(stride.get().length) + 1;
        let mean = self.profile.totals[name.index()].add(jobs, cpu, blocked);
        let longest = (2 * BUDGET.as_nanos() as u64 / mean.max(1))
            .min(self.tally.counts.get(name) / WARM_UP)
            .min(u16::MAX.into());
        // Of any length up to that, so as not to fall in step with a pattern in the jobs.
        let noise = (start.wall.as_nanos() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let length = (noise % longest.max(1)) as u16;
        stride.set(Stride { left: length, length });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::atomic::AtomicBool;

    /// The time blocked of a job that was kept from its CPU, unless the kernel also put it to sleep,
    /// as it may for a page fault.
    fn blocked_when_preempted() -> Option<Duration> {
        let profile = Arc::new(Profile::new());
        profile.set_timing(true);
        let (meter, slept) = (Meter::new(profile.clone()), sleeps());
        meter.start(NameId(1));
        let (cpu, wall) = (clock::own_cpu_time(), clock::now());
        while clock::now() - wall < clock::own_cpu_time() - cpu + BUDGET {
            std::thread::yield_now();
        }
        meter.stop();
        (sleeps() == slept).then(|| profile.totals[1].read().1)
    }

    #[test]
    fn waiting_for_a_cpu_is_not_time_blocked() {
        let done = AtomicBool::new(false);
        let blocked = std::thread::scope(|scope| {
            for _ in 0..2 * std::thread::available_parallelism().unwrap().get() {
                scope.spawn(|| {
                    while !done.load(Relaxed) {
                        std::hint::spin_loop()
                    }
                });
            }
            let blocked = (0..100).find_map(|_| blocked_when_preempted());
            done.store(true, Relaxed);
            blocked
        });
        assert_eq!(blocked, Some(Duration::ZERO));
    }

    #[test]
    fn every_job_is_stood_for_however_often_workers_retire() {
        let (profile, name) = (Arc::new(Profile::new()), NameId(1));
        profile.set_timing(true);
        for _ in 0..100 {
            let meter = Meter::new(profile.clone());
            for _ in 0..100 {
                meter.start(name);
                meter.stop();
            }
            meter.retire();
        }
        let Stride { left, length } = Meter::new(profile.clone()).tally.strides[1].get();
        assert_eq!(profile.totals[1].jobs.load(Relaxed) + u64::from(length - left), 10_000);
    }
}
