//! A deterministic model of a machine and a pool, steered by the real policy and admission rule.
//!
//! Time moves in steps. Each CPU runs its own queue round-robin. A thread wakes where it last ran,
//! or on an idle CPU nearby, and a CPU whose sentinel finds no taker pulls a thread from a crowded
//! one. As in the real pool, the ledger learns of a block or a wake only when somebody looks.

use crate::load::Mix;
use pwqr_agent::policy::{
    BLOCKED_PER_SURVEY, Load, Policy, RUNNING_PER_SURVEY, Sample, Seat, Timing, free_growth,
};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

const STEP: Duration = Duration::from_micros(25);
const SLICE_STEPS: u64 = 120;
const PERIOD_STEPS: u64 = 4000;
/// How many CPUs the kernel searches for an idle or a crowded one.
const NEAR: usize = 8;
const READ_COST: Duration = Duration::from_micros(4);
pub const MAX_THREADS: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub mix: Mix,
    /// Whether the sleeps are one at a time, as under one lock.
    pub serial: bool,
}

const fn scenario(name: &'static str, sleep_ms: u64, sleepers: f64, serial: bool) -> Scenario {
    Scenario {
        name,
        mix: Mix {
            cpu: Duration::from_millis(1),
            sleep: Duration::from_millis(sleep_ms),
            sleepers,
        },
        serial,
    }
}

pub const SCENARIOS: [Scenario; 5] = [
    scenario("cpu", 0, 0.0, false),
    scenario("io", 5, 0.5, false),
    scenario("stall", 50, 0.05, false),
    scenario("all sleep", 10, 1.0, false),
    scenario("one lock", 1, 1.0, true),
];

/// One tenth of a simulated second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Period {
    /// The share of the CPUs' time spent in jobs.
    pub utilisation: f64,
    /// The mean number of runnable threads for each CPU.
    pub runnable: f64,
    pub threads: usize,
}

#[derive(Default)]
struct Thread {
    cpu: usize,
    steps_left: u64,
    asleep: bool,
    seen_blocking: bool,
}

#[derive(Default)]
struct Cpu {
    queue: VecDeque<usize>,
    /// The threads that the ledger has as running here.
    believed: Vec<usize>,
}

#[derive(Default)]
struct Sim {
    step: u64,
    threads: Vec<Thread>,
    cpus: Vec<Cpu>,
    spares: Vec<usize>,
    wakes: BTreeMap<u64, Vec<usize>>,
    lock_free_at: u64,
    marked: BTreeSet<usize>,
    cursor: usize,
    jobs: u64,
    sample: Sample,
}

fn steps(time: Duration) -> u64 {
    time.div_duration_f64(STEP).ceil() as u64
}

impl Sim {
    fn load(&mut self) -> &mut Load {
        self.sample.load.blocked = self.marked.len();
        &mut self.sample.load
    }

    fn uncount(&mut self, id: usize) {
        if !self.marked.remove(&id) {
            self.cpus[self.threads[id].cpu].believed.retain(|&other| other != id);
            self.load().running -= 1;
        }
    }

    fn count(&mut self, id: usize) {
        self.cpus[self.threads[id].cpu].believed.push(id);
        self.load().running += 1;
    }

    /// Corrects the ledger for one thread, and says whether it was wrong.
    fn observe(&mut self, id: usize) -> bool {
        let wrong = self.threads[id].asleep != self.marked.contains(&id);
        if wrong {
            self.uncount(id);
            if self.threads[id].asleep {
                self.marked.insert(id);
                self.sample.blocks +=
                    u64::from(!std::mem::replace(&mut self.threads[id].seen_blocking, true));
            } else {
                self.count(id);
            }
        }
        wrong
    }

    fn admits(&mut self, cpu: usize, free: Seat) -> bool {
        self.load().admits(Seat::Taken) || {
            self.cpus[cpu].believed.clone().into_iter().for_each(|id| _ = self.observe(id));
            let seat = if self.cpus[cpu].believed.is_empty() { free } else { Seat::Taken };
            self.load().admits(seat)
        }
    }

    fn start_job(&mut self, id: usize, cpu: usize, Scenario { mix, serial, .. }: Scenario) {
        self.jobs += 1;
        let nap = mix.nap(self.jobs).map(steps);
        self.threads[id] =
            Thread { cpu, steps_left: steps(mix.cpu), asleep: nap.is_some(), seen_blocking: false };
        self.count(id);
        match nap {
            Some(nap) => {
                self.lock_free_at =
                    nap + if serial { self.lock_free_at.max(self.step) } else { self.step };
                self.wakes.entry(self.lock_free_at).or_default().push(id);
            }
            None => self.cpus[cpu].queue.push_front(id),
        }
    }

    fn near(&self, cpu: usize) -> impl Iterator<Item = usize> {
        (cpu..cpu + NEAR).map(|cpu| cpu % self.cpus.len())
    }

    fn enqueue(&mut self, id: usize, cpu: usize) {
        let last = std::mem::replace(&mut self.threads[id].cpu, cpu);
        if cpu != last && !self.marked.contains(&id) {
            self.cpus[last].believed.retain(|&other| other != id);
            self.cpus[cpu].believed.push(id);
        }
        self.cpus[cpu].queue.push_back(id);
    }

