//! The admission queue: jobs that wait for room with no thread to wait in. They have not been accepted yet.

use super::timers::Pending;
use crate::kinds::KindId;
use crate::lock::{Lock, Locking};
use crate::pool::job::Timer;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Default)]
struct State {
    /// By kind, and then by their timers' numbers, which is in order of arrival.
    jobs: BTreeMap<(KindId, u64), (Timer, Pending)>,
    /// The kind that is served first next time.
    turn: KindId,
    is_closed: bool,
}

impl State {
    /// The first job of the first kind from this one on.
    fn first(&self, from: KindId) -> Option<(KindId, u64)> {
        self.jobs.range((from, 0)..).next().map(|(&key, _)| key)
    }

    fn firsts(&self, from: KindId) -> impl Iterator<Item = (KindId, u64)> {
        std::iter::successors(self.first(from), |&(kind, _)| self.first(after(kind)))
    }
}

fn after(kind: KindId) -> KindId {
    KindId(kind.0 + 1)
}

pub(crate) struct AdmissionQueue {
    state: Lock<State>,
    /// Spares submitters the lock in a pool whose queue has never been full.
    was_used: AtomicBool,
}

impl AdmissionQueue {
    pub fn new(locking: Locking) -> Self {
        Self { state: Lock::new(locking, State::default()), was_used: false.into() }
    }

    /// Whether a job of this kind is waiting, which a newcomer should not pass.
    pub fn has(&self, kind: KindId) -> bool {
        self.was_used.load(Relaxed) && self.state.lock().first(kind).is_some_and(|it| it.0 == kind)
    }

    /// Adds `wrap(job)`, or gives `job` back if the pool is shutting down.
    pub fn add<F>(&self, timer: Timer, job: F, wrap: impl FnOnce(F) -> Pending) -> Result<(), F> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(job);
        }
        self.was_used.store(true, Relaxed);
        let pending = wrap(job);
        state.jobs.insert((pending.kind, timer.number), (timer, pending));
        Ok(())
    }

    /// Takes a job out, unless it has been let in.
    pub fn remove(&self, kind: KindId, timer: Timer) -> Option<Pending> {
        Some(self.state.lock().jobs.remove(&(kind, timer.number))?.1)
    }

    /// Any job's kind and timer.
    pub fn first(&self) -> Option<(KindId, Timer)> {
        self.state.lock().jobs.first_key_value().map(|(&(kind, _), &(timer, _))| (kind, timer))
    }

    /// Passes jobs to `queue`, the kinds in turn, for as long as `accept` finds room for any. It does so
    /// under the lock, so that whoever does not find a job here finds it there.
    pub fn let_in<T>(
        &self,
        accept: impl Fn(KindId) -> Option<T>,
        mut queue: impl FnMut(Timer, Pending, T),
    ) {
        // Only as many as are here now, or a stream of newcomers would keep the caller from all else.
        let present = self.state.lock().jobs.len();
        for _ in 0..present {
            let mut state = self.state.lock();
            let earlier = state.firsts(KindId::OTHER).take_while(|&(kind, _)| kind < state.turn);
            let next =
                state.firsts(state.turn).chain(earlier).find_map(|key| Some((key, accept(key.0)?)));
            let Some((key, ticket)) = next else { return };
            let (timer, pending) = state.jobs.remove(&key).expect("it was just found");
            state.turn = after(key.0);
            queue(timer, pending, ticket);
        }
    }

    /// Refuses further jobs. Those that are waiting stay until they are taken out.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
    }
}
