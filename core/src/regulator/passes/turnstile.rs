//! Who goes through a gate next: the kinds in turn, and within a kind whoever came first.
//!
//! A thread that holds no pass is `Waiting`, and one that stands in line is `Queued`.

use super::Arrival;
use super::inner::{InnerPasses, Request};
use crate::Stats;
use crate::kinds::{Bypass, KindId, Kinds, Started};
use crate::regulator::config::Config;
use crate::regulator::kind_sampler::KindSampler;
use crate::regulator::role::{Needs, Role, Work};
use crate::regulator::threads::{Findings, Slot, State, Threads};
use crate::regulator::window::Window;
use crate::settings::Key;
use crate::timing::{Stamp, Timing};
use pwqr_agent::policy::{Decision, Firmness};
use pwqr_agent::sys::sched::Cpu;
use std::collections::{BTreeMap, VecDeque};
use std::mem::{replace, take};
use std::sync::Arc;
use std::time::Duration;

#[derive(Default)]
struct Totals {
    submitted: u64,
    completed: u64,
    cancelled: u64,
    rejected: u64,
    peak_queued: usize,
}

pub(super) struct Turnstile {
    kinds: Arc<Kinds>,
    window: Window,
    /// None is empty.
    lines: BTreeMap<KindId, VecDeque<(Arrival, Slot)>>,
    arrivals: u64,
    /// Those that would not wait since the last sample. To the controller they are queued, or a
    /// gate that is only ever tried would never widen.
    refused: BTreeMap<KindId, usize>,
    /// The kinds whose lines are not empty, the next to be served first.
    turns: VecDeque<KindId>,
    pub inner: InnerPasses,
    totals: Totals,
    timing: Timing,
    sampler: KindSampler,
    /// The totals at the last sample, and whether at some moment since nobody could have gone in.
    sampled_completed: u64,
    sampled_rejected: u64,
    ran_dry: bool,
}

impl Turnstile {
    pub fn new(kinds: Arc<Kinds>) -> Self {
        Self {
            inner: InnerPasses::new(kinds.clone()),
            kinds,
            window: Window::default(),
            lines: BTreeMap::new(),
            arrivals: 0,
            refused: BTreeMap::new(),
            turns: VecDeque::new(),
            totals: Totals::default(),
            timing: Timing::new(1),
            sampler: KindSampler::default(),
            sampled_completed: 0,
            sampled_rejected: 0,
            ran_dry: false,
        }
    }

    fn has_room(&self, config: &Config, threads: &Threads) -> bool {
        self.window.room(threads) > 0 && !config.is_suspended()
    }

    fn accept(&mut self, kind: KindId) {
        self.totals.submitted += 1;
        self.kinds.permits.accept(kind, Cpu(0));
    }

    /// Lets a newcomer in if it can. That passes nobody by: since the last settling, whoever stands
    /// in line has lacked either room or a permit of their kind.
    pub fn enter_now(
        &mut self,
        config: &Config,
        threads: &mut Threads,
        slot: Slot,
        kind: KindId,
    ) -> bool {
        let enters = self.has_room(config, threads) && self.kinds.permits.acquire(kind);
        if enters {
            self.accept(kind);
            threads.set(slot, State::Running);
        }
        enters
    }

    pub fn refuse(&mut self, kind: KindId) {
        self.totals.rejected += 1;
        *self.refused.entry(kind).or_default() += 1;
        self.kinds.permits.release(kind);
    }

    pub fn join_line(&mut self, threads: &mut Threads, slot: Slot, kind: KindId) {
        self.accept(kind);
        let arrival = self.arrive();
        let line = self.lines.entry(kind).or_default();
        self.turns.extend(line.is_empty().then_some(kind));
        line.push_back((arrival, slot));
        threads.set(slot, State::Queued);
        self.totals.peak_queued = self.totals.peak_queued.max(threads.count(State::Queued));
    }

    /// Asks for an inner pass, and grants it if it can.
    pub fn ask(&mut self, config: &Config, threads: &mut Threads, slot: Slot, kind: KindId) {
        let arrival = self.arrive();
        self.inner.ask(Request { slot, kind, arrival });
        self.admit_inner(config, threads);
    }

    fn arrive(&mut self) -> Arrival {
        self.arrivals += 1;
        Arrival(self.arrivals)
    }

    fn remove(&mut self, slot: Slot, kind: KindId) {
        let line = self.lines.get_mut(&kind).expect("it stood in line");
        line.iter().position(|&(_, other)| other == slot).and_then(|at| line.remove(at));
        if line.is_empty() {
            self.lines.remove(&kind);
            self.turns
                .iter()
                .rposition(|&other| other == kind)
                .and_then(|at| self.turns.remove(at));
        }
    }

    /// Lets in a thread that stands in line, and for which a permit has been acquired.
    pub fn let_in(&mut self, threads: &mut Threads, slot: Slot, kind: KindId) {
        self.remove(slot, kind);
        threads.release(slot);
    }

    pub fn leave_line(&mut self, threads: &mut Threads, slot: Slot, kind: KindId) {
        self.remove(slot, kind);
        threads.set(slot, State::Waiting);
        self.totals.cancelled += 1;
        self.kinds.permits.bypass(kind, Cpu(0), Bypass::Cancelled);
    }

