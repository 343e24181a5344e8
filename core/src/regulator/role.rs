//! The choice between a pool's workers, a job loop's threads and those at a gate.

use super::config::Config;
use super::kind_sampler::Sampled;
use super::threads::{Findings, Threads};
use super::watch::Attention;
use crate::Stats;
use crate::kinds::{KindId, Started};
use pwqr_agent::policy::Decision;
use pwqr_agent::thread::Cause;
use std::time::Duration;

/// All that differs between the three.
pub(super) trait Role: Send + 'static {
    /// Whether the threads are pwqr's own.
    const OWNS_THREADS: bool;
    /// How many threads may be `Running` before one is stopped in the middle of its job.
    fn limit(&self, config: &Config, threads: &Threads) -> usize;
    /// Whether to let an excess over that be, for now.
    fn tolerates_excess(&self) -> bool;
    /// The pause between reports of an excess.
    fn report_delay(&self, _: &Config) -> Duration {
        Duration::ZERO
    }
    /// Wakes whoever should run now, and says what else the state of things calls for.
    fn settle(&mut self, config: &Config, threads: &mut Threads) -> Needs;
    /// The tunables or the CPUs have changed.
    fn retune(&mut self, config: &Config, threads: &mut Threads);
    /// A job has been refused, so no other is to start in its place before the policy has heard.
    fn withdraw_permit(&mut self, threads: &Threads, kind: KindId, lap: Option<Started>);
    /// Adds its own gauges.
    fn report(&self, config: &Config, stats: &mut Stats);

    /// Whether the policy sets its window and limits. Otherwise the target binds as it stands.
    fn is_steered(&self) -> bool;
    /// Says what waits, and what has happened since the last call.
    fn work(&mut self, config: &Config, threads: &Threads, findings: &Findings) -> Work;
    /// Adopts the policy's window and limits.
    fn steer(&mut self, decision: &Decision);
    /// Applies any rules of its own after a sample. Returns whether the next should come soon.
    fn tick(&mut self, _: &Config, _: &mut Threads, _: Cause, _now: Duration) -> bool {
        false
    }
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

/// A role's part of a [`Sample`](pwqr_agent::policy::Sample), which explains the fields.
#[derive(Default)]
pub(super) struct Work {
    pub backlog: bool,
    pub queued: usize,
    pub urgent: bool,
    pub ran_dry: bool,
    pub hands_over: bool,
    pub kinds: Sampled,
    /// The most jobs that there could be threads for.
    pub max_threads: usize,
}
