//! Random numbers that depend only on a seed.

use crate::load::{normal, uniform};

pub struct Dice(pub u64);

impl Dice {
    /// Each order of magnitude in the range is as likely as any other.
    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.fraction())
    }

    pub fn fraction(&mut self) -> f64 {
        self.0 += 1;
        uniform(self.0)
    }

    pub fn either(&mut self, value: f64) -> f64 {
        if self.fraction() < 0.5 { value } else { 0.0 }
    }

    pub fn normal(&mut self) -> f64 {
        normal(self.fraction(), self.fraction())
    }

    /// The time to the next of some events that come at random, `rate` to each unit of time.
    pub fn gap(&mut self, rate: f64) -> f64 {
        -(1.0 - self.fraction()).ln() / rate
    }
}
