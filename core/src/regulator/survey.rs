//! Correcting the ledger from the scheduler: pick threads under the lock, read `/proc` without it,
//! then apply what is still true.

use super::hub::Desk;
use super::ledger::State;
use super::member::{Member, Stint};
use pwqr_agent::policy::{BLOCKED_PER_SURVEY, RUNNING_PER_SURVEY};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use smallvec::SmallVec;
use std::sync::Arc;
use std::time::Duration;

/// The blocked threads that a worker reads when deciding about itself, where latency matters.
const BLOCKED_PER_CHECK: usize = 4;

/// How old a survey may be and still serve a reader.
const FRESH: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Default)]
pub(super) struct Findings {
    /// How many threads changed state, each way.
    pub blocked: usize,
    pub woke: usize,
    /// Blocked threads whose turn in the rotation had not come.
    pub unread: usize,
}

type Suspects = SmallVec<[(Arc<Member>, Stint); 8]>;

fn suspect(member: &Arc<Member>) -> Option<(Arc<Member>, Stint)> {
    member.stint().map(|stint| (member.clone(), stint))
}

impl Desk<'_> {
    /// Samples the busy threads.
    pub fn survey(mut self) -> (Self, Findings) {
        self.surveyed_at = clock::now();
        let mut suspects = self.next_in_rotation(State::Running, RUNNING_PER_SURVEY);
        suspects.extend(self.next_in_rotation(State::Blocked, BLOCKED_PER_SURVEY));
        let unread = self.count(State::Blocked).saturating_sub(BLOCKED_PER_SURVEY);
        let (desk, changes) = self.observe(suspects);
        (desk, Findings { unread, ..changes })
    }

    /// Samples the busy threads for a reader, unless that has just been done.
    pub fn freshen(self) -> Self {
        if clock::now().saturating_sub(self.surveyed_at) < FRESH { self } else { self.survey().0 }
    }

    /// Samples the threads that would keep a worker on `cpu` from starting a job.
    pub fn check_neighbours(mut self, cpu: Cpu) -> Self {
        let mut suspects: Suspects =
            self.running().filter(|other| other.cpu() == cpu).filter_map(suspect).collect();
        // With CPUs to spare, a thread that has unblocked may be running on any of them.
        if !self.load().covers_cpus() {
            suspects.extend(self.next_in_rotation(State::Blocked, BLOCKED_PER_CHECK));
        }
        self.observe(suspects).0
    }

    fn next_in_rotation(&mut self, state: State, limit: usize) -> Suspects {
        let slots: SmallVec<[_; 8]> = self.ledger.oldest_first(state).take(limit).collect();
        if self.count(state) > limit {
            slots.iter().for_each(|&slot| self.ledger.set(slot, state));
        }
        slots.into_iter().filter_map(|slot| suspect(&self.ledger[slot].member)).collect()
    }

    fn observe(self, suspects: Suspects) -> (Self, Findings) {
        if suspects.is_empty() || self.closed {
            return (self, Findings::default());
        }
        let hub = self.hub;
        drop(self);
        let seen: SmallVec<[_; 8]> =
            suspects.iter().map(|(member, _)| member.probe.get()?.observe()).collect();
        let (mut desk, mut changes) = (hub.desk(), Findings::default());
        for ((member, stint), seen) in suspects.iter().zip(seen) {
            let slot = member.slot;
            let same =
                desk.ledger.get(slot).is_some_and(|entry| Arc::ptr_eq(&entry.member, member));
            let Some(seen) = seen.filter(|_| same && member.stint() == Some(*stint)) else {
                continue;
            };
            desk.troubles.blind = seen.cpu.err();
            match (desk.ledger.state(slot), seen.blocked) {
                (State::Running, true) => {
                    desk.set_state(slot, State::Blocked);
                    changes.blocked += 1;
                }
                (State::Blocked, false) => {
                    desk.set_state(slot, State::Running);
                    changes.woke += 1;
                }
                (State::Running, false) => {}
                _ => continue,
            }
            if let Ok(cpu) = seen.cpu {
                member.set_cpu(cpu);
            }
        }
        (desk, changes)
    }
}
