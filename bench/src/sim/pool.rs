//! A model of a pool's workers: the job loop, the searchers, and the regulator's lock.

use super::device::Device;
use super::machine::{Machine, Tid};
use super::{Action, Jobs};
use crate::cohort::Stopwatches;
use std::collections::VecDeque;
use std::time::Duration;

/// The CPU time of a sleep and its wake-up, and how late the kernel's timers are.
pub const SWITCH_COST: Duration = Duration::from_micros(11);
const TIMER_SLACK: Duration = Duration::from_micros(50);
/// How long the lock is held to put one worker to sleep or to wake it.
const LOCK_HOLD: Duration = Duration::from_micros(1);

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Timer {
    Wake(Tid),
    Arrival,
    Sample,
    Period,
}

#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub enum State {
    #[default]
    Waiting,
    Running,
    Overtaken,
}

/// What samples have shown of a worker's job.
#[derive(Clone, Copy, Default)]
pub struct Sighting {
    pub asleep: bool,
    pub has_blocked: bool,
    pub cpu_time: Option<Duration>,
    pub is_long: bool,
}

#[derive(Default)]
pub struct Worker {
    pub state: State,
    pub seen: Sighting,
    /// The kind of its job, while it has one.
    pub kind: Option<usize>,
    pub began: Duration,
    number: u64,
    /// When its job's latency began, and what is left of the job.
    job: Option<(Option<Duration>, std::vec::IntoIter<Action>)>,
}

#[derive(Clone, Default)]
pub struct Kind {
    /// When each queued job was due, or `None` for a queue that never runs dry.
    pub arrived: Option<VecDeque<Duration>>,
    pub limit: Option<usize>,
    pub in_flight: usize,
    /// Since the last sample.
    pub completed: u64,
    pub cohort: Stopwatches,
}

impl Kind {
    pub fn queued(&self) -> usize {
        self.arrived.as_ref().map_or(1 << 30, VecDeque::len)
    }

    fn startable(&self) -> usize {
        self.queued().min(self.limit.map_or(usize::MAX, |it| it.saturating_sub(self.in_flight)))
    }
}

#[derive(Default)]
pub struct Pool {
    /// By `Tid`. The agent's entry is never used.
    pub workers: Vec<Worker>,
    pub window: usize,
    pub in_window: usize,
    pub overtaken: usize,
    pub eager: bool,
    pub ran_dry: bool,
    pub kinds: Vec<Kind>,
    pub device: Device,
    pub max_threads: usize,
    pub completed: u64,
    pub computed: Duration,
    pub millis: Vec<f64>,
    pub locks: u64,
    pub lock_held: Duration,
    idle: Vec<Tid>,
    searchers: usize,
    started: u64,
    next_kind: usize,
    pub most_in_flight: usize,
    lock_free_at: Duration,
}

impl Pool {
    /// The jobs that are queued and not held by a limit.
    pub fn queued(&self) -> usize {
        self.kinds.iter().map(Kind::startable).sum()
    }

    pub fn threads(&self) -> usize {
        self.workers.len() - 1
    }

    /// Takes the lock for `hold`, and returns the time until it is released again.
    pub fn lock(&mut self, now: Duration, hold: Duration) -> Duration {
        self.lock_free_at = self.lock_free_at.max(now) + hold;
        (self.locks, self.lock_held) = (self.locks + 1, self.lock_held + hold);
        self.lock_free_at - now
    }

    pub fn overtake(&mut self, tid: Tid) {
        self.workers[tid.0].state = State::Overtaken;
        (self.in_window, self.overtaken) = (self.in_window - 1, self.overtaken + 1);
    }

    pub fn add_worker(&mut self, machine: &mut Machine<Timer>) {
        self.workers.push(Worker::default());
        self.idle.push(machine.spawn());
    }

    fn has_room(&self) -> bool {
        self.in_window < self.window
    }

    fn wants_searcher(&self) -> bool {
        self.searchers < self.queued() && (self.eager || self.searchers == 0) && self.has_room()
    }

