//! A pool whose jobs do nothing but wait, in steps of a millisecond.

use super::{AUTO, MS};
use crate::policy::{
    Census, Cohort, Computing, Controller, Decision, KindSample, Lap, Limits, Sample, Usage,
};
use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

pub const ALL: Range<usize> = 0..12_000;
pub const LATE: Range<usize> = 6000..12_000;
pub const BACKLOG: usize = 1_000_000;

/// What a back end is asked, once a millisecond for each kind.
pub struct Call<'a> {
    pub ms: usize,
    pub kind: usize,
    pub in_flight: &'a [usize],
}

impl Call<'_> {
    pub fn callers(&self) -> f64 {
        self.in_flight.iter().sum::<usize>() as f64
    }

    /// The speed of each caller, if `slots` are served at a time.
    pub fn sharing(&self, slots: f64) -> f64 {
        (slots / self.callers()).min(1.0)
    }

    /// The same if the kind has those to itself.
    pub fn alone(&self, slots: f64) -> f64 {
        (slots / self.in_flight[self.kind] as f64).min(1.0)
    }

    /// The same at a server that does best with `best` callers, each of which then has half its speed.
    pub fn thrashing(&self, best: f64) -> f64 {
        1.0 / (1.0 + (self.callers() / best).powi(2))
    }
}

pub struct Load {
    pub kinds: usize,
    pub max_threads: usize,
    /// How many jobs of a kind come in a millisecond.
    pub arrivals: fn(usize, usize) -> usize,
    /// For how many more milliseconds the job of this number stays, whatever its back end does.
    pub stays: fn(usize) -> usize,
    /// Up to what age in milliseconds a job keeps waking.
    pub wakes_until: usize,
    /// What the process computes while so many jobs are in flight.
    pub computing: fn(usize) -> Computing,
    /// The time that each job's deadline allows. A job that has waited for half of it expires.
    pub allowed: Option<Duration>,
    /// The memory at some millisecond, while jobs of these ages are in flight.
    pub memory: Option<fn(usize, &[usize]) -> Usage>,
}

/// One kind with a backlog.
pub const ONE: Load = Load {
    kinds: 1,
    max_threads: AUTO.max_threads,
    arrivals: |ms, _| if ms == 0 { BACKLOG } else { 0 },
    stays: |_| 0,
    wakes_until: 0,
    computing: |_| Computing { cpus: Some(0.0), in_children: 0 },
    allowed: None,
    memory: None,
};

struct Job {
    number: usize,
    started: usize,
    /// The milliseconds that it still needs at full speed, and for which it then stays.
    left: f64,
    stays: usize,
}

#[derive(Default)]
struct Kind {
    /// When each batch of the queued jobs came, and how many of it are left.
    queue: VecDeque<(usize, usize)>,
    has_expired: bool,
    jobs: Vec<Job>,
    /// The number of each job of the cohort, when it started, and when it ended.
    cohort: Vec<(usize, usize, Option<usize>)>,
}

fn millis(count: usize) -> Duration {
    MS * count as u32
}

impl Kind {
    fn callers(&self) -> usize {
        self.jobs.iter().filter(|job| job.left > 0.0).count()
    }

    /// Returns how long each job took that ends.
    fn advance(&mut self, ms: usize, speed: f64) -> Vec<Duration> {
        for job in &mut self.jobs {
            job.stays = job.stays.saturating_sub(usize::from(job.left <= 0.0));
            job.left -= if job.left > 0.0 { speed } else { 0.0 };
        }
        let ended = self.jobs.extract_if(.., |job| job.left <= 0.0 && job.stays == 0);
        let end = |job: Job| {
            self.cohort.iter_mut().filter(|it| it.0 == job.number).for_each(|it| it.2 = Some(ms));
            millis(ms - job.started)
        };
        ended.map(end).collect()
    }

    fn start(&mut self, ms: usize, number: usize, stays: usize) {
        self.queue[0].1 -= 1;
        self.queue.retain(|&(_, jobs)| jobs > 0);
        // Multiples of the golden ratio spread evenly without repeating.
        let left = 5.0 + 10.0 * (number as f64 * 0.618_033_989).fract();
        self.jobs.push(Job { number, started: ms, left, stays });
        self.cohort.extend((self.cohort.len() < Cohort::JOBS).then_some((number, ms, None)));
    }

    fn sample(&self, ms: usize, took: &[Duration], load: &Load) -> KindSample {
        let lap = |&(_, started, ended): &(_, usize, Option<usize>)| Lap {
            time: millis(ended.unwrap_or(ms) - started),
            has_ended: ended.is_some(),
            allowed: load.allowed,
        };
        let is_late = |time: &&Duration| load.allowed.is_some_and(|allowed| **time > allowed);
        let ages = self.jobs.iter().map(|job| ms - job.started);
        KindSample {
            in_flight: self.jobs.len(),
            blocked: self.jobs.len() as f64,
            ages: ages.clone().map(millis).sum(),
            woken_age: millis(ages.filter(|&age| age <= load.wakes_until).max().unwrap_or(0)),
            queued: self.queue.iter().map(|&(_, jobs)| jobs).sum(),
            completed: took.len() as u64,
            cohort: Cohort::of(self.cohort.iter().map(lap)),
            has_expired: self.has_expired,
            failed: took.iter().filter(is_late).count() as u64,
            ..KindSample::default()
        }
    }
}

