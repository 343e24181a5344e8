//! The choice between a pool's workers, a job loop's threads and those at a gate.

use super::config::Config;
use super::threads::Threads;
use super::watch::Attention;
use crate::Stats;
use crate::kinds::{KindId, Started};

/// All that differs between the three.
pub(super) trait Role: Send + 'static {
    /// Whether the threads are pwqr's own.
    const OWNS_THREADS: bool;
    /// How many threads may be `Running` before one is stopped in the middle of its job.
    fn limit(&self, config: &Config, threads: &Threads) -> usize;
    /// Whether to let an excess over that be, for now.
    fn tolerates_excess(&self) -> bool;
    /// Wakes whoever should run now, and says what else the state of things calls for.
    fn settle(&mut self, config: &Config, threads: &mut Threads) -> Needs;
    /// The tunables or the CPUs have changed.
    fn retune(&mut self, _: &Config, _: &mut Threads) {}
    /// A job has been refused, so no other is to start in its place before the controller has heard.
    fn withdraw_permit(&mut self, threads: &Threads, kind: KindId, lap: Option<Started>);
    /// Adds its own gauges.
    fn report(&self, config: &Config, stats: &mut Stats);
}

#[derive(Default)]
pub(super) struct Needs {
    /// The role's part of the park flag's orders.
    pub park: bool,
    pub hold: bool,
    pub attention: Attention,
    /// A new thread should be started.
    pub thread: bool,
}
