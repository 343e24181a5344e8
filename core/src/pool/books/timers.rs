//! Jobs that are not due yet. They are outside the queue and its counts until then.

use crate::kinds::KindId;
use crate::lock::{Lock, Locking};
use crate::pool::job::{Job, Position, Timer};
use std::collections::BTreeMap;
use std::time::Duration;

type Delayed = (Job, KindId, Position);

#[derive(Default)]
struct State {
    pending: BTreeMap<Timer, Delayed>,
    issued: u64,
    cancelled: u64,
    /// When the thread that releases jobs will next look by itself.
    next_look: Option<Duration>,
    closed: bool,
    /// How many threads are in [`Timers::flush`].
    flushers: usize,
}

pub(crate) struct Timers(Lock<State>);

/// Whether the thread that releases jobs must be woken, or would sleep past a new one.
#[derive(Eq, PartialEq)]
pub(crate) enum Added {
    InTime,
    Earliest,
}

impl Timers {
    pub fn new(locking: Locking) -> Self {
        Self(Lock::new(locking, State::default()))
    }

    /// Adds `wrap(job, its timer)`, or gives `job` back if the pool is shutting down.
    pub fn add<F>(
        &self,
        due: Duration,
        job: F,
        wrap: impl FnOnce(F, Timer) -> Delayed,
    ) -> Result<Added, F> {
        let mut state = self.0.lock();
        if state.closed {
            return Err(job);
        }
        state.issued += 1;
        let timer = Timer { due, number: state.issued };
        state.pending.insert(timer, wrap(job, timer));
        if state.next_look.is_some_and(|look| look <= due) {
            return Ok(Added::InTime);
        }
        state.next_look = Some(due);
        Ok(Added::Earliest)
    }

    /// Takes a job out, unless it has been released.
    pub fn cancel(&self, timer: Timer) -> Option<(Job, KindId)> {
        let mut state = self.0.lock();
        let (job, kind, _) = state.pending.remove(&timer)?;
        state.cancelled += 1;
        self.announce(&state);
        Some((job, kind))
    }

    /// Passes each job that is due to `queue`, under the lock, so that whoever does not find a job
    /// here finds it there. Returns when the next is due.
    pub fn release(&self, now: Duration, mut queue: impl FnMut(Delayed)) -> Option<Duration> {
        let mut state = self.0.lock();
        while let Some(first) = state.pending.first_entry().filter(|it| it.key().due <= now) {
            queue(first.remove());
            self.announce(&state);
        }
        state.next_look = state.pending.first_key_value().map(|(timer, _)| timer.due);
        state.next_look
    }

    /// Refuses further jobs. The pending ones stay until they are due or cancelled.
    pub fn close(&self) {
        self.0.lock().closed = true;
    }

    /// Takes out the job that is due first.
    pub fn cancel_first(&self) -> Option<Job> {
        let mut state = self.0.lock();
        let (_, (job, ..)) = state.pending.pop_first()?;
        state.cancelled += 1;
        self.announce(&state);
        Some(job)
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().pending.is_empty()
    }

    /// Waits until each job that is pending now has been released or cancelled.
    pub fn flush(&self) {
        let mut state = self.0.lock();
        let timers = Vec::from_iter(state.pending.keys().copied());
        state.flushers += 1;
        for timer in timers {
            while state.pending.contains_key(&timer) {
                state = state.wait(None);
            }
        }
        state.flushers -= 1;
    }

    fn announce(&self, state: &State) {
        if state.flushers > 0 {
            self.0.notify_all();
        }
    }

    /// Calls `read` with how many are pending and how many were cancelled, while none is released.
    pub fn read<R>(&self, read: impl FnOnce(usize, u64) -> R) -> R {
        let state = self.0.lock();
        read(state.pending.len(), state.cancelled)
    }
}