    pub fn end_job(&mut self, threads: &mut Threads, slot: Slot, timed_from: Option<Duration>) {
        threads.set(slot, State::Waiting);
        self.totals.completed += 1;
        self.timing.stop(timed_from);
    }

    /// The time now, if the next job is one of those that are timed.
    pub fn stamp(&self) -> Option<Stamp> {
        self.timing.stamp(self.totals.submitted)
    }

    pub fn begin_job(&self, arrived: Option<Stamp>) -> Option<Duration> {
        self.timing.start(arrived)
    }

    /// Whose turn it is, among the kinds that are below their limits.
    fn next_turn(&self) -> Option<usize> {
        self.turns.iter().position(|&kind| self.kinds.permits.has_room(kind))
    }

    fn admit(&mut self, config: &Config, threads: &mut Threads) {
        while self.has_room(config, threads) {
            let Some(kind) = self.next_turn().and_then(|turn| self.turns.remove(turn)) else {
                self.ran_dry = true;
                return;
            };
            self.turns.push_back(kind);
            self.kinds.permits.acquire_regardless(kind);
            self.let_in(threads, self.lines[&kind][0].1, kind);
        }
    }

    /// A kind's last free permit goes to whoever asked first, whether for an inner pass or not. One that stands in line
    /// needs no room in the window then, since the other would have run in its stead.
    #[inline]
    fn admit_inner(&mut self, config: &Config, threads: &mut Threads) {
        while let Some(Request { slot, kind, arrival }) = self.inner.next() {
            self.kinds.permits.acquire_regardless(kind);
            let is_contested = !self.kinds.permits.has_room(kind) && !config.is_suspended();
            match self.lines.get(&kind).map(|line| line[0]) {
                Some((earlier, first)) if is_contested && earlier < arrival => {
                    self.let_in(threads, first, kind)
                }
                _ => self.inner.admit(threads, slot),
            }
        }
    }

    /// Whether a sample could let somebody in. It cannot where only named limits are in the way.
    fn has_backlog(&self) -> bool {
        let permits = &self.kinds.permits;
        let may_open = |&kind: &KindId| !permits.has_named_limit(kind) || permits.has_room(kind);
        self.totals.rejected > self.sampled_rejected || self.turns.iter().any(may_open)
    }
}

impl Role for Turnstile {
    const OWNS_THREADS: bool = false;

    fn limit(&self, _: &Config, threads: &Threads) -> usize {
        self.window.limit(threads)
    }

    /// A pass is never taken back.
    fn tolerates_excess(&self) -> bool {
        true
    }

    fn settle(&mut self, config: &Config, threads: &mut Threads) -> Needs {
        self.admit_inner(config, threads);
        self.admit(config, threads);
        let has_backlog = self.has_backlog() && !config.is_suspended();
        if !has_backlog {
            self.window.drained();
        }
        Needs { attention: self.window.attention(threads, has_backlog), ..Needs::default() }
    }

    fn retune(&mut self, config: &Config, threads: &mut Threads) {
        self.window.retune(config, threads);
        self.timing.set_interval(config.settings().count(Key::TimingInterval) as u64);
    }

    fn withdraw_permit(&mut self, _: &Threads, kind: KindId, _: Option<Started>) {
        self.kinds.withdraw_permit(kind);
    }

    fn report(&self, config: &Config, stats: &mut Stats) {
        let totals = &self.totals;
        (stats.waiting, stats.quarantined) = (stats.waiting + stats.quarantined, 0);
        (stats.queued, stats.peak_queued) = (stats.parked, totals.peak_queued);
        (stats.submitted, stats.completed) = (totals.submitted, totals.completed);
        (stats.cancelled, stats.rejected) = (totals.cancelled, totals.rejected);
        (stats.queue_wait, stats.run_time) = self.timing.read();
        stats.window = self.window.size();
        stats.ceiling = self.kinds.ceiling().min(config.max_threads()).min(self.window.ceiling());
    }

    fn is_steered(&self) -> bool {
        true
    }

    fn work(&mut self, config: &Config, _: &Threads, findings: &Findings) -> Work {
        let mut kinds = self.sampler.sample(config, &self.kinds, findings);
        let mut startable = 0;
        let refused = take(&mut self.refused);
        for (id, kind) in kinds.iter_mut() {
            let waiting =
                self.lines.get(&id).map_or(0, VecDeque::len) + refused.get(&id).unwrap_or(&0);
            kind.queued = if config.is_suspended() { 0 } else { waiting };
            startable += kind.queued.min(self.kinds.permits.counts(id).free());
            // Inner passes are part of other jobs, and only use up some of the limit.
            let inner = self.inner.held(id);
            kind.in_flight -= inner;
            kind.blocked = kind.blocked.min(kind.in_flight as f64);
            kind.named = kind.named.map(|limit| limit.saturating_sub(inner));
        }
        self.sampled_rejected = self.totals.rejected;
        let completed = self.totals.completed;
        Work {
            completed: completed - replace(&mut self.sampled_completed, completed),
            backlog: startable > 0,
            queued: startable,
            urgent: false,
            ran_dry: take(&mut self.ran_dry),
            hands_over: !self.turns.is_empty() && config.firmness() == Firmness::Auto,
            kinds,
            max_threads: config.max_threads(),
        }
    }

    fn steer(&mut self, decision: &Decision) {
        self.window.steer(decision);
        self.sampler.steer(&self.kinds, decision);
    }
}
