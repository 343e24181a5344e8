//! How waiters are served, at a gate and at a full queue: the kinds take turns, and within a kind the first
//! to come goes first.

use super::KindId;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// A moment in one queue's order of events.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Arrival(u64);

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct WaiterId {
    pub kind: KindId,
    pub arrival: Arrival,
}

fn all_of(kind: KindId) -> RangeInclusive<WaiterId> {
    WaiterId { kind, arrival: Arrival(0) }..=WaiterId { kind, arrival: Arrival(u64::MAX) }
}

pub(crate) struct FairQueue<T> {
    /// Each with its key in `turns`, if it has a turn. The first of each kind has.
    waiters: BTreeMap<WaiterId, (T, Option<Arrival>)>,
    turns: BTreeMap<Arrival, WaiterId>,
    clock: Arrival,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { waiters: BTreeMap::new(), turns: BTreeMap::new(), clock: Arrival::default() }
    }
}

impl<T> FairQueue<T> {
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// A moment after all so far.
    pub fn now(&mut self) -> Arrival {
        self.clock.0 += 1;
        self.clock
    }

    /// Adds a waiter behind the others of its kind.
    pub fn join(&mut self, kind: KindId, waiter: impl FnOnce(WaiterId) -> T) -> WaiterId {
        let id = WaiterId { kind, arrival: self.now() };
        self.waiters.insert(id, (waiter(id), None));
        self.give_turn(all_of(kind), id.arrival);
        id
    }

    /// Adds one that has a turn of its own. So such waiters go in the order in which they came, whatever their kinds.
    pub fn join_apart(&mut self, kind: KindId, waiter: T) -> WaiterId {
        let id = self.join(kind, |_| waiter);
        self.give_turn(id..=id, id.arrival);
        id
    }

    /// To the first of these, unless it has one.
    fn give_turn(&mut self, among: RangeInclusive<WaiterId>, turn: Arrival) {
        if let Some((&id, (_, own @ None))) = self.waiters.range_mut(among).next() {
            *own = Some(turn);
            self.turns.insert(turn, id);
        }
    }

    /// Whose turn it is, among the kinds that `may_go`.
    pub fn next(&self, mut may_go: impl FnMut(KindId) -> bool) -> Option<WaiterId> {
        self.turns.values().copied().find(|id| may_go(id.kind))
    }

    pub fn get(&self, id: WaiterId) -> &T {
        &self.waiters[&id].0
    }

    /// Those of one kind, oldest first.
    pub fn of(&self, kind: KindId) -> impl Iterator<Item = WaiterId> {
        self.waiters.range(all_of(kind)).map(|(&id, _)| id)
    }

    /// Takes out a waiter that has had its turn. Its kind goes to the back.
    pub fn serve(&mut self, id: WaiterId) -> T {
        let back = self.now();
        self.take(id, |_| back).expect("it was waiting")
    }

    /// Takes one out, unless it has gone. The next of its kind inherits its turn.
    pub fn remove(&mut self, id: WaiterId) -> Option<T> {
        self.take(id, |turn| turn)
    }

    fn take(&mut self, id: WaiterId, next_turn: impl FnOnce(Arrival) -> Arrival) -> Option<T> {
        let (waiter, turn) = self.waiters.remove(&id)?;
        if let Some(turn) = turn {
            self.turns.remove(&turn);
            self.give_turn(all_of(id.kind), next_turn(turn));
        }
        Some(waiter)
    }

    pub fn iter(&self) -> impl Iterator<Item = (WaiterId, &T)> {
        self.waiters.iter().map(|(&id, (waiter, _))| (id, waiter))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter's kind is that letter, and a capital has a turn of its own.
    fn queue(waiters: &str) -> (FairQueue<char>, Vec<WaiterId>) {
        let mut queue = FairQueue::default();
        let join = |it: char| match KindId(it.to_ascii_lowercase() as u16) {
            kind if it.is_uppercase() => queue.join_apart(kind, it),
            kind => queue.join(kind, |_| it),
        };
        let ids = waiters.chars().map(join).collect();
        (queue, ids)
    }

    fn serve(queue: &mut FairQueue<char>, kinds: &str) -> String {
        let may_go = |kind: KindId| kinds.contains(kind.0 as u8 as char);
        std::iter::from_fn(|| Some(queue.serve(queue.next(may_go)?))).collect()
    }

    #[test]
    fn kinds_take_turns_and_one_that_may_not_go_holds_up_no_other() {
        let (mut queue, _) = queue("cccaabbb");
        assert_eq!([serve(&mut queue, "bc"), serve(&mut queue, "a")], ["cbcbcb", "aa"]);
        assert!(queue.is_empty());
    }

    #[test]
    fn waiters_apart_keep_their_order_and_strand_none_of_their_kind() {
        assert_eq!(serve(&mut queue("AABAB").0, "ab"), "AABAB");
        assert_eq!(serve(&mut queue("AaaaAb").0, "ab"), "AAbaaa");
    }

    #[test]
    fn one_that_gives_up_leaves_its_turn_to_its_kind() {
        let (mut queue, ids) = queue("abab");
        assert_eq!([queue.remove(ids[0]), queue.remove(ids[0])], [Some('a'), None]);
        assert_eq!(serve(&mut queue, "ab"), "abb");
    }
}
