//! Where accepted jobs wait.
//!
//! Ordinary jobs go to a lock-free queue, or, when a job submits them, to its worker's own queue,
//! from which other workers steal. All other jobs go to the lanes.

use super::dispatch::Dispatch;
use super::entry::Entry;
use super::lanes::{Lane, Lanes};
use super::local::{Local, persist};
use super::stealers::Stealers;
use super::turns::Source;
use crossbeam_deque::{Injector, Steal, Stealer};
use pwqr_agent::sys::clock;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// A worker that collides with others at the shared queue this often within one timer tick is
/// running tiny jobs, and takes them in batches for the rest of that tick. Longer jobs are taken
/// one by one, so that none waits behind a job that blocks.
const COLLISIONS: u32 = 3;
/// The most jobs that one steal moves.
const BATCH: usize = 32;

/// Which parts of the queue a pool uses.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Shape {
    /// All of them.
    Stealing,
    /// No local queues, so that jobs start in order.
    Ordered,
    /// Lanes alone. They can be preallocated, and never spin on a preempted thread.
    Locked,
}

pub(super) struct Queue {
    shape: Shape,
    /// The pool has one thread, whose order not even a sweep may disturb.
    strict: AtomicBool,
    shared: Injector<Entry>,
    pub lanes: Lanes,
    stealers: Stealers<Entry>,
}

impl Queue {
    pub fn new(shape: Shape, lanes: Lanes) -> Self {
        let (strict, shared, stealers) = Default::default();
        Self { shape, strict, shared, lanes, stealers }
    }

    pub fn set_threads(&self, threads: usize) {
        self.strict.store(self.shape == Shape::Ordered && threads == 1, Relaxed);
    }

    #[inline(always)]
    pub fn push(&self, entry: Entry, how: Dispatch, local: Option<&Local>) {
        match (self.shape, local) {
            (shape, _) if shape == Shape::Locked || !how.is_ordinary() => {
                self.lanes.lock().push(entry, how.priority.into(), how.front)
            }
            (Shape::Stealing, Some(local)) => {
                self.list(local);
                local.jobs.push(entry);
            }
            _ => self.shared.push(entry),
        }
    }

    /// `tick` is the coarse clock. The usual paths do without `or_else`, which is not inlined here.
    #[inline(always)]
    pub fn pop(&self, local: &Local, tick: Duration) -> Option<Entry> {
        local.lane.set(Lane::Default);
        if let Some(entry) = self.pop_lanes(Lane::Default, local) {
            return Some(entry);
        }
        let first = local.turns.borrow_mut().next(tick, || local.jobs.len());
        if first != Source::Own
            && let Some(entry) = self.pop_in_turn(first, local)
        {
            return Some(entry);
        }
        if let Some(entry) = local.pop() {
            return Some(entry);
        }
        self.pop_elsewhere(local)
    }

    #[inline(always)]
    fn pop_lanes(&self, last: Lane, local: &Local) -> Option<Entry> {
        let (entry, lane) = self.lanes.any(last).then(|| self.lanes.lock().pop(last))??;
        local.lane.set(lane);
        Some(entry)
    }

    fn pop_in_turn(&self, mut source: Source, local: &Local) -> Option<Entry> {
        loop {
            let entry = match source {
                Source::Own => return None,
                Source::Outside => self.pop_shared(local),
                Source::Others => self.steal(local),
            };
            if entry.is_some() {
                return entry;
            }
            source = local.turns.borrow_mut().skip();
        }
    }

    #[inline(always)]
    fn pop_elsewhere(&self, local: &Local) -> Option<Entry> {
        if local.turns.borrow().steals_first()
            && let Some(entry) = self.steal(local)
        {
            return Some(entry);
        }
        if let Some(entry) = self.pop_shared(local) {
            return Some(entry);
        }
        self.steal(local).or_else(|| self.pop_lanes(Lane::Background, local))
    }

    #[inline]
    fn pop_shared(&self, local: &Local) -> Option<Entry> {
        if self.strict.load(Relaxed) || self.lanes.any(Lane::Swept) {
            let mut lanes = self.lanes.lock();
            let swept = lanes.pop(Lane::Swept).inspect(|&(_, lane)| local.lane.set(lane));
            return swept.map(|(entry, _)| entry).or_else(|| persist(|| self.shared.steal()));
        }
        let (mut count, mut tick) = local.collisions.get();
        if count >= COLLISIONS && tick != clock::coarse() {
            count = 0;
        }
        let entry = loop {
            let batches = count >= COLLISIONS && self.shape == Shape::Stealing;
            let attempt = match batches && local.jobs.is_empty() {
                true => self.shared.steal_batch_and_pop(self.receive_batch(local)),
                false => self.shared.steal(),
            };
            match attempt {
                Steal::Success(entry) => break Some(entry),
                Steal::Empty => break None,
                Steal::Retry if tick == clock::coarse() => count += 1,
                Steal::Retry => (count, tick) = (1, clock::coarse()),
            }
        };
        local.collisions.set((count, tick));
        entry
    }

