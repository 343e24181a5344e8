//! The pool's one timer queue: for jobs that are delayed, that have a deadline, or that wait for room with a timeout.
//!
//! A delayed job is kept here, outside the queue and its counts, until it is due.

use crate::kinds::KindId;
use crate::lock::{Lock, Locking};
use crate::pool::job::{Job, Position, Runnable, Timer};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// A job that is yet to enter the queue.
pub(crate) struct Pending {
    pub job: Job,
    pub kind: KindId,
    pub position: Position,
}

/// What the timer thread is to do when a time has come.
pub(crate) enum Alarm {
    /// Refuse the job of this kind that waits for room.
    GiveUp(KindId),
    /// See whether a job can still end in time.
    Deadline(Weak<dyn Runnable>),
}

enum Item {
    Delayed(Pending),
    Alarm(Alarm),
}

#[derive(Default)]
struct State {
    items: BTreeMap<Timer, Item>,
    /// When each deadline's alarm is, by its timer's number, since it may be put off.
    deadlines: BTreeMap<u64, Duration>,
    /// How many jobs are delayed now, and how many such were cancelled.
    delayed: usize,
    cancelled: u64,
    /// When the timer thread will next look by itself.
    next_look: Option<Duration>,
    is_closed: bool,
    /// How many threads are in [`Timers::flush`].
    flushers: usize,
}

/// Whether the timer thread must be woken, or would sleep past a new timer.
#[must_use]
#[derive(Eq, PartialEq)]
pub(crate) enum Added {
    InTime,
    Earliest,
}

impl State {
    fn insert(&mut self, timer: Timer, item: Item) -> Added {
        self.items.insert(timer, item);
        if self.next_look.is_some_and(|look| look <= timer.due) {
            return Added::InTime;
        }
        self.next_look = Some(timer.due);
        Added::Earliest
    }
}

pub(crate) struct Timers {
    state: Lock<State>,
    issued: AtomicU64,
}

impl Timers {
    pub fn new(locking: Locking) -> Self {
        Self { state: Lock::new(locking, State::default()), issued: AtomicU64::new(0) }
    }

    pub fn issue(&self, due: Duration) -> Timer {
        Timer { due, number: self.issued.fetch_add(1, Relaxed) }
    }

    /// Keeps `wrap(job)` until it is due, or gives `job` back if the pool is shutting down.
    pub fn delay<F>(
        &self,
        timer: Timer,
        job: F,
        wrap: impl FnOnce(F) -> Pending,
    ) -> Result<Added, F> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(job);
        }
        state.delayed += 1;
        Ok(state.insert(timer, Item::Delayed(wrap(job))))
    }

    pub fn give_up_at(&self, timer: Timer, kind: KindId) -> Added {
        self.state.lock().insert(timer, Item::Alarm(Alarm::GiveUp(kind)))
    }

    /// Sets a deadline's alarm, unless its job has gone already. One that goes later calls [`Timers::unwatch`].
    pub fn watch(&self, timer: Timer, job: &Arc<dyn Runnable>) -> Added {
        let mut state = self.state.lock();
        if !job.header().is_waiting() {
            return Added::InTime;
        }
        state.deadlines.insert(timer.number, timer.due);
        state.insert(timer, Item::Alarm(Alarm::Deadline(Arc::downgrade(job))))
    }

    pub fn unwatch(&self, Timer { number, .. }: Timer) {
        let mut state = self.state.lock();
        state.deadlines.remove(&number).map(|due| state.items.remove(&Timer { due, number }));
    }

    /// Takes a timer out. Returns its job if that is a delayed one which has not been released.
    pub fn cancel(&self, timer: Timer) -> Option<Pending> {
        let mut state = self.state.lock();
        let Item::Delayed(pending) = state.items.remove(&timer)? else { return None };
        state.cancelled += 1;
        self.count_out(&mut state);
        Some(pending)
    }

    /// Passes each delayed job that is due to `queue`, under the lock, so that whoever does not find a job here finds it
    /// there. Stops at the first alarm that is due, or else says when to look again.
    pub fn advance(
        &self,
        now: Duration,
        mut queue: impl FnMut(Pending),
    ) -> Result<(Timer, Alarm), Option<Duration>> {
        let mut state = self.state.lock();
        while let Some(first) = state.items.first_entry().filter(|first| first.key().due <= now) {
            match first.remove_entry() {
                (_, Item::Delayed(pending)) => queue(pending),
                (timer, Item::Alarm(alarm)) => {
                    state.deadlines.remove(&timer.number);
                    return Ok((timer, alarm));
                }
            }
            self.count_out(&mut state);
        }
        state.next_look = state.items.first_key_value().map(|(timer, _)| timer.due);
        Err(state.next_look)
    }

    fn count_out(&self, state: &mut State) {
        state.delayed -= 1;
        if state.flushers > 0 {
            self.state.notify_all();
        }
    }

    /// Refuses further delayed jobs. Those that are here stay until they are due or cancelled.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
    }

    /// The timers of the jobs that are delayed now.
    pub fn delayed(&self) -> Vec<Timer> {
        let state = self.state.lock();
        let delayed = state.items.iter().filter(|(_, item)| matches!(item, Item::Delayed(_)));
        delayed.map(|(&timer, _)| timer).collect()
    }

    pub fn has_delayed(&self) -> bool {
        self.state.lock().delayed > 0
    }

    /// Waits until each job that is delayed now has been released or cancelled.
    pub fn flush(&self) {
        let (timers, mut state) = (self.delayed(), self.state.lock());
        state.flushers += 1;
        for timer in timers {
            while state.items.contains_key(&timer) {
                state = state.wait(None);
            }
        }
        state.flushers -= 1;
    }

    /// Calls `read` with how many jobs are delayed and how many were cancelled, while none is released.
    pub fn read<R>(&self, read: impl FnOnce(usize, u64) -> R) -> R {
        let state = self.state.lock();
        read(state.delayed, state.cancelled)
    }
}
