//! A model of a pool whose jobs need no CPU. All times are in seconds.

use super::family::{Demand, Mix};
use super::load::{Job, Load};
use super::server::{Answer, Server};
use crate::cohort::Stopwatches;
use pwqr_agent::policy::{Census, Controller, Decision, KindSample, Limits, Sample};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

/// The default `max-threads`.
pub const MAX_THREADS: usize = 512;
const CPUS: usize = 2;
const SAMPLE_INTERVAL: f64 = 0.001;
/// A run is given up after this many times the load's length.
const PATIENCE: f64 = 8.0;
/// A refusal takes this share of the time of a call.
const REFUSAL: f64 = 0.2;

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Sizing {
    Policy,
    Fixed(usize),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// For a batch or a backlog, when it ended. Otherwise the mean time from a job's arrival to its end.
    pub time: f64,
    /// The back end's most callers, and its mean callers while it had any.
    pub peak: usize,
    pub callers: f64,
    /// The share of the jobs that were refused.
    pub refused: f64,
}

/// What a job that is in flight waits for.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Wait {
    Call,
    Elsewhere,
}

#[derive(Clone, Default)]
struct Kind {
    queue: VecDeque<usize>,
    limit: Option<usize>,
    in_flight: usize,
    /// The sum of the times at which those began.
    began: f64,
    /// Since the last sample.
    completed: u64,
    cohort: Stopwatches,
}

pub struct Pool<'a> {
    load: &'a Load,
    sizing: Sizing,
    now: f64,
    jobs: Vec<Job>,
    /// When each job began and ended.
    began: Vec<f64>,
    ended: Vec<Option<f64>>,
    /// How many have arrived, ended and been refused.
    arrivals: usize,
    ends: usize,
    refusals: usize,
    kinds: Vec<Kind>,
    turn: usize,
    server: Server,
    waits: BinaryHeap<Reverse<(Duration, usize, Wait)>>,
    controller: Controller,
    /// The back end's callers, at each sample that found any.
    callers: Vec<usize>,
}

impl<'a> Pool<'a> {
    pub fn new(load: &'a Load, sizing: Sizing) -> Self {
        let jobs = load.jobs();
        Self {
            load,
            sizing,
            now: 0.0,
            began: vec![0.0; jobs.len()],
            ended: vec![None; jobs.len()],
            jobs,
            arrivals: 0,
            ends: 0,
            refusals: 0,
            kinds: vec![Kind::default(); load.family.kinds],
            turn: 0,
            server: Server::new(load),
            waits: BinaryHeap::new(),
            controller: Controller::default(),
            callers: Vec::new(),
        }
    }

    /// `watch` is shown each sample and decision, with its time.
    pub fn run(mut self, mut watch: impl FnMut(f64, &Sample, &Decision)) -> Outcome {
        let mut sample_due = if self.sizing == Sizing::Policy { 0.0005 } else { f64::MAX };
        while self.ends < self.jobs.len() && self.now < PATIENCE * self.load.length() {
            let arrival = self.next_arrival().unwrap_or(f64::MAX);
            let end = self.waits.peek().map_or(f64::MAX, |Reverse((at, ..))| at.as_secs_f64());
            self.now = arrival.min(end).min(sample_due).max(self.now);
            let mut may_barge = false;
            if arrival <= self.now {
                self.arrive();
            } else if end <= self.now {
                may_barge = self.end_wait();
            } else {
                sample_due += SAMPLE_INTERVAL;
                self.steer(&mut watch);
            }
            if !may_barge {
                self.serve_waiting();
            }
            self.start_jobs();
            self.serve_waiting();
        }
        self.outcome()
    }

    fn next_arrival(&self) -> Option<f64> {
        let has_client = self.arrivals - self.ends < self.load.clients;
        self.jobs.get(self.arrivals).filter(|_| has_client).map(|job| job.due)
    }

    fn arrive(&mut self) {
        while self.next_arrival().is_some_and(|due| due <= self.now) {
            self.kinds[self.jobs[self.arrivals].kind].queue.push_back(self.arrivals);
            self.arrivals += 1;
        }
    }

    fn wait(&mut self, job: usize, wait: Wait, time: f64) {
        self.waits.push(Reverse((Duration::from_secs_f64(self.now + time), job, wait)));
    }

    /// Returns whether a newcomer may take the slot that has come free.
    fn end_wait(&mut self) -> bool {
        let Reverse((_, job, wait)) = self.waits.pop().expect("one is due");
        let Job { kind, elsewhere, .. } = self.jobs[job];
        if wait == Wait::Call && elsewhere > 0.0 {
            self.wait(job, Wait::Elsewhere, elsewhere);
        } else {
            let kind = &mut self.kinds[kind];
            kind.in_flight -= 1;
            kind.began -= self.began[job];
            kind.completed += 1;
            kind.cohort.stop(job as u64, Duration::from_secs_f64(self.now));
            (self.ended[job], self.ends) = (Some(self.now), self.ends + 1);
        }
        wait == Wait::Call && self.server.release()
    }

