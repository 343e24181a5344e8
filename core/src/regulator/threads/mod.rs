//! The thread states that pools and the application's own threads share.

mod lists;
mod progress;
mod sampler;
mod thread;

pub(super) use lists::{Slot, State};
pub(super) use sampler::Findings;
pub(crate) use thread::Thread;

use crate::Stats;
use lists::Lists;
use pwqr_agent::policy::{Census, KindId};
use pwqr_agent::probe::Blindness;
use sampler::{KindNews, Sighting};
use smallvec::SmallVec;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

struct Entry {
    thread: Arc<Thread>,
    seen: Option<Sighting>,
}

/// Threads to wake. They were chosen under the lock, and are woken by dropping this after it.
#[derive(Default)]
pub(super) struct WakeList(SmallVec<[Arc<Thread>; 4]>);

impl Drop for WakeList {
    fn drop(&mut self) {
        self.0.iter().for_each(|thread| thread.parker.unpark());
    }
}

/// Every thread of one regulator, by state.
#[derive(Default)]
pub(super) struct Threads {
    lists: Lists<Entry>,
    to_wake: WakeList,
    started: u64,
    /// How often a thread has come, gone or changed its state.
    changes: u64,
    peak_busy: usize,
    /// A younger job that is seen asleep stays `Running`.
    excuse_after: Duration,
    sampled_at: Duration,
    news: Census,
    kind_news: HashMap<KindId, KindNews>,
    blindness: Option<Blindness>,
}

impl Threads {
    pub fn add(&mut self, state: State) -> Arc<Thread> {
        let entry = |slot| Entry { thread: Arc::new(Thread::new(slot)), seen: None };
        let slot = self.lists.insert(state, entry);
        self.started += 1;
        self.changes += 1;
        self.get(slot).clone()
    }

    /// Undoes [`Threads::add`] for a thread that could not be started.
    pub fn withdraw(&mut self, thread: &Thread) {
        self.remove(thread);
        self.started -= 1;
    }

    /// Does nothing if the thread has left already.
    pub fn remove(&mut self, thread: &Thread) {
        if self.contains(thread) {
            self.lists.remove(thread.slot);
            self.changes += 1;
        }
    }

    fn contains(&self, thread: &Thread) -> bool {
        self.lists.get(thread.slot).is_some_and(|entry| std::ptr::eq(&*entry.thread, thread))
    }

    pub fn get(&self, slot: Slot) -> &Arc<Thread> {
        &self.lists[slot].thread
    }

    pub fn state(&self, slot: Slot) -> State {
        self.lists.state(slot)
    }

    pub fn set(&mut self, slot: Slot, state: State) {
        self.changes += u64::from(self.state(slot) != state);
        self.lists.set(slot, state);
        self.news.new_hints += usize::from(state == State::Hinted);
        if let (State::Running, Some(seen)) = (state, &mut self.lists[slot].seen) {
            seen.asleep = false;
        }
        self.get(slot).set_state(state);
    }

    /// Counts a sleeping thread as running, and wakes it.
    pub fn release(&mut self, slot: Slot) {
        self.set(slot, State::Running);
        self.notify(slot);
    }

    /// Wakes a thread without changing its state.
    pub fn notify(&mut self, slot: Slot) {
        self.to_wake.0.push(self.get(slot).clone());
    }

    /// Counts the long jobs that were overtaken again.
    pub fn recall_overtaken(&mut self) {
        let overtaken = Vec::from_iter(self.oldest_first(State::Overtaken));
        overtaken.into_iter().for_each(|slot| self.set(slot, State::Running));
    }

    /// Wakes threads without changing their state, so that they look around.
    pub fn notify_all(&mut self, state: State) {
        let threads = self.lists.oldest_first(state).map(|slot| self.lists[slot].thread.clone());
        self.to_wake.0.extend(threads);
    }

    /// The last step before the lock is released.
    pub fn commit(&mut self) -> WakeList {
        self.peak_busy = self.peak_busy.max(self.busy());
        std::mem::take(&mut self.to_wake)
    }

    pub fn len(&self) -> usize {
        self.lists.len()
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// If every job is asleep: a number that is the same for as long as none starts, ends or moves.
    pub fn stillness(&self) -> Option<u64> {
        let job = |slot| match self.state(slot) {
            state if State::IDLE.contains(&state) => Some(0),
            _ => self.is_blocked(slot).then(|| self.get(slot).jobs_so_far()),
        };
        Some(self.changes + self.slots().map(job).sum::<Option<u64>>()?)
    }

    pub fn count(&self, state: State) -> usize {
        self.lists.count(state)
    }

    /// Threads that are in a job, or on their way to one.
    pub fn busy(&self) -> usize {
        self.len() - State::IDLE.into_iter().map(|state| self.count(state)).sum::<usize>()
    }

    /// Running threads short of `limit`.
    pub fn room(&self, limit: usize) -> usize {
        limit.saturating_sub(self.count(State::Running))
    }

    /// Running threads beyond `limit`.
    pub fn excess(&self, limit: usize) -> usize {
        self.count(State::Running).saturating_sub(limit)
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.lists.slots()
    }

    pub fn oldest_first(&self, state: State) -> impl Iterator<Item = Slot> {
        self.lists.oldest_first(state)
    }

    pub fn newest_first(&self, state: State) -> impl Iterator<Item = Slot> {
        self.lists.newest_first(state)
    }

    /// Whether the thread is in a job, and not in pwqr's code on its way to one or from one.
    pub fn has_job(&self, slot: Slot) -> bool {
        match self.state(slot) {
            state if State::IDLE.contains(&state) => false,
            State::Stopped => true,
            _ => self.get(slot).job().is_some(),
        }
    }

    pub fn with_jobs(&self) -> impl Iterator<Item = &Arc<Thread>> {
        self.slots().filter(|&slot| self.has_job(slot)).map(|slot| self.get(slot))
    }

    /// The gauges of threads. Idle ones that `target` has no room for are `quarantined`.
    pub fn stats(&self, target: usize) -> Stats {
        let (busy, stopped) = (self.busy(), self.count(State::Stopped));
        let blocked = self.slots().filter(|&slot| self.is_blocked(slot)).count();
        let running = busy - stopped - blocked;
        let waiting = self.count(State::Waiting).min(target.saturating_sub(running));
        let oldest_job = self.with_jobs().map(|thread| thread.job_age()).max();
        let blind =
            |why| format!("{why}, so a thread counts as blocked once it stops using CPU time");
        Stats {
            running,
            blocked,
            waiting,
            quarantined: self.count(State::Waiting) - waiting,
            parked: self.count(State::Parked) + self.count(State::Queued) + stopped,
            stopped,
            threads: self.len(),
            busy,
            peak_busy: self.peak_busy,
            oldest_job_ms: oldest_job.unwrap_or_default().as_millis() as u64,
            threads_started: self.started,
            threads_retired: self.started - self.len() as u64,
            degraded: self.blindness.map(blind).into_iter().collect(),
            ..Stats::default()
        }
    }
}