    pub fn wants_thread(&self) -> bool {
        self.wants_searcher() && self.idle.is_empty() && self.threads() < self.max_threads
    }

    pub fn is_held_back(&self) -> bool {
        (self.queued() > 0 && !self.has_room())
            || self.kinds.iter().any(|it| it.queued() > 0 && it.startable() == 0)
    }

    pub fn settle(&mut self, machine: &mut Machine<Timer>) {
        while self.wants_searcher()
            && let Some(tid) = self.idle.pop()
        {
            self.workers[tid.0].state = State::Running;
            self.searchers += 1;
            self.in_window += 1;
            // The waker takes the lock, and so does the woken.
            self.lock(machine.now, LOCK_HOLD);
            let wait = self.lock(machine.now, LOCK_HOLD);
            machine.wake(tid, SWITCH_COST + wait, false);
        }
    }

    /// A worker that is on a CPU takes its next step.
    pub fn step(&mut self, tid: Tid, machine: &mut Machine<Timer>, jobs: &impl Jobs) {
        let now = machine.now;
        match self.workers[tid.0].job.as_mut().and_then(|(_, steps)| steps.next()) {
            Some(Action::Compute(time)) => {
                self.computed += time;
                machine.compute(tid, time);
            }
            Some(Action::Sleep(time)) => {
                machine.at(now + time + TIMER_SLACK, Timer::Wake(tid));
                machine.sleep(tid);
            }
            Some(Action::Ask(time)) => {
                machine.at(self.device.serve(now, time + TIMER_SLACK), Timer::Wake(tid));
                machine.sleep(tid);
            }
            None => self.between_jobs(tid, machine, jobs),
        }
    }

    fn between_jobs(&mut self, tid: Tid, machine: &mut Machine<Timer>, jobs: &impl Jobs) {
        let (now, worker) = (machine.now, &mut self.workers[tid.0]);
        let searched = worker.job.is_none();
        if let Some((began, _)) = worker.job.take() {
            self.completed += 1;
            self.millis.extend(began.map(|began| (now - began).as_secs_f64() * 1e3));
        }
        if let Some(kind) = worker.kind.take().map(|kind| &mut self.kinds[kind]) {
            (kind.in_flight, kind.completed) = (kind.in_flight - 1, kind.completed + 1);
            kind.cohort.stop(worker.number, now);
        }
        worker.seen = Sighting::default();
        let was_overtaken = std::mem::take(&mut worker.state) == State::Overtaken;
        *if was_overtaken { &mut self.overtaken } else { &mut self.in_window } -= 1;
        self.searchers -= usize::from(searched);
        self.ran_dry |= self.queued() == 0;

        let goes_on = self.queued() > 0 && (searched || self.has_room());
        if was_overtaken || !goes_on {
            self.lock(now, LOCK_HOLD);
        }
        if !goes_on {
            self.idle.push(tid);
            return machine.sleep(tid);
        }
        self.started += 1;
        let mut turns = (0..self.kinds.len()).map(|n| (n + self.next_kind) % self.kinds.len());
        let kind = turns.find(|&kind| self.kinds[kind].startable() > 0).unwrap();
        (self.next_kind, self.workers[tid.0].kind) = (kind + 1, Some(kind));
        self.kinds[kind].in_flight += 1;
        self.kinds[kind].cohort.start(self.started, now);
        (self.workers[tid.0].began, self.workers[tid.0].number) = (now, self.started);
        let steps = jobs.actions(self.started);
        // As in the benchmark, only requests that sleep are timed under arrivals.
        let sleeps = steps.iter().any(|step| !matches!(step, Action::Compute(_)));
        let began = self.kinds[kind]
            .arrived
            .as_mut()
            .map_or(Some(now), |due| due.pop_front().filter(|_| sleeps));
        let worker = &mut self.workers[tid.0];
        (worker.state, worker.job) = (State::Running, Some((began, steps.into_iter())));
        self.in_window += 1;
        self.most_in_flight =
            self.most_in_flight.max(self.in_window + self.overtaken - self.searchers);
        self.step(tid, machine, jobs);
    }
}
