//! Who goes through a gate next: the kinds in turn, and within a kind whoever came first.
//!
//! A thread that holds no pass is `Waiting`, and one that stands in line is `Queued`.

use super::inner::{InnerPasses, Request};
use crate::Stats;
use crate::kinds::{FairQueue, KindId, Permits, Started, WaiterId};
use crate::ledger::Ledger;
use crate::regulator::config::Config;
use crate::regulator::kind_sampler::KindSampler;
use crate::regulator::role::{Needs, Role, Work};
use crate::regulator::threads::{Findings, Slot, State, Threads};
use crate::regulator::window::Window;
use crate::settings::Key;
use pwqr_agent::policy::{Decision, Firmness};
use std::collections::HashMap;
use std::mem::take;
use std::sync::Arc;

pub(super) struct Turnstile {
    ledger: Arc<Ledger>,
    window: Window,
    line: FairQueue<Slot>,
    /// Those that would not wait since the last sample. To the policy they are queued, or a
    /// gate that is only ever tried would never widen.
    refused: HashMap<KindId, usize>,
    pub inner: InnerPasses,
    sampler: KindSampler,
    /// Whether at some moment since the last sample nobody could have gone in.
    ran_dry: bool,
}

impl Turnstile {
    pub fn new(ledger: Arc<Ledger>) -> Self {
        let inner = InnerPasses::new(ledger.kinds().clone());
        let (window, line, refused, sampler) = Default::default();
        Self { ledger, window, line, refused, inner, sampler, ran_dry: false }
    }

    fn permits(&self) -> &Permits {
        &self.ledger.kinds().permits
    }

    fn has_room(&self, config: &Config, threads: &Threads) -> bool {
        self.window.room(threads) > 0 && !config.is_suspended()
    }

    /// Takes a permit for a newcomer if it may go in. That passes nobody by: since the last settling, whoever stands
    /// in line has lacked either room or a permit of their kind.
    pub fn try_acquire(&self, config: &Config, threads: &Threads, kind: KindId) -> bool {
        self.has_room(config, threads) && self.permits().acquire(kind)
    }

    pub fn refuse(&mut self, kind: KindId) {
        *self.refused.entry(kind).or_default() += 1;
        self.ledger.reject(Some(kind));
    }

    pub fn join_line(&mut self, threads: &mut Threads, slot: Slot, kind: KindId) -> WaiterId {
        threads.set(slot, State::Queued);
        self.ledger.peak_with(threads.count(State::Queued) as u64);
        self.line.join(kind, |_| slot)
    }

    pub fn leave_line(&mut self, id: WaiterId) -> Slot {
        self.line.remove(id).expect("it stood in line")
    }

    /// Asks for an inner pass, and grants it if it can.
    pub fn ask(&mut self, config: &Config, threads: &mut Threads, slot: Slot, kind: KindId) {
        self.inner.ask(Request { slot, kind, arrival: self.line.now() });
        self.admit_inner(config, threads);
    }

    fn admit(&mut self, config: &Config, threads: &mut Threads) {
        while self.has_room(config, threads) {
            let Some(next) = self.line.next(|kind| self.permits().has_room(kind)) else {
                self.ran_dry = true;
                return;
            };
            self.permits().acquire_regardless(next.kind);
            threads.release(self.line.serve(next));
        }
    }

    /// A kind's last free permit goes to whoever asked first, whether for an inner pass or not. One that stands in line
    /// needs no room in the window then, since the other would have run in its stead.
    #[inline]
    fn admit_inner(&mut self, config: &Config, threads: &mut Threads) {
        while let Some(Request { slot, kind, arrival }) = self.inner.next() {
            self.permits().acquire_regardless(kind);
            let is_contested = !self.permits().has_room(kind) && !config.is_suspended();
            let earlier = self.line.of(kind).next().filter(|first| first.arrival < arrival);
            match earlier.filter(|_| is_contested) {
                Some(first) => threads.release(self.leave_line(first)),
                None => self.inner.admit(threads, slot),
            }
        }
    }

    /// Whether a sample could let somebody in. It cannot where only named limits are in the way.
    fn has_backlog(&self) -> bool {
        let may_open =
            |kind| !self.permits().has_named_limit(kind) || self.permits().has_room(kind);
        !self.refused.is_empty() || self.line.next(may_open).is_some()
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
        self.ledger.set_timing_interval(config.settings().count(Key::TimingInterval));
    }

    fn withdraw_permit(&mut self, _: &Threads, kind: KindId, _: Option<Started>) {
        self.ledger.kinds().withdraw_permit(kind);
    }

    fn report(&self, config: &Config, stats: &mut Stats) {
        (stats.waiting, stats.quarantined) = (stats.waiting + stats.quarantined, 0);
        self.ledger.report(stats.parked as u64, stats);
        self.window.report(config, self.ledger.kinds(), stats);
    }

    fn is_steered(&self) -> bool {
        true
    }

    fn work(&mut self, config: &Config, _: &Threads, findings: &Findings) -> Work {
        let mut kinds = self.sampler.sample(config, &self.ledger, findings);
        let mut startable = 0;
        let refused = take(&mut self.refused);
        for (id, kind) in kinds.iter_mut() {
            let waiting = self.line.of(id).count() + refused.get(&id).unwrap_or(&0);
            kind.queued = if config.is_suspended() { 0 } else { waiting };
            startable += kind.queued.min(self.permits().counts(id).free());
            // Inner passes are part of other jobs, and only use up some of the limit.
            let inner = self.inner.held(id);
            kind.in_flight -= inner;
            kind.blocked = kind.blocked.min(kind.in_flight as f64);
            kind.named = kind.named.map(|limit| limit.saturating_sub(inner));
        }
        Work {
            backlog: startable > 0,
            queued: startable,
            urgent: false,
            ran_dry: take(&mut self.ran_dry),
            hands_over: !self.line.is_empty() && config.firmness() == Firmness::Auto,
            kinds,
            max_threads: config.max_threads(),
        }
    }

    fn steer(&mut self, decision: &Decision) {
        self.window.steer(decision);
        self.sampler.steer(self.ledger.kinds(), decision);
    }
}
