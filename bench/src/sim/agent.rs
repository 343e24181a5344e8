//! A model of the agent's sampler, which feeds the real controller.

use super::machine::{Machine, Tid};
use super::pool::{Kind, Pool, State, Timer};
use pwqr_agent::policy::{
    Cadence, Census, Controller, KindSample, LONG_JOB, Limits, Sample, reads_per_sample,
};
use std::mem::{replace, take};
use std::time::Duration;

/// The CPU time of a sample with cold caches, of each thread that it reads, and of each that it
/// looks at under the lock.
const SAMPLE_COST: Duration = Duration::from_micros(50);
const READ_COST: Duration = Duration::from_micros(12);
const SCAN_COST: Duration = Duration::from_nanos(50);
const INTERVAL: Duration = Duration::from_micros(250);
/// The agent's clock counts from boot, so a new pool starts with its credit for samples saved up.
const UPTIME: Duration = Duration::from_secs(60);

/// Workers note when a job began by the kernel's last timer tick.
fn coarse(time: Duration) -> Duration {
    Duration::from_millis(time.as_millis() as u64 / 4 * 4)
}

#[derive(Default)]
pub struct Agent {
    controller: Controller,
    cadence: Cadence,
    cursor: usize,
    completed: u64,
    /// The idle time so far, while it is being watched.
    idle: Option<Duration>,
}

impl Agent {
    /// Samples and steers. Returns the CPU time that this takes, and the pause until the next.
    pub fn tick(
        &mut self,
        pool: &mut Pool,
        machine: &Machine<Timer>,
        cpus: usize,
    ) -> (Duration, Duration) {
        let (mut census, mut long, mut reads) = (Census::default(), Vec::new(), 0);
        let workers = (0..pool.workers.len()).map(|n| Tid((n + self.cursor) % pool.workers.len()));
        let (sleeping, active): (Vec<_>, Vec<_>) = workers
            .filter(|tid| pool.workers[tid.0].state == State::Running)
            .partition(|tid| pool.workers[tid.0].seen.asleep);
        self.cursor += reads_per_sample(cpus);
        let describe = |kind: &mut Kind| KindSample {
            in_flight: kind.in_flight,
            queued: kind.queued(),
            completed: take(&mut kind.completed),
            cohort: kind.cohort.read(machine.now),
            ..KindSample::default()
        };
        let mut kinds = Vec::from_iter(pool.kinds.iter_mut().map(describe));
        for stratum in [active, sleeping] {
            let picked = &stratum[..stratum.len().min(reads_per_sample(cpus))];
            for &tid in picked {
                let seen = &mut pool.workers[tid.0].seen;
                seen.asleep = !machine.is_runnable(tid);
                if seen.asleep {
                    census.blocked += stratum.len() as f64 / picked.len() as f64;
                    census.new_blocks += usize::from(!replace(&mut seen.has_blocked, true));
                } else if machine.cpu_time(tid)
                    - *seen.cpu_time.get_or_insert(machine.cpu_time(tid))
                    >= LONG_JOB
                {
                    let is_new = !replace(&mut seen.is_long, true);
                    if let Some(kind) = pool.workers[tid.0].kind {
                        kinds[kind].new_long += usize::from(is_new);
                    }
                    long.push(tid);
                }
            }
            let asleep = |tid: &Tid| f64::from(pool.workers[tid.0].seen.asleep);
            let share = picked.iter().map(asleep).sum::<f64>() / picked.len() as f64;
            for (rank, tid) in stratum.iter().enumerate() {
                if let Some(kind) = pool.workers[tid.0].kind {
                    let asleep = if rank < picked.len() { asleep(tid) } else { share };
                    let age = coarse(machine.now) - coarse(pool.workers[tid.0].began);
                    kinds[kind].blocked += asleep;
                    kinds[kind].ages += age.mul_f64(asleep);
                }
            }
            reads += picked.len();
        }
        census.running = (pool.in_window as f64 - census.blocked).max(0.0);
        (census.overtaken, census.long) = (pool.overtaken, long.len());

        // The kernel shows whole hundredths of a second.
        let idle = Duration::from_millis(machine.idle_time().as_millis() as u64 / 10 * 10);
        let sample = Sample {
            census,
            completed: pool.completed - replace(&mut self.completed, pool.completed),
            backlog: pool.queued() > 0,
            queued: pool.queued(),
            hands_over: false,
            ran_dry: take(&mut pool.ran_dry) || pool.queued() == 0,
            idle: self.idle.map_or(Duration::ZERO, |before| idle.saturating_sub(before)),
            kinds: &kinds,
            ..Sample::default()
        };
        let limits = Limits {
            target: cpus,
            cpus,
            max_threads: pool.max_threads,
            share: cpus,
            overtaking: true,
            ..Limits::default()
        };
        let decision = self.controller.decide(machine.now, &sample, &limits);
        self.idle = decision.watch_idle.then_some(idle);
        (pool.window, pool.eager) = (decision.window, decision.eager);
        for (id, kind) in pool.kinds.iter_mut().enumerate() {
            kind.limit = decision.limits[id];
            kind.cohort.renew_if(decision.next_cohorts[id]);
        }
        long.into_iter().take(decision.overtake).for_each(|tid| pool.overtake(tid));

        let cost = SAMPLE_COST
            + READ_COST * reads as u32
            + pool.lock(machine.now, SCAN_COST * pool.in_window as u32);
        (cost, self.cadence.next(UPTIME + machine.now, INTERVAL, decision.urgency, cost))
    }
}
