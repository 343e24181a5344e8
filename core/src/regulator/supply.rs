//! Regulating a pool's workers: waking one for queued work, and deciding whether one may go on.
//! `README.md` in this folder describes the protocol.

use super::hub::{Desk, Hub, Work};
use super::ledger::State;
use super::member::Member;
use crate::settings::{Key, Mode};
use nix::errno::Errno;
use pwqr_agent::policy::Seat;
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;

/// A spare on standby outstays its idle timeout, since it would only be replaced. It asks again
/// after this long.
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

    pub(super) fn has_work(&self) -> bool {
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
        let has_room = self.has_room(Seat::Taken);
        self.backlog = !has_room && work.any();
        if !self.backlog {
            gate.clear_full();
            // One searcher at a time: it wakes or hires the next if it leaves work behind.
            if gate.searchers() == 0 && work.any() {
                match self.ledger.newest(State::Waiting).filter(|_| has_room) {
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
        self.fill_vacancies();
        if !self.hiring && self.is_short_handed() {
            self.hiring = true;
            self.alert_agent();
        }
        self.hub.sentinels.brief(self.wants_sentinels(), self.ledger.newest(State::Waiting));
    }

    fn has_room(&self, seat: Seat) -> bool {
        self.is_open() && self.load().admits(seat)
    }

    fn is_short_handed(&self) -> bool {
        let threads = self.ledger.len();
        let no_spare = self.count(State::Waiting) == 0 && self.backlog;
        let needed = (no_spare && (self.has_room(Seat::Taken) || self.wants_standby()))
            || !self.vacancies.is_empty();
        !self.closed && (threads < self.min_threads() || (needed && threads < self.max_threads()))
    }

    /// The wait of an idle worker. Any ring of its bell, a sentinel's included, makes it check
    /// whether the threads that keep it out are really running.
    fn await_work(mut self, member: &Member) -> Option<Search> {
        let (hub, slot) = (self.hub, member.slot);
        let mut idle_since = None;
        let mut checked = false;
        let mut just_blocked = self.ledger[slot].blocked_in == Some(member.latest_stint());
        loop {
            let cpu = Cpu::current();
            if self.ledger.state(slot) == State::Running {
                self.take_seat(member, cpu);
                return Some(Search(())); // Counted by whoever released us.
            }
            if self.closed || self.ledger.len() > self.max_threads() {
                self.remove(slot);
                return None;
            }
            if self.is_open() && hub.has_work() {
                let pipelined = just_blocked && self.load().keeps_pipeline();
                if pipelined
                    || self.has_room(Seat::Taken)
                    || self.has_room(self.seat(cpu, idle_since.is_some()))
                {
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

            if let Some(posting) = self.ledger[slot].posting.take() {
                drop(self);
                posting.visit();
                (self, checked) = (hub.desk(), false);
                continue;
            }

            let now = clock::now();
            let idle = now - *idle_since.get_or_insert(now);
            let patience = (self.ledger.len() > self.min_threads())
                .then(|| self.settings.time(Key::IdleTimeout).saturating_sub(idle));
            if patience.is_some_and(|left| left.is_zero()) && !self.is_on_standby(member) {
                self.remove(slot);
                return None;
            }
            self.stand_by(member, cpu);
            just_blocked = false;
            drop(self);
            hub.bells
                .get(slot)
                .wait(patience.map(|left| if left.is_zero() { STANDBY_RECHECK } else { left }));
            (self, checked) = (hub.desk(), false);
        }
    }
}
