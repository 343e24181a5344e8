//! The rule for the CPUs: have as many jobs in flight as are blocked on average, and enough more to
//! keep the CPUs busy.
//!
//! ```text
//! window = blocked + target + slack
//! ```

use super::mean::{Mean, fade};
use super::pacing::Pacing;
use super::reason::WindowReason;
use super::sample::{Firmness, Limits, Sample};
use std::time::Duration;

/// The slack, over the square root of the blocked jobs times the CPUs.
const STAFFING: f64 = 1.25;
/// Each such amount of idle time adds one to the slack, which fades with the time constant after it.
const IDLE_PER_JOB: Duration = Duration::from_millis(5);
const IDLE_MEMORY: Duration = Duration::from_millis(1500);
/// Idle time adds at most this much slack for each CPU, beyond one for each blocked job.
const MOST_IDLE_SLACK: f64 = 4.0;
/// While a queue stands, the mean of the blocked jobs follows them over this many generations.
const GENERATIONS: f64 = 4.0;
/// The time constant of the counts of blocks, CPU time and completions.
const LATELY: Duration = Duration::from_millis(100);
/// However long its jobs compute, an idle CPU gets another one this often.
const SLOWEST_PACE: Duration = Duration::from_millis(5);
/// Jobs block steadily once this many recent samples have each seen one block and one end.
const STEADY: f64 = 4.0;
/// A job of this age that is seen blocked no longer counts, since it says nothing of the next one.
const EXCUSED_AFTER: Duration = Duration::from_millis(750);

#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    size: usize,
    blocked: Mean,
    running: Mean,
    /// The slack that idle time has called for.
    idle_slack: f64,
    /// Fading counts: of jobs that were seen to block, of samples that showed them doing so steadily,
    /// of completions, and of the seconds that jobs spent on a CPU.
    blocks: f64,
    steady: f64,
    completed: f64,
    computed: f64,
    /// The CPUs in use at the last sample. The time since may have been an idle pool's, so it is that
    /// sample which stands for it.
    in_use: f64,
}

pub(super) struct Wanted {
    pub window: usize,
    pub reason: WindowReason,
    /// The mean of the blocked jobs.
    pub blocked: f64,
    pub excuse_after: Duration,
    /// Too few jobs run although some could start: at this moment, or on average.
    pub is_short: bool,
    pub is_starved: bool,
    /// Whether the next sample needs the CPUs' idle time.
    pub watch_idle: bool,
}