/// What each kind did in each millisecond, and for how many its oldest queued job had waited.
pub struct History(Vec<Vec<(KindSample, usize)>>);

impl Load {
    /// Runs for twelve seconds. A job takes 5 to 15 ms at a `speed` of 1.
    pub fn run(self, speed: impl Fn(&Call) -> f64) -> History {
        let (mut controller, mut decision) = (Controller::default(), Decision::initial(2));
        let (mut kinds, mut started) =
            (Vec::from_iter((0..self.kinds).map(|_| Kind::default())), 0);
        let limits = Limits { max_threads: self.max_threads, ..AUTO };
        let step = |ms: usize| {
            let in_flight = &Vec::from_iter(kinds.iter().map(Kind::callers));
            let advance = |(kind, it): (usize, &mut Kind)| {
                it.queue
                    .extend(Some((ms, (self.arrivals)(ms, kind))).filter(|&(_, jobs)| jobs > 0));
                let is_old = |&mut (came, _): &mut (usize, usize)| {
                    self.allowed.is_some_and(|it| millis(ms - came) > it / 2)
                };
                it.has_expired =
                    it.queue.front_mut().is_some_and(is_old) && it.queue.pop_front().is_some();
                it.advance(ms, speed(&Call { ms, kind, in_flight }))
            };
            let took = Vec::from_iter(kinds.iter_mut().enumerate().map(advance));

            let is_ready = |kinds: &[Kind], kind: usize| {
                let limit = decision.limits.get(kind + 1).copied().flatten();
                !kinds[kind].queue.is_empty() && limit.is_none_or(|it| kinds[kind].jobs.len() < it)
            };
            let jobs = || kinds.iter().flat_map(|kind| &kind.jobs);
            let excused =
                jobs().filter(|it| millis(ms - it.started) > decision.excuse_after).count();
            let most = decision.ceiling.unwrap_or(usize::MAX).min(self.max_threads);
            let (before, mut all) = (started, jobs().count());
            while all < (decision.window + excused).min(most) {
                let mut turns = (0..self.kinds).map(|turn| (started + turn) % self.kinds);
                let Some(kind) = turns.find(|&kind| is_ready(&kinds, kind)) else { break };
                kinds[kind].start(ms, started, (self.stays)(started));
                (all, started) = (all + 1, started + 1);
            }

            let mut samples = vec![KindSample::default()];
            samples
                .extend(kinds.iter().zip(&took).map(|(kind, took)| kind.sample(ms, took, &self)));
            let backlog = (0..self.kinds).any(|kind| is_ready(&kinds, kind));
            let (blocked, new_blocks) = ((all - excused) as f64, started - before);
            let jobs = kinds.iter().flat_map(|kind| &kind.jobs).filter(|_| self.memory.is_some());
            let ages = Vec::from_iter(jobs.map(|job| ms - job.started));
            let sample = Sample {
                census: Census { blocked, excused, new_blocks, ..Census::default() },
                completed: samples.iter().map(|kind| kind.completed).sum(),
                backlog,
                queued: if backlog { samples.iter().map(|kind| kind.queued).sum() } else { 0 },
                ran_dry: !backlog,
                readings: [None, self.memory.map(|memory| memory(ms, &ages))],
                computing: Some((self.computing)(all))
                    .filter(|_| decision.watch_computing)
                    .unwrap_or_default(),
                kinds: &samples,
                ..Sample::default()
            };
            decision = controller.decide(millis(ms), &sample, &limits);
            let over = kinds.iter_mut().zip(&decision.next_cohorts[1..]).filter(|(_, it)| **it);
            over.for_each(|(kind, _)| kind.cohort.clear());
            let waits =
                kinds.iter().map(|kind| kind.queue.front().map_or(0, |(came, _)| ms - came));
            samples.split_off(1).into_iter().zip(waits).collect()
        };
        History(ALL.map(step).collect())
    }
}

impl History {
    pub fn of(&self, kind: usize) -> Self {
        Self(self.0.iter().map(|kinds| vec![kinds[kind]]).collect())
    }

    fn in_flight(&self, millis: Range<usize>) -> Vec<usize> {
        let total = |kinds: &Vec<(KindSample, _)>| kinds.iter().map(|it| it.0.in_flight).sum();
        let mut totals = Vec::from_iter(self.0[millis].iter().map(total));
        totals.sort_unstable();
        totals
    }

    pub fn most(&self, millis: Range<usize>) -> usize {
        self.in_flight(millis).pop().unwrap()
    }

    pub fn median(&self, millis: Range<usize>) -> usize {
        self.in_flight(millis.clone())[millis.len() / 2]
    }

    /// How many jobs were served at full speed, on average.
    pub fn served(&self, millis: Range<usize>) -> f64 {
        let completed = self.0[millis.clone()].iter().flatten().map(|it| it.0.completed);
        10.5 * completed.sum::<u64>() as f64 / millis.len() as f64
    }

    /// The most milliseconds for which a job was queued.
    pub fn longest_wait(&self, millis: Range<usize>) -> usize {
        self.0[millis].iter().flatten().map(|it| it.1).max().unwrap()
    }
}
