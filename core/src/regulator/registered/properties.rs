//! The five-state accounting, held against a model that is only counters.

use super::{Registered, Wakeup};
use crate::regulator::monitor::{Parts, Setup};
use crate::regulator::threads::State;
use crate::settings::{Key, Mode, Source, Value};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Debug)]
enum Op {
    Register,
    /// Each of these picks a thread in the right state by its index, if there is one.
    Unregister(usize),
    Block(usize),
    Unblock(usize),
    Wait(usize, bool),
    Park(usize),
    Wake(usize),
    WakeOvercommit(usize),
    SetTarget(usize),
}

fn op() -> impl Strategy<Value = Op> {
    let small = || 0..6usize;
    prop_oneof![
        4 => Just(Op::Register),
        1 => small().prop_map(Op::Unregister),
        2 => small().prop_map(Op::Block),
        2 => small().prop_map(Op::Unblock),
        4 => (small(), prop::bool::weighted(0.2)).prop_map(|(pick, stale)| Op::Wait(pick, stale)),
        2 => small().prop_map(Op::Park),
        2 => small().prop_map(Op::Wake),
        1 => small().prop_map(Op::WakeOvercommit),
        1 => (1..6usize).prop_map(Op::SetTarget),
    ]
}

#[derive(Default)]
struct Model {
    target: usize,
    running: usize,
    blocked: usize,
    /// Whether each thread in WAIT had a changed ticket, oldest first.
    in_wait: Vec<bool>,
    parked: usize,
}

impl Model {
    fn room(&self) -> usize {
        self.target.saturating_sub(self.running)
    }

    /// Returns the operation's result, and how many threads it told that they overcommit.
    fn apply(&mut self, op: &Op) -> (usize, usize) {
        let room = self.room();
        let (mut result, mut released) = (0, 0);
        match *op {
            Op::Register => self.running += 1,
            Op::SetTarget(target) => self.target = target,
            Op::Wake(count) | Op::WakeOvercommit(count) => {
                let forced = matches!(op, Op::WakeOvercommit(_));
                let from_wait =
                    count.min(self.in_wait.len()).min(if forced { count } else { room.max(1) });
                let from_park = if forced { (count - from_wait).min(self.parked) } else { 0 };
                self.in_wait.truncate(self.in_wait.len() - from_wait);
                self.parked -= from_park;
                released = from_wait + from_park;
                self.running += released;
                result = if forced { released } else { released.min(room) };
            }
            Op::Unblock(_) if self.blocked > 0 => {
                (self.blocked, self.running) = (self.blocked - 1, self.running + 1)
            }
            Op::Unblock(_) => {}
            _ if self.running == 0 => {}
            Op::Unregister(_) => self.running -= 1,
            Op::Block(_) => (self.running, self.blocked) = (self.running - 1, self.blocked + 1),
            Op::Park(_) => (self.running, self.parked) = (self.running - 1, self.parked + 1),
            Op::Wait(_, stale) => {
                self.running -= 1;
                self.in_wait.push(stale);
            }
        }
        while let Some(stale) =
            self.in_wait.iter().rposition(|&stale| stale).filter(|_| self.room() > 0)
        {
            self.in_wait.remove(stale);
            self.running += 1;
        }
        (result, released.saturating_sub(room))
    }
}

fn apply(registered: &Registered, op: &Op) -> (usize, usize) {
    if let Op::SetTarget(target) = *op {
        let target = Value::Count(target as u64);
        registered.monitor.edit(&Key::Concurrency.into(), target, Source::Application).unwrap();
    }
    let Parts { config, threads, role: waiters, .. } = &mut *registered.monitor.lock();
    let pick = |state, index: usize| {
        threads.oldest_first(state).nth(index % threads.count(state).max(1)).into_iter()
    };
    let mut result = 0;
    match *op {
        Op::Register => drop(threads.add(State::Running)),
        Op::Unregister(index) => {
            pick(State::Running, index).for_each(|slot| threads.remove(&threads.get(slot).clone()))
        }
        Op::Block(index) => {
            pick(State::Running, index).for_each(|slot| threads.set(slot, State::Excused))
        }
        Op::Unblock(index) => {
            pick(State::Excused, index).for_each(|slot| threads.set(slot, State::Running))
        }
        Op::Wait(index, stale) => {
            pick(State::Running, index).for_each(|slot| waiters.wait(threads, slot, stale))
        }
        Op::Park(index) => {
            pick(State::Running, index).for_each(|slot| threads.set(slot, State::Parked))
        }
        Op::Wake(count) => result = waiters.wake(threads, config.target(), count),
        Op::WakeOvercommit(count) => {
            result = waiters.wake_overcommit(threads, config.target(), count)
        }
        Op::SetTarget(_) => {}
    }
    let verdicts = threads.slots().filter_map(|slot| waiters.take_verdict(slot));
    (result, verdicts.filter(|&verdict| verdict == Wakeup::Overcommitted).count())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 500, ..Default::default() })]

    #[test]
    fn the_states_agree_with_the_model(ops in prop::collection::vec(op(), 1..120)) {
        let registered = Registered::new(Setup::for_test(Mode::Regulator, 2));
        let mut model = Model { target: 2, ..Model::default() };
        for op in &ops {
            prop_assert_eq!(apply(&registered, op), model.apply(op), "{:?}", op);
            let stats = registered.monitor.read(|parts| parts.threads.stats(parts.config.target()));
            let waiting = model.in_wait.len().min(model.room());
            let expected = [model.running, model.blocked, waiting, model.in_wait.len() - waiting, model.parked];
            prop_assert_eq!([stats.running, stats.blocked, stats.waiting, stats.quarantined, stats.parked], expected);
            prop_assert_eq!(stats.threads, expected.iter().sum::<usize>());
            prop_assert!(stats.waiting == 0 || stats.running + stats.waiting <= model.target);
        }
    }
}
