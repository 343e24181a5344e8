//! The window: as many jobs as are blocked on average, and enough more to keep the CPUs busy.

use super::blocked::Blocked;
use super::bunch::Bunch;
use super::cost::Cost;
use super::pacing::Pacing;
use super::pause::Pause;
use super::sample::{Lately, Limits, Mean, Meanwhile, Sample, Target, fade};
use super::tuning::{HEADROOM, IDLE_PER_THREAD, LONG_JOB, MEMORY, SEVERAL, SLACK, STUCK};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    size: usize,
    running: Mean,
    meanwhile: Meanwhile,
    cost: Cost,
    blocked: Blocked,
    bunch: Bunch,
    pause: Pause,
    blocks: Lately,
    /// Samples that saw both a new block and a completion, since the queue or the blocking stopped.
    turnover: Lately,
    /// For how much longer blocks count as recurring.
    blocking: Duration,
    /// Slack that idle CPUs have called for.
    extra: f64,
}

pub(super) struct Wanted {
    pub window: usize,
    pub excuse_after: Duration,
    /// The window keeps queued work from a CPU now.
    pub idling: bool,
    /// The queue stands, and on average too few jobs run.
    pub starved: bool,
    /// No sample would show it if a CPU idled for want of a wider window.
    pub watch_idle: bool,
}

/// The runnable jobs beyond `cpus` that cover the randomness of `blocked` others.
pub(super) fn staffing(blocked: f64, cpus: f64) -> f64 {
    SLACK * (blocked * cpus).sqrt()
}

impl Window {
    pub fn update(
        &mut self,
        elapsed: Duration,
        sample: &Sample,
        limits: &Limits,
        pacing: &Pacing,
    ) -> Wanted {
        let (census, share) = (&sample.census, limits.share as f64);
        let running = self.running.add(census.awake(), elapsed).round();
        let new_blocks = census.new_blocks + census.new_hints;
        let blocks = self.blocks.add(new_blocks as f64, elapsed);
        let recurs = new_blocks > 0 && blocks.round() > 1.0 && sample.completed > 0;
        self.blocking = if recurs { 2 * MEMORY } else { self.blocking.saturating_sub(elapsed) };
        if sample.ran_dry || census.asleep() == 0.0 {
            self.turnover = Lately::default();
        }
        let turns_over = census.new_blocks > 0 && sample.completed > 0;
        let steady = self.turnover.add(turns_over.into(), elapsed) >= SEVERAL;

        let flows = !self.blocking.is_zero();
        let least = pacing.runnable(share, 0.0);
        let short = sample.backlog && census.running.round() < least.floor();
        let holds_back = short && census.in_window() >= self.size;
        let now = Meanwhile { blocked: census.blocked, on_cpu: census.awake().min(share) };
        self.cost.update(elapsed, sample, std::mem::replace(&mut self.meanwhile, now));
        let bunched = self.bunch.update(elapsed, sample, &self.cost, share);
        let paused = self.pause.update(elapsed, sample, short);
        let idling = holds_back && !bunched && !paused;
        let could_have_run = share * elapsed.div_duration_f64(self.cost.cpu_time());
        let blocked = self.blocked.update(elapsed, sample, could_have_run, flows, idling);
        if limits.kind == Target::Below || (limits.kind == Target::Covering && !steady) {
            self.size = limits.share;
            let (starved, excuse_after) = (!sample.ran_dry && running < share, Duration::ZERO);
            return Wanted {
                window: self.size,
                excuse_after,
                idling: short,
                starved,
                watch_idle: false,
            };
        }

        // Jobs that stay blocked need no slack: it is for those that are about to block.
        let slack = staffing(blocked, share).min(blocks.floor());
        // Samples miss blocks that are shorter than a sample, and threads that pile up on one CPU.
        let has_all_cpus = limits.share == limits.target && limits.quota.is_none();
        let elastic = has_all_cpus && flows;
        let watch_idle = elastic && !holds_back && !sample.ran_dry;
        // Each runnable thread more delays the others by a job's CPU time.
        let dearness = self.cost.cpu_time().div_duration_f64(LONG_JOB).max(1.0);
        let idle = if watch_idle { sample.idle.div_duration_f64(IDLE_PER_THREAD) } else { 0.0 };
        // Idle time that turns out to be a pause's is no reason for slack.
        let faded = if paused { 0.0 } else { fade(self.extra, elapsed, 2 * STUCK) };
        // A device that is the bottleneck leaves CPUs idle however many jobs there are.
        self.extra = (faded + idle / dearness).min(blocked + SEVERAL * share);
        // Short jobs need many more of them to keep a CPU fed, and each adds little to the wait.
        let job_time = sample.job_time(elapsed, limits);
        let fed = job_time.map_or(0.0, |time| share * (LONG_JOB.div_duration_f64(time) - 2.0));
        let fed = fed.min(blocked / 2.0 + HEADROOM as f64 * share);
        let wide = if elastic { (slack + self.extra).max(fed) } else { slack };

        let exact = blocked + pacing.runnable(share, wide);
        // Each move parks or wakes a thread, so noise must not cause one.
        if (exact - self.size as f64).abs() > 0.75 {
            self.size = exact.round() as usize;
        }
        if paused {
            self.size = self.size.min(census.in_window().max(least.ceil() as usize));
        }
        if idling && (!flows || sample.ran_dry) {
            self.size = self.size.max((census.blocked + least).round() as usize);
        }
        let starved = !sample.ran_dry && running < pacing.runnable(share, slack / 2.0);
        Wanted { window: self.size, excuse_after: STUCK, idling, starved, watch_idle }
    }
}
