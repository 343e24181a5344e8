//! Loads that are drawn at random, in families, to see how the policy does beyond the named ones.

use super::device::{Limit, RENEWAL};
use super::{Action, Jobs, Scenario};
use crate::dice::Dice;
use std::time::Duration;

/// The loads are sized for this many CPUs.
pub const CPUS: usize = 2;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Family {
    All,
    Some,
    Tiers,
    Light,
    Phases,
    Freed,
    Channels,
    Uneven,
    SomeLock,
    Allowance,
    Pauses,
    Thrashes,
}

pub const FAMILIES: [(Family, &str); 12] = [
    (Family::All, "every job sleeps"),
    (Family::Some, "some jobs sleep"),
    (Family::Tiers, "all sleep briefly, and some for long"),
    (Family::Light, "jobs hardly compute, and need hundreds of threads"),
    (Family::Phases, "jobs sleep in phases"),
    (Family::Freed, "a convoy gives way to sleeps"),
    (Family::Channels, "all queue for 1 to 30 connections"),
    (Family::Uneven, "the same, and a few hold one for long"),
    (Family::SomeLock, "some jobs queue for one lock"),
    (Family::Allowance, "a disk has an allowance for each 100 ms"),
    (Family::Pauses, "a server pauses now and then"),
    (Family::Thrashes, "a server slows with the square of its callers"),
];

/// Each job waits for `quick`, and a `share` of them for `slow` as well. Times are means, in ms.
#[derive(Clone, Copy, Debug)]
pub struct Mix {
    family: Family,
    seed: u64,
    cpu: f64,
    /// The part of that which comes before the wait, and how far it varies either way.
    early: f64,
    spread: f64,
    quick: f64,
    share: f64,
    slow: f64,
    /// How many jobs make a phase, or the convoy.
    batch: u64,
}

fn millis(ms: f64) -> Duration {
    Duration::from_secs_f64(ms / 1e3)
}

impl Mix {
    /// The family's load of this number.
    pub fn draw(family: Family, number: u32) -> Scenario<Self> {
        let seed = (family as u64 + 1) << 56 | u64::from(number) << 32;
        let dice = &mut Dice(!seed >> 1);
        let cpu = match family {
            Family::All | Family::Some | Family::Tiers | Family::Phases => dice.between(0.15, 10.0),
            _ => dice.between(0.1, 2.0),
        };
        let (early, spread) = (dice.either(0.3), dice.either(0.8));
        let slow = (cpu * dice.between(0.5, 60.0)).min(150.0);
        let mut mix =
            Self { family, seed, cpu, early, spread, quick: 0.0, share: 1.0, slow, batch: 0 };
        let limit = mix.shape(dice);
        Scenario { limit, ..Scenario::saturated("", mix) }
    }

    /// The most jobs a second that the CPUs can do.
    pub fn capacity(&self) -> f64 {
        CPUS as f64 * 1e3 / self.cpu
    }

    fn shape(&mut self, dice: &mut Dice) -> Limit {
        // The time between jobs on full CPUs, and on a device that is the bottleneck.
        let pace = self.cpu / CPUS as f64;
        let bottleneck = pace * dice.between(1.2, 6.0);
        match self.family {
            Family::All => {}
            Family::Some => self.concentrate(dice.between(0.03, 0.6), 300.0),
            Family::Tiers => {
                self.concentrate(dice.between(0.02, 0.3), 300.0);
                self.quick = self.cpu * dice.between(0.3, 3.0);
            }
            Family::Light => {
                self.slow = dice.between(10.0, 300.0);
                self.cpu = self.slow / dice.between(150.0, 400.0);
                self.quick = dice.either(0.1 * self.slow);
                if self.quick > 0.0 {
                    self.concentrate(dice.between(0.05, 0.5), 600.0);
                }
            }
            Family::Phases => {
                self.slow = self.slow.min(40.0);
                self.batch = (dice.between(100.0, 600.0) / pace) as u64;
            }
            Family::Freed => {
                self.slow = self.cpu * dice.between(10.0, 75.0);
                self.batch = (dice.between(1000.0, 2800.0) / self.cpu) as u64;
                return Limit::Channels(1);
            }
            Family::Channels | Family::Uneven => {
                let channels = dice.between(1.0, 31.0).floor();
                self.slow = bottleneck * channels;
                if self.family == Family::Uneven {
                    (self.quick, self.slow) = (0.6 * self.slow, 0.4 * self.slow);
                    self.concentrate(dice.between(0.005, 0.1), 200.0);
                }
                return Limit::Channels(channels as usize);
            }
            Family::Thrashes => {
                let best = dice.between(2.0, 41.0).floor();
                self.slow = bottleneck * best / 2.0;
                return Limit::Thrashes(best as usize);
            }
            Family::SomeLock => {
                self.slow = bottleneck;
                self.concentrate(dice.between(0.03, 0.6), 300.0);
                self.quick = self.cpu * dice.between(0.5, 8.0) * dice.either(1.0);
                return Limit::Channels(1);
            }
            Family::Allowance => {
                self.slow = self.cpu * dice.between(0.5, 5.0);
                let requests = self.capacity() * RENEWAL.as_secs_f64() * dice.between(0.6, 0.95);
                return Limit::Allowance(requests as u32);
            }
            Family::Pauses => {
                self.slow = self.cpu * dice.between(0.5, 10.0);
                let period = dice.between(80.0, 600.0);
                let length = period * dice.between(0.05, 0.25);
                return Limit::Pauses { period: millis(period), length: millis(length) };
            }
        }
        Limit::None
    }

    /// Puts all of the slow wait on a share of the jobs, which then wait for `longest` at most.
    fn concentrate(&mut self, share: f64, longest: f64) {
        self.share = share.max(self.slow / longest);
        self.slow /= self.share;
    }
}

impl Jobs for Mix {
    fn actions(&self, job: u64) -> Vec<Action> {
        let dice = &mut Dice(self.seed | job << 3);
        let cpu = self.cpu * (1.0 + self.spread * (2.0 * dice.fraction() - 1.0));
        let quick = millis(self.quick * (0.5 + dice.fraction()));
        let is_slow = dice.fraction() < self.share;
        let slow = millis(self.slow * (0.5 + dice.fraction())) * is_slow.into();
        let waits = match self.family {
            Family::Phases if (job / self.batch).is_multiple_of(2) => vec![],
            Family::Freed if job < self.batch => vec![Action::Ask(millis(cpu))],
            Family::Freed => vec![Action::Sleep(slow)],
            Family::SomeLock => vec![Action::Sleep(quick), Action::Ask(slow)],
            _ => vec![Action::Ask(quick + slow)],
        };
        let [first, last] =
            [self.early, 1.0 - self.early].map(|it| Action::Compute(millis(cpu * it)));
        let actions = [vec![first], waits, vec![last]].concat().into_iter();
        actions.filter(|action| !action.time().is_zero()).collect()
    }
}
