//! Having no more jobs in flight than the process's descriptors and memory can hold.
//!
//! A job may take its part late in its life. So usage is judged from an *anchor*, which is the most jobs
//! and the least headroom of the last generation, and each job beyond those counts in full from its start.

use super::back_end::DEADLOCK;
use super::mean::fade;
use super::reason::Shortage;
use super::sample::{Limits, Resource, Sample, Usage};
use std::time::Duration;

/// A generation is over once as many jobs have ended as it began with, or after this long.
const GENERATION: Duration = Duration::from_millis(500);
/// Room is left for so many jobs, and for one more in this many.
const SPARE_JOBS: f64 = 2.0;
const MARGIN: f64 = 16.0;
/// A generation with this many more jobs than the last shows a job's cost. Fewer leave at least this
/// share of it, since they may have reused memory that the allocator had kept.
const TELLING: f64 = 16.0;
const KEPT: f64 = 0.75;
/// Fewer starts than this do not account for a rise in usage, which may be another thread's doing.
const FEWEST_STARTS: f64 = 4.0;
/// The time constant with which a cost is forgotten.
const MEMORY: Duration = Duration::from_secs(30);

/// What a job is taken to cost until the pool's first generation has shown otherwise.
fn presumed_cost(resource: Resource) -> f64 {
    match resource {
        Resource::Descriptors => 2.0,
        Resource::Memory => f64::from(16 << 20),
    }
}

/// The most jobs and the least headroom over some time.
#[derive(Clone, Copy, Debug)]
struct Peak {
    jobs: f64,
    free: f64,
}

/// The pool at one reading.
#[derive(Clone, Copy, Debug)]
struct Jobs {
    in_flight: f64,
    /// Those that are runnable, and so may be in the middle of taking their part.
    awake: f64,
    /// Those that have ended since the last reading.
    ended: f64,
}

#[derive(Clone, Copy, Debug)]
struct Generation {
    began: Duration,
    jobs_at_first: f64,
    ended: f64,
    peak: Peak,
    /// Whether the pool has been at its ceiling.
    was_held: bool,
}

/// What is known of one resource.
#[derive(Clone, Copy, Debug)]
struct Budget {
    anchor: Peak,
    /// The anchor when the pool was last at its ceiling.
    fullest: Option<Peak>,
    generation: Generation,
    /// What to allow for a job, and what the last that were added took if none has ended since.
    cost: f64,
    least: f64,
    ended_at: Duration,
    is_presumed: bool,
    /// What the last reading gave.
    ceiling: f64,
    was_idle: bool,
    shortage: Shortage,
}

impl Generation {
    fn new(began: Duration, peak: Peak) -> Self {
        Self { began, jobs_at_first: peak.jobs, ended: 0.0, peak, was_held: false }
    }
}

impl Budget {
    fn new(now: Duration, resource: Resource, usage: Usage) -> Self {
        let anchor = Peak { jobs: 0.0, free: free(usage) };
        Self {
            anchor,
            fullest: None,
            generation: Generation::new(now, anchor),
            cost: presumed_cost(resource),
            least: 0.0,
            ended_at: now,
            is_presumed: true,
            ceiling: f64::INFINITY,
            was_idle: true,
            shortage: Shortage { resource, usage, per_job: 0 },
        }
    }

    fn update(&mut self, now: Duration, jobs: Jobs, usage: Usage) {
        let here = Peak { jobs: jobs.in_flight, free: free(usage) };
        // An idle pool is not sampled, and what happened meanwhile was not its jobs' doing.
        let was_idle = std::mem::replace(&mut self.was_idle, jobs.in_flight == 0.0);
        if was_idle && now > self.generation.began + GENERATION {
            self.generation = Generation::new(now, Peak { jobs: 0.0, ..here });
            self.move_anchor();
        }
        let Generation { began, jobs_at_first, ended, peak, was_held } = &mut self.generation;
        *peak = Peak { jobs: peak.jobs.max(here.jobs), free: peak.free.min(here.free) };
        *ended += jobs.ended;
        *was_held |= here.jobs >= self.ceiling.floor();
        if *ended >= jobs_at_first.max(1.0) || now > *began + GENERATION {
            self.learn(now);
            self.move_anchor();
            self.generation = Generation::new(now, here);
        }

        let cost = self.cost.max(self.growth() / (self.starts() - jobs.awake).max(1.0));
        let fitting = |jobs: f64, free: f64| jobs + free / cost.max(f64::EPSILON);
        let mut most = fitting(self.anchor.jobs, self.anchor.free);
        // The anchor is out of date if usage is still rising.
        let from_here = fitting(jobs.in_flight - jobs.awake, here.free);
        if here.free < self.anchor.free - cost / 2.0 {
            most = most.min(from_here);
        } else if here.free < cost {
            // Fewer jobs may free nothing, so this must not go on until only the last are left.
            most = from_here.clamp(most / 2.0, most);
        }
        let most = most * (1.0 - 1.0 / MARGIN) - SPARE_JOBS;
        // Each generation goes only half way, in case its jobs take twice what the last ones did.
        self.ceiling = most.min(most.midpoint(self.anchor.jobs + 1.0));
        self.shortage = Shortage { usage, per_job: cost.round() as u64, ..self.shortage };
    }

