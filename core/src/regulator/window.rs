//! The window that the controller last set: how many threads may be `Running`.

use super::config::Config;
use super::threads::{State, Threads};
use super::watch::Attention;
use crate::Stats;
use crate::kinds::Kinds;
use pwqr_agent::policy::{Decision, Firmness};

#[derive(Default)]
pub(super) struct Window {
    size: usize,
    /// The most threads that may be busy, in the window or not.
    ceiling: Option<usize>,
    /// The target that the size was last reset to, and what it promises.
    target: usize,
    firmness: Firmness,
}

impl Window {
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn steer(&mut self, decision: &Decision) {
        (self.size, self.ceiling) = (decision.window, decision.ceiling);
    }

    fn ceiling(&self) -> usize {
        self.ceiling.unwrap_or(usize::MAX)
    }

    /// Fills in a pool's or a gate's window and ceiling.
    pub fn report(&self, config: &Config, kinds: &Kinds, stats: &mut Stats) {
        stats.window = self.size;
        stats.ceiling = kinds.ceiling().min(config.max_threads()).min(self.ceiling());
    }

    /// A hinted job keeps its place in the window, like any that blocks, but is known not to need a CPU.
    fn places(&self, threads: &Threads) -> usize {
        self.size.saturating_sub(threads.count(State::Hinted)).max(self.size.min(self.target))
    }

    /// How many more jobs may start. Threads stopped in the middle of one go first.
    pub fn room(&self, threads: &Threads) -> usize {
        let room =
            threads.room(self.places(threads)).min(self.ceiling().saturating_sub(threads.busy()));
        if threads.count(State::Stopped) > 0 { 0 } else { room }
    }

    /// How many threads should park once their jobs end.
    pub fn excess(&self, threads: &Threads) -> usize {
        threads.excess(self.places(threads)).max(threads.busy().saturating_sub(self.ceiling()))
    }

    /// How many threads may run before one is stopped in the middle of its job.
    pub fn limit(&self, threads: &Threads) -> usize {
        self.places(threads).max(self.target)
    }

    /// No job waits. The next ones may not block, so a number binds again.
    pub fn drained(&mut self) {
        if self.firmness == Firmness::Covering {
            self.size = self.target;
        }
    }

    /// How closely the agent must watch, given whether some job waits for a sample.
    pub fn attention(&self, threads: &Threads, has_backlog: bool) -> Attention {
        match has_backlog {
            true => Attention::Backlog,
            false if threads.busy().max(self.size) > self.target => Attention::States,
            false => Attention::None,
        }
    }

    /// Returns whether the target has changed. The controller is then about to look again, and until
    /// it has, the new target binds as it stands.
    pub fn retune(&mut self, config: &Config, threads: &mut Threads) -> bool {
        if !config.overtakes() {
            threads.recall_overtaken();
        }
        let (target, firmness) = (config.target(), config.firmness());
        let has_changed = (self.target, self.firmness) != (target, firmness);
        if has_changed {
            *self = Self { size: target, target, firmness, ..*self };
        }
        has_changed
    }
}
