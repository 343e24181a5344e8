//! The pool's one timer queue: for jobs that are delayed, that have a deadline, or that wait for room with a timeout.
//!
//! A delayed job is kept here, outside the queue and its counts, until it is due.

use crate::kinds::{KindId, WaiterId};
use crate::lock::{Guard, Lock, Locking};
use crate::pool::job::{Job, Position, Runnable, Timer};
use pwqr_agent::parker::Parker;
use pwqr_agent::sys::clock;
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
    /// Refuse a job that waits for room.
    GiveUp(WaiterId),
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
    /// When the timer thread will next look without being told.
    next_look: Duration,
    is_closed: bool,
    is_stopped: bool,
    /// How many threads are in [`Timers::flush`].
    flushers: usize,
}

pub(crate) struct Timers {
    state: Lock<State>,
    issued: AtomicU64,
    /// The timer thread's.
    parker: Parker,
}

impl Timers {
    pub fn new(locking: Locking) -> Self {
        let state = Lock::new(locking, State::default());
        Self { state, issued: AtomicU64::new(0), parker: Parker::default() }
    }

    pub fn issue(&self, due: Duration) -> Timer {
        Timer { due, number: self.issued.fetch_add(1, Relaxed) }
    }

    pub fn has_issued(&self) -> bool {
        self.issued.load(Relaxed) > 0
    }

    fn insert(&self, mut state: Guard<'_, State>, timer: Timer, item: Item) {
        state.items.insert(timer, item);
        if timer.due < state.next_look {
            state.next_look = Duration::ZERO;
            drop(state);
            self.parker.unpark();
        }
    }

    /// Keeps `wrap(job)` until it is due, or gives `job` back if the pool is shutting down.
    pub fn delay<F>(&self, timer: Timer, job: F, wrap: impl FnOnce(F) -> Pending) -> Result<(), F> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(job);
        }
        state.delayed += 1;
        self.insert(state, timer, Item::Delayed(wrap(job)));
        Ok(())
    }

    pub fn give_up_at(&self, timer: Timer, job: WaiterId) {
        self.insert(self.state.lock(), timer, Item::Alarm(Alarm::GiveUp(job)));
    }

    /// Sets a deadline's alarm, unless its job has gone already. One that goes later calls [`Timers::unwatch`].
    pub fn watch(&self, timer: Timer, job: &Arc<dyn Runnable>) {
        let mut state = self.state.lock();
        if job.header().is_waiting() {
            state.deadlines.insert(timer.number, timer.due);
            self.insert(state, timer, Item::Alarm(Alarm::Deadline(Arc::downgrade(job))));
        }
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
    /// there. Stops at the first alarm that is due.
    pub fn advance(&self, now: Duration, mut queue: impl FnMut(Pending)) -> Option<(Timer, Alarm)> {
        let mut state = self.state.lock();
        while let Some(first) = state.items.first_entry().filter(|first| first.key().due <= now) {
            match first.remove_entry() {
                (_, Item::Delayed(pending)) => queue(pending),
                (timer, Item::Alarm(alarm)) => {
                    state.deadlines.remove(&timer.number);
                    return Some((timer, alarm));
                }
            }
            self.count_out(&mut state);
        }
        None
    }

    /// For the timer thread: sleeps until some timer may be due. Returns false once it should exit.
    pub fn await_due(&self) -> bool {
        let mut state = self.state.lock();
        let due = state.items.first_key_value().map(|(timer, _)| timer.due);
        state.next_look = due.unwrap_or(Duration::MAX);
        drop(state);
        self.parker.park(due.map(|due| due.saturating_sub(clock::now())));
        !self.state.lock().is_stopped
    }

    /// Has the timer thread exit.
    pub fn stop(&self) {
        self.state.lock().is_stopped = true;
        self.parker.unpark();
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
                state = state.wait();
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