    fn wake(&mut self, id: usize) {
        let last = self.threads[id].cpu;
        let idle = self.near(last).find(|&cpu| self.cpus[cpu].queue.is_empty());
        self.threads[id].asleep = false;
        self.enqueue(id, idle.unwrap_or(last));
    }

    fn pull(&mut self, cpu: usize) {
        let crowded = self.near(cpu).find(|&other| self.cpus[other].queue.len() > 1);
        if let Some(id) = crowded.and_then(|other| self.cpus[other].queue.pop_back()) {
            self.enqueue(id, cpu);
        }
    }

    /// One step of one CPU. Returns whether it went to a job.
    fn run(&mut self, cpu: usize, scenario: Scenario) -> bool {
        let Some(id) = self.cpus[cpu].queue.pop_front() else {
            // The sentinel's turn: a handover takes this step.
            if !self.load().is_capped() && self.admits(cpu, Seat::Idle) {
                let id = self.spares.pop().unwrap_or_else(|| {
                    self.threads.push(Thread::default());
                    self.threads.len() - 1
                });
                self.start_job(id, cpu, scenario);
            } else {
                self.pull(cpu);
            }
            return false;
        };
        self.threads[id].steps_left -= 1;
        if self.threads[id].steps_left == 0 {
            self.sample.completed += 1;
            self.uncount(id);
            if (self.threads[id].seen_blocking && self.load().keeps_pipeline())
                || self.admits(cpu, Seat::Vacant)
            {
                self.start_job(id, cpu, scenario);
            } else {
                self.spares.push(id);
            }
        } else if self.step.is_multiple_of(SLICE_STEPS) {
            self.cpus[cpu].queue.push_back(id);
        } else {
            self.cpus[cpu].queue.push_front(id);
        }
        true
    }

    /// The agent's tick. Returns the steps until the next.
    fn tick(&mut self, policy: &mut Policy) -> u64 {
        let running: Vec<_> = self.cpus.iter().flat_map(|cpu| cpu.believed.clone()).collect();
        let running: Vec<_> = running
            .iter()
            .cycle()
            .skip(self.step as usize % running.len().max(1))
            .take(running.len().min(RUNNING_PER_SURVEY))
            .copied()
            .collect();
        let rotation = self.marked.range(self.cursor..).chain(self.marked.range(..self.cursor));
        let blocked: Vec<_> = rotation.take(BLOCKED_PER_SURVEY).copied().collect();
        let unread = self.marked.len() - blocked.len();
        self.cursor = blocked.last().map_or(0, |last| last + 1);
        let found = running.iter().filter(|&&id| self.observe(id)).count();
        let woke = blocked.iter().filter(|&&id| self.observe(id)).count();

        self.sample.news = self.load().room() > 0 && found > 0;
        self.sample.gap = self.cpus.iter().any(|cpu| cpu.believed.is_empty());
        self.sample.extrapolate(woke, unread);
        self.sample.cost = READ_COST * (running.len() + blocked.len()) as u32;
        self.sample.threads = self.threads.len();
        let timing = Timing { interval: Duration::from_millis(1), ..Timing::default() };
        let decision = policy.decide(STEP * self.step as u32, &self.sample, &timing);
        let load = self.load();
        (load.ceiling, load.pipeline, load.unseen) =
            (decision.ceiling, decision.pipeline, decision.unseen);
        steps(decision.next.expect("there is a backlog"))
    }
}

/// Runs a scenario from a cold start, over a queue that never runs dry.
pub fn simulate(cpus: usize, scenario: Scenario, periods: usize) -> Vec<Period> {
    let load = Load { target: cpus, cpus, ceiling: free_growth(cpus), ..Load::default() };
    let sample = Sample {
        load,
        max_threads: MAX_THREADS,
        backlog: true,
        guarded: true,
        ..Sample::default()
    };
    let mut sim =
        Sim { cpus: (0..cpus).map(|_| Cpu::default()).collect(), sample, ..Sim::default() };
    let (mut policy, mut next_tick) = (Policy::default(), 0);
    let period = |_| {
        let (mut used, mut runnable) = (0, 0);
        for _ in 0..PERIOD_STEPS {
            sim.step += 1;
            for id in sim.wakes.remove(&sim.step).unwrap_or_default() {
                sim.wake(id);
            }
            for cpu in 0..cpus {
                runnable += sim.cpus[cpu].queue.len();
                used += usize::from(sim.run(cpu, scenario));
            }
            if sim.step >= next_tick {
                next_tick = sim.step + sim.tick(&mut policy);
            }
        }
        let share = |count: usize| count as f64 / (PERIOD_STEPS as f64 * cpus as f64);
        Period { utilisation: share(used), runnable: share(runnable), threads: sim.threads.len() }
    };
    (0..periods).map(period).collect()
}

/// The lowest and highest of a figure over some periods.
pub fn range(periods: &[Period], figure: impl Fn(&Period) -> f64) -> (f64, f64) {
    periods
        .iter()
        .map(figure)
        .fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)))
}
