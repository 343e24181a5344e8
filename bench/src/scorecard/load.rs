//! One load of a family, and its jobs. All times are in seconds.

use super::family::{BackEnd, Demand, Family, Mix};
use crate::dice::Dice;

/// The time that a cache takes.
const HIT: f64 = 0.0005;
/// A backlog is work for this share of the run.
const BACKLOG: f64 = 0.8;

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub family: Family,
    /// The mean time of a call that does not queue.
    pub call: f64,
    /// The back end's slots, or the callers with which it does best. For one with room, the callers
    /// that a demand of 1 keeps busy.
    pub slots: f64,
    /// How many jobs may have come and not ended.
    pub clients: usize,
    /// The deviation of the logarithm of a call's time, or 0 if it is uniform about its mean.
    spread: f64,
    batch: usize,
    /// The share of the jobs that are stragglers, and for how long they stay.
    stragglers: f64,
    stay: f64,
    seed: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub due: f64,
    pub kind: usize,
    /// How long it needs the back end for, and for how long it then waits elsewhere.
    pub call: f64,
    pub elsewhere: f64,
}

impl Load {
    pub fn draw(family: Family, number: u32) -> Self {
        let Family { back_end, demand, mix, .. } = family;
        let seed = (back_end as u64 + 1) << 58 | (demand as u64) << 52 | u64::from(number) << 28;
        let dice = &mut Dice(!seed >> 1);
        let is_free = back_end == BackEnd::Free;
        let call = dice.between(0.003, if is_free { 0.3 } else { 0.04 });
        let mut slots = match back_end {
            BackEnd::Free => dice.between(8.0, 200.0).min(4000.0 * call),
            BackEnd::Refuses => dice.between(8.0, 40.0).round(),
            _ => dice.between(2.0, 40.0).round(),
        };
        let stragglers = dice.between(0.01, 0.08);
        let mut stay = (call * dice.between(30.0, 300.0)).min(4.0);
        // There must be threads for all the stragglers.
        if !is_free {
            stay = stay.min(200.0 * call / slots / stragglers);
        } else if mix == Mix::Stragglers {
            slots = slots.min(250.0 / (1.0 + stragglers * stay / call));
        }
        let (spread, batch) = (dice.either(0.7), dice.between(30.0, 2000.0) as usize);
        let clients = match demand {
            Demand::Clients => dice.between(10.0, 60.0) as usize,
            _ => usize::MAX,
        };
        Self { family, call, slots, clients, spread, batch, stragglers, stay, seed }
    }

    pub fn length(&self) -> f64 {
        10f64.max(100.0 * self.call)
    }

    /// The time for which a backlog lasts if it is served as well as can be.
    pub fn backlog_time(&self) -> f64 {
        BACKLOG * self.length()
    }

    /// The most jobs that can end in a second.
    fn capacity(&self) -> f64 {
        let slowdown = if self.family.back_end == BackEnd::Thrash { 2.0 } else { 1.0 };
        let jobs_for_each_call = if self.family.mix == Mix::Hits { 5.0 } else { 1.0 };
        jobs_for_each_call * self.slots / self.call / slowdown
    }

    /// In the order in which they are due.
    pub fn jobs(&self) -> Vec<Job> {
        let dice = &mut Dice(self.seed);
        let mut jobs = Vec::from_iter(self.times(dice).into_iter().map(|due| self.job(due, dice)));
        jobs.extend(self.second_kind(dice));
        jobs.sort_by(|a, b| a.due.total_cmp(&b.due));
        jobs
    }

    fn times(&self, dice: &mut Dice) -> Vec<f64> {
        let (length, kinds) = (self.length(), self.family.kinds);
        let backlog = (self.capacity() * self.backlog_time()) as usize;
        let mut arrivals = |demand: fn(f64) -> f64| {
            let next = |due: &f64| Some(due + dice.gap(self.capacity() * demand(due / length)));
            Vec::from_iter(
                std::iter::successors(Some(0.0), next).skip(1).take_while(|&it| it < length),
            )
        };
        match self.family.demand {
            Demand::Batch => vec![0.0; self.batch],
            Demand::Backlog | Demand::Clients => vec![0.0; backlog],
            Demand::Staggered => batches(0..kinds, length / 20.0, backlog / kinds),
            Demand::Bursts => self.bursts(0),
            Demand::WarmBursts => [arrivals(|_| 0.1), self.bursts(1)].concat(),
            Demand::Steady | Demand::Surge => arrivals(|_| 0.7),
            Demand::Step => arrivals(|at| if at < 0.3 { 0.04 } else { 0.7 }),
            Demand::Overload => arrivals(|at| if at < 0.4 { 2.0 } else { 0.05 }),
            Demand::Spike => arrivals(|at| if (0.2..0.3).contains(&at) { 2.0 } else { 0.4 }),
        }
    }

    fn bursts(&self, first: usize) -> Vec<f64> {
        batches(first..5, self.length() / 5.0, self.batch.min(300))
    }

    fn job(&self, due: f64, dice: &mut Dice) -> Job {
        let Family { demand, mix, kinds, .. } = self.family;
        let factor = match self.spread {
            0.0 => 0.5 + dice.fraction(),
            spread => (spread * dice.normal() - spread * spread / 2.0).exp(),
        };
        let is_early = demand == Demand::Surge && due < 0.3 * self.length();
        let call = self.call * factor * if is_early { 0.1 } else { 1.0 };
        let (call, elsewhere) = match mix {
            Mix::Stragglers if dice.fraction() < self.stragglers => (call, self.stay),
            Mix::Hits if dice.fraction() < 0.8 => (0.0, HIT),
            _ => (call, 0.0),
        };
        let kind = match demand {
            Demand::Staggered => (20.0 * due / self.length()).round() as usize,
            _ if mix.has_two_back_ends() => 0,
            _ => (dice.fraction() * kinds as f64) as usize,
        };
        Job { due, kind, call, elsewhere }
    }

    fn second_kind(&self, dice: &mut Dice) -> Vec<Job> {
        let mix = self.family.mix;
        let call = match mix {
            Mix::Apart | Mix::Bystander => self.call * dice.between(1.0, 8.0),
            Mix::FarApart => (self.call * dice.between(10.0, 100.0)).min(0.6),
            Mix::Plain | Mix::Stragglers | Mix::Hits => return Vec::new(),
        };
        let times = match mix {
            Mix::Bystander => self.bursts(1),
            _ => vec![0.0; (100.0 / call * self.backlog_time()) as usize],
        };
        let job = |due| Job { due, kind: 1, call: 0.0, elsewhere: call * (0.5 + dice.fraction()) };
        times.into_iter().map(job).collect()
    }
}

/// When the jobs are due, of batches that come at these multiples of `spacing`.
fn batches(multiples: std::ops::Range<usize>, spacing: f64, jobs: usize) -> Vec<f64> {
    multiples.flat_map(|multiple| vec![multiple as f64 * spacing; jobs]).collect()
}