    /// An allocator keeps the memory of jobs that have ended for the next ones. So for as long as the usage stays as it
    /// was when the pool was at its ceiling, there is room for as many jobs as it had then.
    fn move_anchor(&mut self) {
        let Generation { peak, was_held, .. } = self.generation;
        let kept = |fullest: Peak| {
            fullest.jobs - (peak.free - fullest.free).abs() / self.cost.max(f64::EPSILON)
        };
        self.anchor = Peak { jobs: self.fullest.map_or(0.0, kept).max(peak.jobs), ..peak };
        // Noise must not wear it down a little at a time.
        if was_held
            && self.fullest.is_none_or(|it| peak.jobs >= it.jobs || kept(it) < it.jobs - 0.5)
        {
            self.fullest = Some(self.anchor);
        }
    }

    /// How much more this generation has used than the last, and with how many more jobs.
    fn growth(&self) -> f64 {
        (self.anchor.free - self.generation.peak.free).max(0.0)
    }

    fn added(&self) -> f64 {
        (self.generation.peak.jobs - self.anchor.jobs).max(0.0)
    }

    fn starts(&self) -> f64 {
        self.added() + self.generation.ended
    }

    fn learn(&mut self, now: Duration) {
        let Generation { began, ended, was_held, .. } = self.generation;
        let (growth, added) = (self.growth(), self.added());
        let is_telling =
            added >= TELLING || (self.is_presumed && (added >= FEWEST_STARTS || was_held));
        let has_measured = (is_telling || was_held) && added >= 1.0;
        if ended > 0.0 {
            (self.ended_at, self.least) = (now, 0.0);
        }
        self.least = if has_measured { growth / added } else { self.least };
        let kept = match () {
            () if is_telling => 0.0,
            () if has_measured => KEPT * self.cost,
            // A cost that faded at the ceiling would let in one job after another, until one did not fit.
            () if was_held && now < self.ended_at + DEADLOCK => self.cost,
            () => fade(self.cost, now - began, MEMORY),
        };
        let spread = if self.starts() >= FEWEST_STARTS { growth / self.starts() } else { 0.0 };
        self.cost = kept.max(self.least).max(spread);
        self.is_presumed &= !is_telling;
    }
}

/// It is never none, so that jobs which take nothing always fit.
fn free(usage: Usage) -> f64 {
    usage.limit.saturating_sub(usage.used).max(1) as f64
}

#[derive(Clone, Debug, Default)]
pub(super) struct Resources {
    budgets: [Option<Budget>; 2],
    /// The jobs that have ended since each was read.
    ended: [u64; 2],
}

/// What the scarcest resource allows.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Room {
    pub ceiling: Option<usize>,
    /// If the ceiling keeps jobs waiting.
    pub shortage: Option<Shortage>,
    /// Whether it soon might.
    pub is_near: bool,
}

impl Resources {
    pub fn update(&mut self, now: Duration, sample: &Sample, limits: &Limits) -> Room {
        let in_flight = sample.kinds.iter().map(|kind| kind.in_flight).sum::<usize>();
        let awake = sample.census.awake().min(in_flight as f64);
        for (index, resource) in Resource::ALL.into_iter().enumerate() {
            self.ended[index] += sample.completed;
            let Some(usage) = sample.readings[index] else { continue };
            let ended = std::mem::take(&mut self.ended[index]) as f64;
            let budget = self.budgets[index].get_or_insert(Budget::new(now, resource, usage));
            budget.update(now, Jobs { in_flight: in_flight as f64, awake, ended }, usage);
        }
        let scarcest = self.budgets.iter().flatten().min_by(|a, b| a.ceiling.total_cmp(&b.ceiling));
        scarcest.map_or_else(Room::default, |budget| {
            let ceiling = (budget.ceiling as u32 as usize).max(limits.cpus.min(limits.target));
            let is_held = sample.backlog && in_flight + 1 + in_flight / 10 >= ceiling;
            Room {
                ceiling: Some(ceiling),
                shortage: is_held.then_some(budget.shortage),
                is_near: in_flight > limits.target && 4 * in_flight > ceiling,
            }
        })
    }
}