    fn steal(&self, local: &Local) -> Option<Entry> {
        // Evening out the queues gives the jobs in each equal turns.
        let steal_from = |victim: &Arc<Stealer<Entry>>| {
            persist(|| match victim.len().saturating_sub(local.jobs.len()) / 2 {
                0 | 1 => victim.steal(),
                half => victim
                    .steal_batch_with_limit_and_pop(self.receive_batch(local), half.min(BATCH)),
            })
        };
        self.stealers.read(|list| {
            // Each search starts one further on, so that every queue gets its turn.
            let first = local.steals.replace(local.steals.get().wrapping_add(1)) % list.len();
            let others = list[first..].iter().chain(&list[..first]);
            others
                .filter(|it| !Arc::ptr_eq(it, &local.stealer) && !it.is_empty())
                .find_map(steal_from)
        })
    }

    fn receive_batch<'a>(&self, local: &'a Local) -> &'a crossbeam_deque::Worker<Entry> {
        self.list(local);
        local.batched.set(true);
        &local.jobs
    }

    #[inline]
    fn list(&self, local: &Local) {
        if !local.listed.replace(true) {
            self.stealers.add(&local.stealer);
        }
    }

    /// Undoes the last pop.
    pub fn put_back(&self, entry: Entry, local: &Local) {
        self.lanes.lock().push(entry, local.lane.get(), true);
    }

    /// Jobs that are moving between queues can be missed. Whoever moves them tells the regulator
    /// afterwards, as a submitter does.
    pub fn any(&self) -> bool {
        let any_local =
            |list: &[Arc<Stealer<_>>]| list.iter().any(|it| !it.is_empty()).then_some(());
        !self.shared.is_empty()
            || self.lanes.any(Lane::Background)
            || self.stealers.read(any_local).is_some()
    }

    /// Hands a worker's own jobs to the others, before it rests or exits.
    pub fn abandon(&self, local: &Local) {
        if local.listed.replace(false) {
            let jobs = std::iter::from_fn(|| persist(|| local.stealer.steal()));
            jobs.for_each(|entry| self.shared.push(entry));
            self.stealers.remove(&local.stealer);
        }
    }

    /// Takes the stale entries out of the lanes, the shared queue and the caller's own.
    pub fn sweep(&self, local: Option<&Local>) -> Vec<Entry> {
        let mut stale = Vec::new();
        let mut sift = |entry: Entry| {
            if entry.is_stale() {
                stale.push(entry);
                return None;
            }
            Some(entry)
        };
        if let Some(Local { jobs, .. }) = local {
            let live = Vec::from_iter(std::iter::from_fn(|| jobs.pop()).filter_map(&mut sift));
            live.into_iter().rev().for_each(|entry| jobs.push(entry));
        }
        let mut lanes = self.lanes.lock();
        lanes.sift(&mut sift);
        // The shared queue gives up only its head, so its live entries move to a lane.
        let shared = std::iter::from_fn(|| persist(|| self.shared.steal())).take(self.shared.len());
        shared.filter_map(sift).for_each(|entry| lanes.push(entry, Lane::Swept, false));
        stale
    }
}

impl Drop for Queue {
    /// A pool ends once its jobs have, which may leave stale entries.
    fn drop(&mut self) {
        let mut lanes = self.lanes.lock();
        let in_lanes = std::iter::from_fn(|| Some(lanes.pop(Lane::Background)?.0));
        let shared = std::iter::from_fn(|| persist(|| self.shared.steal()));
        in_lanes.chain(shared).for_each(Entry::discard);
    }
}

#[cfg(all(test, not(pwqr_loom)))]
mod tests {
    use super::super::closure::Closure;
    use super::super::entry::Job;
    use super::*;
    use crate::lock::Locking;

    #[test]
    fn entries_are_freed_with_their_queue() {
        let queue = Queue::new(Shape::Stealing, Lanes::new(Locking::Plain, 0).unwrap());
        let token = Arc::new(());
        for how in [Dispatch::new(), Dispatch::new().front()] {
            let token = token.clone();
            let job = Job::Plain(Closure::new(move || drop(token)));
            queue.push(Entry::new(job, Default::default()), how, None);
        }
        drop(queue);
        assert_eq!(Arc::strong_count(&token), 1);
    }
}
