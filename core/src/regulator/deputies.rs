//! Keeping an idle worker on each busy CPU, for that CPU's sentinel to ring.
//!
//! The kernel wakes a thread where it last ran. A spare from another CPU would wake there, behind
//! a running job, while the vacant CPU idled. So a spare moves to a CPU that has none ahead of time.

use super::hub::Desk;
use super::ledger::State;
use super::member::Member;
use pwqr_agent::bell::Slot;
use pwqr_agent::sys::sched::Cpu;

/// How many of the most recently idle workers are searched for a deputy's successor.
const SUCCESSORS: usize = 32;

impl Desk<'_> {
    /// Where jobs block, spares stand by, so that the next block waits for no thread to start.
    pub fn wants_standby(&self) -> bool {
        self.wants_replacements() && self.load().blocked > 0 && !self.load().is_capped()
    }

    pub fn is_on_standby(&self, member: &Member) -> bool {
        self.wants_standby() && (self.count(State::Waiting) == 1 || self.is_deputy(member.slot))
    }

    fn is_deputy(&self, slot: Slot) -> bool {
        self.hub.sentinels.deputy(self.ledger[slot].member.cpu()) == Some(slot)
    }

    /// A worker is about to sleep on `cpu`.
    pub fn stand_by(&mut self, member: &Member, cpu: Cpu) {
        let (last, was_deputy) = (member.cpu(), self.is_deputy(member.slot));
        member.set_cpu(cpu);
        if was_deputy {
            self.find_deputy(last);
        }
        // One that stays while a retune or a timer rings it must not displace a warmer one.
        if self.hub.sentinels.deputy(cpu).is_none()
            || self.ledger.newest(State::Waiting) == Some(member.slot)
        {
            self.hub.sentinels.appoint(cpu, Some(member.slot));
        }
    }

    /// A worker is about to start jobs on `cpu`.
    pub fn take_seat(&mut self, member: &Member, cpu: Cpu) {
        member.set_cpu(cpu);
        let unstaffed = self.hub.sentinels.occupy(cpu);
        if unstaffed && self.load().covers_cpus() && !self.vacancies.contains(&cpu) {
            self.vacancies.push(cpu);
        }
    }

    /// A worker is no longer idle.
    pub fn relieve_deputy(&mut self, slot: Slot) {
        self.ledger[slot].posting = None;
        if self.is_deputy(slot) {
            self.find_deputy(self.ledger[slot].member.cpu());
        }
    }

    fn find_deputy(&self, cpu: Cpu) {
        let mut idle = self.ledger.newest_first(State::Waiting).take(SUCCESSORS);
        self.hub.sentinels.appoint(cpu, idle.find(|&other| self.ledger[other].member.cpu() == cpu));
    }

    /// Posts surplus spares to the CPUs that have none. Vacancies that remain call for a new thread.
    pub fn fill_vacancies(&mut self) {
        while let Some(&cpu) = self.vacancies.last() {
            if self.wants_standby()
                && self.wants_sentinels()
                && self.hub.sentinels.deputy(cpu).is_none()
            {
                let Some(slot) =
                    self.ledger.newest_first(State::Waiting).find(|&slot| !self.is_deputy(slot))
                else {
                    return;
                };
                self.ledger[slot].posting = Some(cpu);
                self.ledger[slot].member.set_cpu(cpu);
                self.hub.sentinels.appoint(cpu, Some(slot));
                self.ring(slot);
            }
            self.vacancies.pop();
        }
    }
}