/// The runnable jobs beyond `cpus` that cover the randomness of `blocked` others. A call centre
/// staffs its phones by the same square root.
pub(super) fn staffing(blocked: f64, cpus: f64) -> f64 {
    STAFFING * (blocked * cpus).sqrt()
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
        self.count(elapsed, sample, share);
        let running = self.running.add(census.awake(), elapsed).round();
        let least = pacing.runnable(share, 0.0);
        let is_short = sample.backlog && census.running.round() < least.floor();
        let is_too_narrow = is_short && census.in_window() >= self.size;
        let blocked = self.follow_blocked(elapsed, sample, share, is_too_narrow);

        // A number promises that no more than so many run. So every blocked job is excused instead.
        if limits.firmness == Firmness::Below
            || (limits.firmness == Firmness::Covering && self.steady < STEADY)
        {
            self.size = limits.share;
            let is_starved = !sample.ran_dry && running < share;
            return Wanted {
                window: self.size,
                reason: WindowReason::Number,
                blocked,
                excuse_after: Duration::ZERO,
                is_short,
                is_starved,
                watch_idle: false,
            };
        }

        // Jobs that stay blocked need no slack: it is for those that are about to block. And one
        // block alone may be chance, such as a page fault.
        let slack = staffing(blocked, share).min((self.blocks - 1.0).ceil().max(0.0));
        // The woken thread may well queue for a busy CPU, so the one that was left needs another ready.
        let slack = slack + if sample.hands_over { share } else { 0.0 };
        // Samples miss blocks that are shorter than a sample, and threads that pile up on one CPU.
        let has_all_cpus = limits.share == limits.target && limits.quota.is_none();
        let watch_idle = has_all_cpus && self.blocks >= 2.0;
        let is_full = !sample.ran_dry && super::is_at_limit(census.in_window(), self.size);
        let is_missed = watch_idle && is_full && !is_too_narrow;
        let missed = if is_missed { sample.idle.div_duration_f64(IDLE_PER_JOB) } else { 0.0 };
        let most = blocked + MOST_IDLE_SLACK * share;
        self.idle_slack = (fade(self.idle_slack, elapsed, IDLE_MEMORY) + missed).min(most);

        let exact = blocked
            + pacing.runnable(share, slack + if watch_idle { self.idle_slack } else { 0.0 });
        // Each move parks or wakes a thread, so noise must not cause one.
        if (exact - self.size as f64).abs() > 0.75 {
            self.size = exact.round() as usize;
        }
        // Whoever has spent the quota, one job may start.
        self.size = self.size.max(limits.share.min(1));
        if is_too_narrow && sample.ran_dry {
            self.size = self.size.max((census.blocked + least).round() as usize);
        }
        let is_starved = !sample.ran_dry && running < pacing.runnable(share, slack / 2.0);
        Wanted {
            window: self.size,
            reason: match limits.quota {
                _ if limits.share < limits.target => WindowReason::OtherPools,
                Some(_) => WindowReason::Quota,
                None => WindowReason::Cpus,
            },
            blocked,
            excuse_after: EXCUSED_AFTER,
            is_short: is_too_narrow,
            is_starved,
            watch_idle,
        }
    }

    fn count(&mut self, elapsed: Duration, sample: &Sample, share: f64) {
        let (census, kept) = (&sample.census, fade(1.0, elapsed, LATELY));
        self.blocks = kept * self.blocks + (census.new_blocks + census.new_hints) as f64;
        let turns_over = census.new_blocks > 0 && sample.completed > 0;
        let is_empty = sample.ran_dry && sample.kinds.iter().all(|kind| kind.queued == 0);
        let has_stopped = is_empty || census.asleep() == 0.0;
        self.steady = if has_stopped { 0.0 } else { kept * self.steady + f64::from(turns_over) };
        self.completed = kept * self.completed + sample.completed as f64;
        let in_use = std::mem::replace(&mut self.in_use, census.awake().min(share));
        self.computed = kept * self.computed + in_use * elapsed.min(LATELY).as_secs_f64();
    }

    fn cpu_per_job(&self) -> Duration {
        Duration::from_secs_f64(self.computed / self.completed.max(1.0))
    }

    /// The mean of the blocked jobs feeds back on itself. A narrower window starts fewer jobs, so
    /// fewer are blocked, but the CPUs feel that only when those would have woken. A mean that moved
    /// faster would swing between idle CPUs and a crowd, so the jobs set its pace and not the clock.
    fn follow_blocked(
        &mut self,
        elapsed: Duration,
        sample: &Sample,
        share: f64,
        is_too_narrow: bool,
    ) -> f64 {
        let (before, now) = (self.blocked.0, sample.census.blocked);
        let mut mean = self.blocked.add(now, elapsed);
        let has_stopped = sample.ran_dry || (now == 0.0 && sample.completed > 0);
        if !has_stopped {
            let generations = sample.completed as f64 / before.max(1.0);
            let step = (now - before).abs() * generations / GENERATIONS;
            mean = mean.clamp(before - step, before + step);
        }
        if is_too_narrow {
            // Idle CPUs get as many jobs as they could have run meanwhile. More would wake in a bunch.
            let pace = self.cpu_per_job().clamp(Duration::from_nanos(1), SLOWEST_PACE);
            let could_have_run = share * elapsed.div_duration_f64(pace);
            mean = mean.max((before + could_have_run).max(share).min(now));
        }
        self.blocked.0 =
            if sample.ran_dry { mean } else { mean.min(sample.census.in_window() as f64) };
        self.blocked.0
    }
}
