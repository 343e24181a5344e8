//! Regulating a pool's workers: waking one for queued work, and deciding whether one may go on.
//! `README.md` in this folder describes the protocol.

use super::hub::{Desk, Hub, Work};
use super::ledger::State;
use super::member::Member;
use crate::settings::{Key, Mode};
use nix::errno::Errno;
use pwqr_agent::bell::Slot;
use pwqr_agent::policy::Seat;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;

/// How many of the most recently idle workers are considered for a CPU's deputy.
const DEPUTY_CANDIDATES: usize = 16;
/// The last spare of a pool with a backlog outstays its idle timeout, or it would only be replaced.
const STANDBY_RECHECK: std::time::Duration = std::time::Duration::from_secs(1);

/// Proof that a worker is counted as a searcher. It ends in [`Hub::found_work`] or [`Hub::rest`].
#[must_use]
pub(crate) struct Search(());

impl Hub {
    /// Sees to it that a job that was just queued gets a worker.
    #[inline]
    pub fn notify(&self) {
        if !self.gate.is_attended() {
            self.settle();
        }
    }

    #[cold]
    fn settle(&self) {
        drop(self.desk());
    }

    fn has_work(&self) -> bool {
        self.work.as_ref().is_some_and(|work| work.any())
    }

    /// Whether a worker between jobs must call [`Hub::rest`]. Usually one relaxed load.
    #[inline]
    pub fn summons(&self, member: &Member) -> bool {
        self.flag.orders().is_some_and(|orders| {
            orders.hold || (orders.recount && member.is_marked()) || self.flag.take()
        })
    }

    /// Lets a worker poll for work without sleeping, unless `limit` others are.
    pub fn begin_search(&self, limit: usize) -> Option<Search> {
        (self.gate.searchers() < limit).then(|| {
            self.gate.begin_search();
            Search(())
        })
    }

    /// Submitters may have counted on this searcher for more jobs than the one it took.
    pub fn found_work(&self, _: Search) {
        if self.gate.end_search() && self.has_work() {
            self.settle();
        }
    }

    /// Gives up the worker's place, and waits until there is both work and room for it, which may
    /// be at once. Returns `None` if the thread should exit.
    pub fn rest(&self, member: &Member, search: Option<Search>) -> Option<Search> {
        let mut desk = self.desk();
        if search.is_some() {
            self.gate.end_search(); // Settling looks at the queue.
        }
        desk.set_state(member.slot, State::Waiting);
        desk.await_work(member)
    }

    /// The first call of a thread that [`Hub::hire`] asked for.
    pub fn report_for_work(&self, member: &Member) -> Option<Search> {
        self.desk().await_work(member)
    }

    /// Enters one more idle worker if the pool needs it. The caller starts its thread.
    pub fn hire(&self) -> Option<Arc<Member>> {
        let mut desk = self.desk();
        desk.hiring = false;
        desk.is_short_handed().then(|| {
            let member = desk.add(State::Waiting);
            self.bells.get(member.slot); // Allocates here, so that a sentinel never does.
            member
        })
    }

    /// Records whether the thread for a hired worker could be started.
    pub fn hired(&self, member: &Member, outcome: Result<(), Errno>) {
        let mut desk = self.desk();
        desk.troubles.spawn = outcome.err();
        if outcome.is_err() {
            if desk.ledger.state(member.slot) == State::Running {
                self.gate.end_search();
            }
            desk.remove(member.slot);
            desk.totals.threads_started -= 1;
            desk.totals.spawn_failures += 1;
            desk.hiring = true; // The agent retries on a timer, and needs no alert.
        }
    }
}

