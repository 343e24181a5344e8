//! A model of a load's back end. Jobs are known by their numbers, and times are in seconds.

use super::family::BackEnd;
use super::load::Load;
use crate::dice::Dice;
use std::collections::VecDeque;

/// How often a slot of an unfair back end goes to a newcomer, if there is one.
const BARGING: f64 = 0.9;

pub enum Answer {
    /// The call has a slot, and takes this many times as long as it would alone.
    Served(f64),
    Queued,
    Refused,
}

pub struct Server {
    back_end: BackEnd,
    slots: usize,
    busy: usize,
    waiting: VecDeque<usize>,
    dice: Dice,
}

impl Server {
    pub fn new(load: &Load) -> Self {
        let (back_end, slots) = (load.family.back_end, load.slots as usize);
        Self { back_end, slots, busy: 0, waiting: VecDeque::new(), dice: Dice(0) }
    }

    pub fn call(&mut self, job: usize) -> Answer {
        let is_full = self.busy >= self.slots;
        let slowdown = match self.back_end {
            BackEnd::Refuses if is_full => return Answer::Refused,
            BackEnd::Fifo | BackEnd::Unfair if is_full => {
                self.waiting.push_back(job);
                return Answer::Queued;
            }
            BackEnd::Thrash => 1.0 + ((self.busy + 1) as f64 / self.slots as f64).powi(2),
            _ => 1.0,
        };
        self.busy += 1;
        Answer::Served(slowdown)
    }

    /// Frees a slot. Returns whether a newcomer may take it before those that wait.
    pub fn release(&mut self) -> bool {
        self.busy -= 1;
        self.back_end == BackEnd::Unfair && self.dice.fraction() < BARGING
    }

    /// Gives a free slot to the job that has waited longest.
    pub fn serve_next(&mut self) -> Option<usize> {
        let job = (self.busy < self.slots).then(|| self.waiting.pop_front())??;
        self.busy += 1;
        Some(job)
    }
}
