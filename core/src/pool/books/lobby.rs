//! Jobs that wait for room in the queue with no thread to wait in. They have not been accepted yet.

use crate::kinds::KindId;
use crate::lock::{Lock, Locking};
use crate::pool::job::{Job, Position, Timer};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub(crate) struct Guest {
    pub job: Job,
    pub kind: KindId,
    pub position: Position,
}

#[derive(Default)]
struct State {
    /// By when they give up.
    guests: BTreeMap<Timer, Guest>,
    /// For each kind that has any, their timers' numbers and times in order of arrival.
    lines: BTreeMap<KindId, BTreeSet<(u64, Duration)>>,
    /// The kind that is served first next time.
    turn: KindId,
    issued: u64,
    closed: bool,
}

impl State {
    fn remove(&mut self, timer: Timer) -> Option<Guest> {
        let guest = self.guests.remove(&timer)?;
        let line = self.lines.get_mut(&guest.kind).expect("each guest is in a line");
        line.remove(&(timer.number, timer.due));
        if line.is_empty() {
            self.lines.remove(&guest.kind);
        }
        Some(guest)
    }
}

pub(crate) struct Lobby {
    state: Lock<State>,
    /// Spares submitters the lock in a pool whose queue has never been full.
    was_used: AtomicBool,
}

impl Lobby {
    pub fn new(locking: Locking) -> Self {
        Self { state: Lock::new(locking, State::default()), was_used: false.into() }
    }

    /// Whether a job of this kind is waiting, which a newcomer should not pass.
    pub fn has(&self, kind: KindId) -> bool {
        self.was_used.load(Relaxed) && self.state.lock().lines.contains_key(&kind)
    }

    /// Adds `wrap(job, its timer)`, or gives `job` back if the pool is shutting down.
    pub fn add<F>(
        &self,
        until: Duration,
        job: F,
        wrap: impl FnOnce(F, Timer) -> Guest,
    ) -> Result<(), F> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(job);
        }
        self.was_used.store(true, Relaxed);
        state.issued += 1;
        let timer = Timer { due: until, number: state.issued };
        let guest = wrap(job, timer);
        state.lines.entry(guest.kind).or_default().insert((timer.number, timer.due));
        state.guests.insert(timer, guest);
        Ok(())
    }

    /// Takes a job out, unless it has been let in.
    pub fn remove(&self, timer: Timer) -> Option<Guest> {
        self.state.lock().remove(timer)
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().guests.is_empty()
    }

    /// Passes jobs to `queue`, the kinds in turn, for as long as `accept` finds room for any. It does so
    /// under the lock, so that whoever does not find a job here finds it there.
    pub fn let_in<T>(&self, accept: impl Fn(KindId) -> Option<T>, mut queue: impl FnMut(Guest, T)) {
        // Only as many as are here now, or a stream of newcomers would keep the caller from all else.
        let present = self.state.lock().guests.len();
        for _ in 0..present {
            let mut state = self.state.lock();
            let mut lines = state.lines.range(state.turn..).chain(state.lines.range(..state.turn));
            let next = lines.find_map(|(&kind, line)| Some((*line.first()?, accept(kind)?)));
            let Some(((number, due), ticket)) = next else { return };
            let guest = state.remove(Timer { due, number }).expect("it was in a line");
            state.turn = KindId(guest.kind.0.wrapping_add(1));
            queue(guest, ticket);
        }
    }

    /// Takes out a job whose patience has run out, or else says when the next one's will.
    pub fn take_overdue(&self, now: Duration) -> Result<Guest, Option<Duration>> {
        let mut state = self.state.lock();
        match state.guests.first_key_value().map(|(&timer, _)| timer) {
            Some(timer) if timer.due <= now => Ok(state.remove(timer).expect("just seen")),
            next => Err(next.map(|timer| timer.due)),
        }
    }

    /// Refuses further jobs. Those that are waiting stay until they are taken out.
    pub fn close(&self) {
        self.state.lock().closed = true;
    }

    /// Takes out the job that would give up first.
    pub fn take_first(&self) -> Option<Guest> {
        self.take_overdue(Duration::MAX).ok()
    }
}