impl Desk<'_> {
    /// The part of settling that matches workers to queued work.
    pub fn supply(&mut self, work: &dyn Work) {
        let gate = &self.hub.gate;
        let spare = self.ledger.newest(State::Waiting).filter(|_| self.has_room(Seat::Taken));
        self.backlog = spare.is_none() && work.any();
        if !self.backlog {
            gate.clear_full();
            // One searcher at a time: it wakes the next if it leaves work behind.
            if gate.searchers() == 0 && work.any() {
                match spare {
                    Some(slot) => {
                        gate.begin_search();
                        self.release(slot);
                    }
                    None => self.backlog = true,
                }
            }
        }
        if self.backlog {
            gate.set_full();
        }
        if !self.hiring && self.is_short_handed() {
            self.hiring = true;
            self.alert_agent();
        }
        let wanted = self.wants_replacements()
            && self.settings.is_on(Key::Sentinels)
            && !self.load().is_capped();
        self.hub.sentinels.brief(wanted, self.ledger.newest(State::Waiting));
    }

    fn has_room(&self, seat: Seat) -> bool {
        self.is_open() && self.load().admits(seat)
    }

    fn is_short_handed(&self) -> bool {
        let (threads, load) = (self.ledger.len(), self.load());
        // Where jobs block, one spare stands by, so that the next block waits for no thread to start.
        let standby = self.wants_replacements() && load.blocked > 0 && !load.is_capped();
        let needed = self.count(State::Waiting) == 0
            && self.backlog
            && (self.has_room(Seat::Taken) || standby);
        !self.closed && (threads < self.min_threads() || (needed && threads < self.max_threads()))
    }

    /// The wait of an idle worker. Any ring of its bell, a sentinel's included, makes it check
    /// whether the threads that keep it out are really running.
    fn await_work(mut self, member: &Member) -> Option<Search> {
        let (hub, slot) = (self.hub, member.slot);
        let mut idle_since = None;
        let mut checked = false;
        loop {
            let cpu = Cpu::current();
            if self.ledger.state(slot) == State::Running {
                member.set_cpu(cpu);
                hub.sentinels.occupy(cpu);
                return Some(Search(())); // Counted by whoever released us.
            }
            if self.closed || self.ledger.len() > self.max_threads() {
                self.remove(slot);
                return None;
            }
            if self.is_open() && hub.has_work() {
                if self.has_room(Seat::Taken) || self.has_room(self.seat(cpu)) {
                    hub.gate.begin_search();
                    self.set_state(slot, State::Running);
                    continue;
                }
                if !checked && self.mode() == Mode::Regulated && !self.load().is_capped() {
                    self = self.check_neighbours(cpu);
                    checked = true;
                    continue;
                }
            }

            let now = clock::now();
            let idle = now - *idle_since.get_or_insert(now);
            let patience = (self.ledger.len() > self.min_threads())
                .then(|| self.settings.time(Key::IdleTimeout).saturating_sub(idle));
            if patience.is_some_and(|left| left.is_zero())
                && !(self.backlog && self.count(State::Waiting) == 1)
            {
                self.remove(slot);
                return None;
            }
            self.stand_by(member, cpu);
            drop(self);
            hub.bells
                .get(slot)
                .wait(patience.map(|left| if left.is_zero() { STANDBY_RECHECK } else { left }));
            (self, checked) = (hub.desk(), false);
        }
    }

    /// Makes an idle worker the one that the sentinel of its CPU rings.
    fn stand_by(&mut self, member: &Member, cpu: Cpu) {
        let sentinels = &self.hub.sentinels;
        if sentinels.deputy(member.cpu()) == Some(member.slot) {
            sentinels.appoint(member.cpu(), None);
        }
        member.set_cpu(cpu);
        sentinels.appoint(cpu, Some(member.slot));
    }

    /// Finds another deputy if `slot`, which is no longer idle, was one.
    pub fn relieve_deputy(&mut self, slot: Slot) {
        let cpu = self.ledger[slot].member.cpu();
        if self.hub.sentinels.deputy(cpu) == Some(slot) {
            let mut idle = self.ledger.newest_first(State::Waiting).take(DEPUTY_CANDIDATES);
            self.hub
                .sentinels
                .appoint(cpu, idle.find(|&other| self.ledger[other].member.cpu() == cpu));
        }
    }
}
