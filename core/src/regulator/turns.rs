//! Threads stopped in the middle of a job, and their turns.
//!
//! A stopped thread may hold a lock that running ones need. So it resumes before any new job
//! starts, and every `turn` the longest stopped trade places with running threads. If none of those
//! can be stopped, they are resumed one turn later all the same.

use super::hub::{Desk, Hub};
use super::ledger::State;
use super::member::Member;
use crate::settings::Key;
use pwqr_agent::bell::Slot;
use pwqr_agent::signal::Signal;
use std::time::Duration;

impl Hub {
    #[inline]
    pub fn checkpoint(&self, member: &Member) {
        if self
            .flag
            .orders()
            .is_some_and(|orders| member.is_marked() || (orders.park && !member.is_protected()))
        {
            member.region.suspend(|| member.hidden(|| self.give_way(member)));
        }
    }

    fn give_way(&self, member: &Member) {
        let (mut desk, slot) = (self.desk(), member.slot);
        if desk.ledger.state(slot) == State::Hinted {
            return;
        }
        desk.set_state(slot, State::Running);
        if desk.stops_wanted() > 0 && !member.is_protected() {
            desk.stop(slot, false);
        }
        while desk.ledger.state(slot) == State::Stopped {
            drop(desk);
            self.bells.get(slot).wait(None);
            desk = self.desk();
        }
    }
}

impl Desk<'_> {
    fn stops_wanted(&self) -> usize {
        let due = self.overcommitted || self.hub.work.is_some();
        if self.closed { 0 } else { self.rotation + if due { self.load().excess() } else { 0 } }
    }

    fn stop(&mut self, slot: Slot, preempted: bool) {
        if self.load().excess() == 0 {
            self.rotation = self.rotation.saturating_sub(1);
        }
        self.ledger[slot].preempted = preempted;
        self.set_state(slot, State::Stopped);
    }

    fn resume_oldest(&mut self) {
        let Some(slot) = self.ledger.oldest(State::Stopped) else { return };
        let member = &self.ledger[slot].member;
        member.protect(self.settings.time(Key::Turn) / 2);
        member.region.resume();
        self.release(slot);
    }

    /// The part of settling that gives any room to stopped threads.
    pub fn resume_stopped(&mut self) {
        while self.count(State::Stopped) > 0 && (self.closed || self.load().room() > 0) {
            self.resume_oldest();
        }
        self.rotation = self.rotation.min(self.count(State::Stopped));
    }

    /// Signals threads in preemptible regions to stop, for as long as stops are wanted.
    pub fn preempt(&mut self, signal: Signal) {
        if self.stops_wanted() == 0 {
            return;
        }
        let candidates =
            self.running().filter(|member| member.region.is_inside() && !member.is_protected());
        for member in candidates.cloned().collect::<Vec<_>>() {
            let Some(probe) = member.probe.get().filter(|_| self.stops_wanted() > 0) else { break };
            let stopped = member.region.stop(signal, probe.tid());
            self.troubles.signal = stopped.err();
            if stopped == Ok(true) {
                self.totals.signals += 1;
                self.stop(member.slot, true);
            }
        }
    }

    /// The agent's part, on each tick. `began` is when the current turn did.
    pub fn take_turns(&mut self, began: &mut Option<Duration>, now: Duration) {
        // A thread that took the agent for dead has resumed by itself.
        let escaped = |&slot: &Slot| {
            self.ledger[slot].preempted && !self.ledger[slot].member.region.is_stopped()
        };
        for slot in self.ledger.oldest_first(State::Stopped).filter(escaped).collect::<Vec<_>>() {
            self.set_state(slot, State::Running);
        }
        if self.count(State::Stopped) == 0 {
            *began = None;
        } else if now - *began.get_or_insert(now) >= self.settings.time(Key::Turn) {
            *began = Some(now);
            match std::mem::take(&mut self.rotation) {
                0 => self.rotation = self.target.min(self.count(State::Stopped)),
                unanswered => (0..unanswered).for_each(|_| self.resume_oldest()),
            }
        }
    }
}
