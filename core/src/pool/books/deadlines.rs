//! The jobs with deadlines that have not started, so that those which are too late can be found.

use crate::kinds::Kinds;
use crate::lock::{Lock, Locking};
use crate::pool::job::{Deadline, Joinable, Runnable, Timer, contain};
use pwqr_agent::sys::clock;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

#[derive(Default)]
struct State {
    /// Each job that has not started, by when to look at it again.
    alarms: BTreeMap<Timer, Weak<dyn Runnable>>,
    /// By the timer's number.
    due: BTreeMap<u64, Duration>,
    issued: u64,
    /// When the clerk will next look by itself.
    next_look: Option<Duration>,
}

/// The jobs with deadlines that are yet to start.
pub(crate) struct Deadlines {
    state: Lock<State>,
    kinds: Arc<Kinds>,
}

/// Travels with a job's closure, and takes the job off the list when that is run or dropped.
pub(crate) struct Watch {
    deadlines: Arc<Deadlines>,
    number: u64,
    deadline: Deadline,
}

impl Deadlines {
    pub fn new(kinds: Arc<Kinds>, locking: Locking) -> Self {
        Self { state: Lock::new(locking, State::default()), kinds }
    }

    /// Lists the job that `make` makes. Also returns whether the clerk must be woken for it.
    pub fn add<T>(
        self: &Arc<Self>,
        deadline: Deadline,
        make: impl FnOnce(Watch) -> Arc<dyn Joinable<T>>,
    ) -> (Arc<dyn Joinable<T>>, bool) {
        let due = deadline.next_check(&self.kinds).unwrap_or_default();
        let mut state = self.state.lock();
        state.issued += 1;
        let timer = Timer { due, number: state.issued };
        let promise = make(Watch { deadlines: self.clone(), number: timer.number, deadline });
        state.set(timer, Arc::downgrade(&(promise.clone() as Arc<dyn Runnable>)));
        let is_earliest = state.next_look.is_none_or(|look| due < look);
        state.next_look = state.next_look.filter(|_| !is_earliest).or(Some(due));
        (promise, is_earliest)
    }

    /// Passes each job that can no longer be in time to `expire`. Returns when to look again.
    pub fn sweep(&self, expire: impl Fn(Arc<dyn Runnable>)) -> Option<Duration> {
        // The clock is read once, or a stream of expiries would keep the caller from all else.
        let now = clock::now();
        loop {
            let mut state = self.state.lock();
            state.next_look = state.alarms.first_key_value().map(|(timer, _)| timer.due);
            if state.next_look.is_none_or(|due| now < due) {
                return state.next_look;
            }
            let (timer, alarm) = state.alarms.pop_first()?;
            state.due.remove(&timer.number);
            let Some(job) = alarm.upgrade() else { continue };
            let deadline = job.header().deadline().expect("it was listed for one");
            let later = deadline.next_check(&self.kinds);
            later.inspect(|&due| state.set(Timer { due, ..timer }, alarm));
            // From here on the application's code may run, even in a drop.
            drop(state);
            match later {
                Some(_) => contain(|| drop(job)).unwrap_or_default(),
                None => expire(job),
            }
        }
    }
}

impl State {
    fn set(&mut self, timer: Timer, job: Weak<dyn Runnable>) {
        self.due.insert(timer.number, timer.due);
        self.alarms.insert(timer, job);
    }
}

impl Watch {
    /// Runs the job, and notes how long it took.
    pub fn run<T>(self, job: impl FnOnce() -> T) -> T {
        let (kinds, deadline) = (self.deadlines.kinds.clone(), self.deadline);
        drop(self);
        deadline.time(&kinds, job)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut state = self.deadlines.state.lock();
        if let Some(due) = state.due.remove(&self.number) {
            state.alarms.remove(&Timer { due, number: self.number });
        }
    }
}