    fn serve_waiting(&mut self) {
        while let Some(job) = self.server.serve_next() {
            self.wait(job, Wait::Call, self.jobs[job].call);
        }
    }

    fn in_flight(&self) -> usize {
        self.kinds.iter().map(|kind| kind.in_flight).sum()
    }

    /// The kinds take turns.
    fn next_job(&mut self) -> Option<usize> {
        let (most, unlimited) = match self.sizing {
            // Until a job is seen to block, one runs for each CPU.
            Sizing::Policy => (MAX_THREADS, CPUS),
            Sizing::Fixed(threads) => (threads, threads),
        };
        let is_ready = |kind: &Kind| {
            !kind.queue.is_empty() && kind.in_flight < kind.limit.unwrap_or(unlimited)
        };
        let mut turns = (self.turn..).map(|turn| turn % self.kinds.len()).take(self.kinds.len());
        let kind = turns.find(|&kind| is_ready(&self.kinds[kind]) && self.in_flight() < most)?;
        self.turn = kind + 1;
        self.kinds[kind].queue.pop_front()
    }

    fn start_jobs(&mut self) {
        while let Some(job) = self.next_job() {
            let Job { kind, call, elsewhere, .. } = self.jobs[job];
            self.began[job] = self.now;
            let kind = &mut self.kinds[kind];
            kind.in_flight += 1;
            kind.cohort.start(job as u64, Duration::from_secs_f64(self.now));
            kind.began += self.now;
            match (call > 0.0).then(|| self.server.call(job)) {
                None => self.wait(job, Wait::Elsewhere, elsewhere),
                Some(Answer::Served(slowdown)) => self.wait(job, Wait::Call, call * slowdown),
                Some(Answer::Queued) => {}
                Some(Answer::Refused) => {
                    self.refusals += 1;
                    self.wait(job, Wait::Elsewhere, REFUSAL * self.load.call);
                }
            }
        }
    }

    fn steer(&mut self, watch: &mut impl FnMut(f64, &Sample, &Decision)) {
        let (now, in_flight) = (self.now, self.in_flight());
        let has_others = self.load.family.mix.has_two_back_ends();
        let callers = if has_others { self.kinds[0].in_flight } else { in_flight };
        self.callers.extend((callers > 0).then_some(callers));

        let describe = |kind: &mut Kind| KindSample {
            in_flight: kind.in_flight,
            blocked: kind.in_flight as f64,
            ages: Duration::from_secs_f64((kind.in_flight as f64 * now - kind.began).max(0.0)),
            queued: kind.queue.len(),
            completed: std::mem::take(&mut kind.completed),
            cohort: kind.cohort.read(Duration::from_secs_f64(now)),
            ..KindSample::default()
        };
        // As in a real pool, the first entry is for kinds that found no room in the table.
        let mut kinds = vec![KindSample::default()];
        kinds.extend(self.kinds.iter_mut().map(describe));
        let sample = Sample {
            census: Census { blocked: in_flight as f64, ..Census::default() },
            completed: kinds.iter().map(|kind| kind.completed).sum(),
            ran_dry: true,
            kinds: &kinds,
            ..Sample::default()
        };
        let limits = Limits {
            target: CPUS,
            cpus: CPUS,
            share: CPUS,
            max_threads: MAX_THREADS,
            ..Limits::default()
        };
        let decision = self.controller.decide(Duration::from_secs_f64(now), &sample, &limits);
        watch(now, &sample, &decision);
        for (kind, id) in self.kinds.iter_mut().zip(1..) {
            kind.limit = decision.limits[id];
            kind.cohort.renew_if(decision.next_cohorts[id]);
        }
    }

    fn outcome(&self) -> Outcome {
        let family = self.load.family;
        let is_timed = |job: &Job| family.mix != Mix::Bystander || job.kind == 1;
        let timed = self.jobs.iter().zip(&self.ended).filter(|(job, _)| is_timed(job));
        let times = Vec::from_iter(timed.map(|(job, ended)| ended.unwrap_or(self.now) - job.due));
        let is_one_piece = family.mix != Mix::Bystander
            && matches!(
                family.demand,
                Demand::Batch | Demand::Backlog | Demand::Staggered | Demand::Clients
            );
        Outcome {
            time: if is_one_piece {
                self.now
            } else {
                times.iter().sum::<f64>() / times.len() as f64
            },
            peak: self.callers.iter().copied().max().unwrap_or(0),
            callers: self.callers.iter().sum::<usize>() as f64 / self.callers.len() as f64,
            refused: self.refusals as f64 / self.jobs.len() as f64,
        }
    }
}
