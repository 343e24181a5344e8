//! The wait-for graph of the threads that sleep, and the permits that they have lent.

use super::JobKey;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};

/// A kind of job, as far as the graph needs to know.
pub(super) trait Limited: Clone + PartialEq {
    fn in_flight(&self) -> usize;
    fn limit(&self) -> usize;
}

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct SleeperId(u64);

pub(super) struct Sleeper<K> {
    /// It has one permit of each, and is in the middle of these jobs.
    pub holds: SmallVec<[K; 2]>,
    pub jobs: SmallVec<[JobKey; 2]>,
    /// The job that it has joined, and the kind of which it needs a permit, for itself or for that job.
    pub awaits: Option<JobKey>,
    pub wants: Option<K>,
}

pub(super) struct WaitGraph<K> {
    sleepers: BTreeMap<SleeperId, Sleeper<K>>,
    issued: u64,
    /// One for each permit that has been borrowed.
    loans: Vec<K>,
}

impl<K> Default for WaitGraph<K> {
    fn default() -> Self {
        Self { sleepers: BTreeMap::new(), issued: 0, loans: Vec::new() }
    }
}

impl<K: Limited> WaitGraph<K> {
    pub fn add(&mut self, sleeper: Sleeper<K>) -> SleeperId {
        self.issued += 1;
        self.sleepers.insert(SleeperId(self.issued), sleeper);
        SleeperId(self.issued)
    }

    /// Takes a sleeper off the list, unless it must wait for its permits. Returns whether it is off.
    pub fn wake(&mut self, id: SleeperId) -> bool {
        let may_wake = self.sleepers.get(&id).is_none_or(|sleeper| self.may_wake(sleeper));
        if may_wake {
            self.sleepers.remove(&id);
        }
        may_wake
    }

    /// For one that waits only for its permits, and so for threads that are awake.
    pub fn set_holds(&mut self, id: SleeperId, holds: SmallVec<[K; 2]>) {
        if let Some(sleeper) = self.sleepers.get_mut(&id) {
            (sleeper.holds, sleeper.awaits, sleeper.wants) = (holds, None, None);
        }
    }

    /// Wakes a sleeper with a loan of the permit that it wants, if it may have one.
    pub fn lend_to(&mut self, id: SleeperId) -> Option<K> {
        let borrower = self.sleepers.get(&id)?;
        let kind = borrower.wants.clone().filter(|kind| kind.in_flight() >= kind.limit())?;
        let may_borrow = self.has_unused_permit(&kind)
            && (self.is_awaited_by_holder(borrower, &kind) || self.is_deadlocked(id));
        (may_borrow && self.wake(id)).then(|| {
            self.loans.push(kind.clone());
            kind
        })
    }

    pub fn repay(&mut self, kind: &K) {
        self.loans.iter().position(|loan| loan == kind).map(|at| self.loans.swap_remove(at));
    }

    fn may_wake(&self, sleeper: &Sleeper<K>) -> bool {
        sleeper.holds.iter().all(|kind| !self.loans.contains(kind) || self.has_unused_permit(kind))
    }

    fn holders(&self, kind: &K) -> impl Iterator<Item = SleeperId> {
        self.sleepers.iter().filter(|(_, it)| it.holds.contains(kind)).map(|(&id, _)| id)
    }

    /// Whether one more job may be at work. The first test is for a limit that has just been lowered, and that
    /// the jobs in flight exceed by themselves.
    fn has_unused_permit(&self, kind: &K) -> bool {
        let asleep = self.holders(kind).count();
        asleep > self.loans.iter().filter(|loan| *loan == kind).count()
            || kind.in_flight().saturating_sub(asleep) < kind.limit()
    }

    fn is_awaited_by_holder(&self, borrower: &Sleeper<K>, kind: &K) -> bool {
        let joiner = |joined: &&Sleeper<K>| {
            self.sleepers
                .values()
                .find(|it| it.awaits.is_some_and(|job| joined.jobs.contains(&job)))
        };
        // Jobs that join each other in a ring would make the chain endless.
        let mut chain = std::iter::successors(Some(borrower), joiner).take(self.sleepers.len());
        chain.any(|sleeper| sleeper.holds.contains(kind))
    }

    /// The sleepers of which one must go on before this one can, or `None` if a thread that is awake could help it.
    fn blockers(&self, sleeper: &Sleeper<K>) -> Option<Vec<SleeperId>> {
        let runs_it = |it: &Sleeper<K>| sleeper.awaits.is_some_and(|job| it.jobs.contains(&job));
        if let Some((&runner, _)) = self.sleepers.iter().find(|(_, it)| runs_it(it)) {
            return Some(vec![runner]);
        }
        let kind = sleeper.wants.as_ref()?;
        let holders = Vec::from_iter(self.holders(kind));
        (holders.len() >= kind.in_flight().max(kind.limit())).then_some(holders)
    }

    /// Whether all that it waits for are asleep, and so on, and some of those wait for it in turn.
    fn is_deadlocked(&self, id: SleeperId) -> bool {
        let (mut reached, mut unvisited) = (BTreeSet::new(), vec![id]);
        while let Some(next) = unvisited.pop() {
            let Some(blockers) = self.blockers(&self.sleepers[&next]) else { return false };
            unvisited.extend(blockers.into_iter().filter(|&blocker| reached.insert(blocker)));
        }
        reached.contains(&id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A name, its jobs in flight and its limit.
    type Kind = (char, usize, usize);

    impl Limited for Kind {
        fn in_flight(&self) -> usize {
            self.1
        }

        fn limit(&self) -> usize {
            self.2
        }
    }

    fn sleeper(holds: &[Kind], job: usize, awaits: usize, wants: Option<Kind>) -> Sleeper<Kind> {
        let (jobs, awaits) = ([JobKey(job)].into_iter().collect(), Some(JobKey(awaits)));
        Sleeper { holds: holds.into(), jobs, awaits, wants }
    }

    #[test]
    fn a_holder_lends_to_what_it_waits_for_and_to_no_stranger() {
        let (mut graph, db) = (WaitGraph::default(), ('d', 2, 2));
        graph.add(sleeper(&[db], 1, 2, None));
        graph.add(sleeper(&[], 2, 3, None));
        let [helper, stranger] = [3, 7].map(|job| graph.add(sleeper(&[], job, 9, Some(db))));
        assert_eq!([stranger, helper].map(|id| graph.lend_to(id)), [None, Some(db)]);
    }

    #[test]
    fn one_of_a_deadlock_borrows_once_all_are_asleep_and_the_lender_waits_for_it() {
        let (mut graph, a, b) = (WaitGraph::default(), ('a', 2, 2), ('b', 1, 1));
        let bystander = graph.add(sleeper(&[], 0, 10, Some(b)));
        let first = graph.add(sleeper(&[a], 1, 11, Some(b)));
        let lender = graph.add(sleeper(&[b], 2, 12, Some(a)));
        assert_eq!(graph.lend_to(first), None);
        graph.add(sleeper(&[a], 3, 13, Some(b)));
        assert_eq!([bystander, first].map(|id| graph.lend_to(id)), [None, Some(b)]);

        // The borrower's permit is in flight now.
        let b = ('b', 2, 1);
        graph.loans = vec![b];
        graph.set_holds(lender, [b].into_iter().collect());
        assert!(!graph.wake(lender));
        graph.repay(&b);
        assert!(graph.wake(lender));
    }
}
