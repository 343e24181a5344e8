//! What the controller needs in order to steer a job loop whose queue it cannot see.
//!
//! The loop's calls tell enough. A wake announces a job, the flag exchange ends one, and a wait with
//! an unchanged ticket shows that the queue is empty. All its jobs are of one kind.

use crate::regulator::config::Config;
use crate::regulator::kind_sampler::Sampled;
use crate::regulator::role::Work;
use crate::regulator::threads::{Findings, State, Threads};
use crate::regulator::window::Window;
use pwqr_agent::policy::{Cohort, Decision, KindId, KindSample};
use std::mem::take;

#[derive(Default)]
pub(super) struct Automatic {
    pub window: Window,
    /// The most threads that may be busy, for the back end's sake.
    pub limit: Option<usize>,
    /// Wakes that have released no thread since the queue was last empty. Threads that were awake
    /// anyway may have taken their jobs, but only another look at the queue can show that.
    owed: usize,
    /// The same, less the jobs that have ended, since each of those threads then took another.
    queued: usize,
    /// Since the last sample: the jobs that threads had ended when they went to sleep, and whether
    /// at some moment no job could have started.
    ended: u64,
    ran_dry: bool,
}

impl Automatic {
    pub fn announce(&mut self, jobs: usize) {
        self.owed = self.owed.saturating_add(jobs);
        self.queued = self.queued.saturating_add(jobs);
    }

    /// A thread has given way without a look at the queue, so another must take that look.
    pub fn hand_over(&mut self) {
        self.owed = self.owed.saturating_add(1);
    }

    pub fn owed(&self) -> usize {
        self.owed
    }

    pub fn found_empty(&mut self) {
        (self.owed, self.queued, self.ran_dry) = (0, 0, true);
    }

    pub fn add_ended(&mut self, jobs: u64) {
        self.ended += jobs;
    }

    /// How many wakes to serve now. The caller must release that many threads.
    pub fn take_owed(&mut self, threads: &Threads) -> usize {
        self.ran_dry |= self.below_limit(threads) == 0;
        let served = self.owed.min(self.room(threads)).min(threads.len() - threads.busy());
        (self.owed, self.queued) = (self.owed - served, self.queued.saturating_sub(served));
        served
    }

    fn below_limit(&self, threads: &Threads) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit.saturating_sub(threads.busy()))
    }

    pub fn withdraw_permit(&mut self, threads: &Threads) {
        let most = self.limit.unwrap_or(usize::MAX).min(threads.busy());
        self.limit = Some(most.saturating_sub(1).max(1));
    }

    pub fn room(&self, threads: &Threads) -> usize {
        self.window.room(threads).min(self.below_limit(threads))
    }

    pub fn excess(&self, threads: &Threads) -> usize {
        let over_limit = self.limit.map_or(0, |limit| threads.busy().saturating_sub(limit));
        self.window.excess(threads).max(over_limit)
    }

    /// An estimate. A loop may fill its queue without a wake while no thread waits, and there may then
    /// be a job for every spare.
    pub fn queued(&self, threads: &Threads) -> usize {
        let spares =
            if threads.count(State::Waiting) == 0 { threads.count(State::Parked) } else { 0 };
        // A wake of every thread there is may ask for any number.
        self.queued.min(u32::MAX as usize).max(self.owed.min(1)).max(spares)
    }

    pub fn work(
        &mut self,
        config: &Config,
        threads: &Threads,
        findings: &Findings,
        cohort: Cohort,
    ) -> Work {
        let completed =
            take(&mut self.ended) + threads.with_jobs().map(|it| it.take_ended()).sum::<u64>();
        self.queued = self.queued.saturating_sub(completed as usize);
        let queued = self.queued(threads);
        let (in_flight, (blocked, ages)) = (threads.busy(), findings.blocked(KindId::OTHER));
        let (blocked, startable) =
            (blocked.min(in_flight as f64), queued.min(self.below_limit(threads)));
        // While no thread has found the queue empty, there is no telling how long it is.
        let overflows = in_flight > 0 && threads.count(State::Waiting) == 0;
        Work {
            backlog: startable > 0,
            queued: startable,
            urgent: false,
            ran_dry: take(&mut self.ran_dry),
            hands_over: false,
            kinds: Sampled::single(KindSample {
                in_flight,
                blocked,
                ages,
                queued: queued.max(overflows.into()),
                overflows,
                completed,
                cohort,
                ..KindSample::default()
            }),
            max_threads: threads.len().max(config.target()),
        }
    }

    pub fn steer(&mut self, decision: &Decision) {
        self.window.steer(decision);
        self.limit = decision.limits.first().copied().flatten();
    }
}
