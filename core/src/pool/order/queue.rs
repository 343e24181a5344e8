//! Where accepted jobs wait.
//!
//! An ordinary job from outside goes to the inbox of its kind's line, so that kinds can take turns.
//! Where a pool promises an order, it goes to the line that all kinds have in common instead. When a
//! job submits it, it goes to that worker's own queue, from which other workers steal. All other jobs
//! go to the lanes of the common line.
//!
//! Wherever a job came from, if its kind is at its limit the worker moves it to its kind's line.

use super::by_kind::ByKind;
use super::lanes::{Lane, Lanes};
use super::line::Line;
use super::local::{Local, persist};
use super::popped::{Origin, Popped};
use super::stealers::Stealers;
use super::turns::Source;
use crate::kinds::{KINDS, KindId, Kinds, Permit};
use crate::lock::Locking;
use crate::pool::job::{Entry, Position, Priority};
use crossbeam_deque::{Steal, Stealer};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// A worker that collides with others at an inbox this often within one timer tick is
/// running tiny jobs, and takes them in batches for the rest of that tick. Longer jobs are taken
/// one by one, so that none waits behind a job that blocks.
const COLLISIONS: u32 = 3;
/// The most jobs that one steal moves.
const BATCH: usize = 32;

/// Which parts of the queue a pool uses.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Shape {
    /// All of them.
    Stealing,
    /// No local queues, so that jobs start in order.
    Ordered,
    /// Lanes alone. They can be preallocated, and never spin on a preempted thread.
    Locked,
}

pub(crate) struct Queue {
    shape: Shape,
    /// The pool has one thread, whose order not even a sweep may disturb.
    strict: AtomicBool,
    /// Outside jobs need not start in the order in which they came.
    takes_turns: AtomicBool,
    common: Line,
    by_kind: ByKind,
    kinds: Arc<Kinds>,
    stealers: Stealers<Entry>,
}

impl Queue {
    pub fn new(shape: Shape, lanes: Lanes, kinds: Arc<Kinds>, locking: Locking) -> Self {
        let (strict, takes_turns, stealers) = Default::default();
        let (common, by_kind) = (Line::new(lanes), ByKind::new(kinds.clone(), locking));
        Self { shape, strict, takes_turns, common, by_kind, kinds, stealers }
    }

    /// Those of the common line.
    #[inline]
    pub fn lanes(&self) -> &Lanes {
        &self.common.lanes
    }

    pub fn by_kind(&self) -> &ByKind {
        &self.by_kind
    }

    /// `is_automatic` says whether the concurrency is.
    pub fn retune(&self, threads: usize, is_automatic: bool) {
        self.strict.store(self.shape == Shape::Ordered && threads == 1, Relaxed);
        let takes_turns = self.shape == Shape::Stealing && is_automatic && threads > 1;
        self.takes_turns.store(takes_turns, Relaxed);
    }

    #[inline(always)]
    pub fn push(
        &self,
        entry: Entry,
        Position { priority, front }: Position,
        local: Option<&Local>,
    ) {
        match (self.shape, local) {
            (shape, _) if shape == Shape::Locked || priority != Priority::Default || front => {
                self.common.lanes.lock().push(entry, priority.into(), front)
            }
            (Shape::Stealing, Some(local)) => {
                self.list(local);
                local.jobs.push(entry);
            }
            _ => self.push_outside(entry),
        }
    }

    #[inline(always)]
    fn push_outside(&self, entry: Entry) {
        match self.takes_turns.load(Relaxed) {
            true => self.by_kind.push(entry),
            false => self.common.inbox.push(entry),
        }
    }

    /// `tick` is the coarse clock. The usual paths do without `or_else`, which is not inlined here.
    #[inline(always)]
    pub fn pop(&self, local: &Local, tick: Duration) -> Option<Popped<'_>> {
        if (self.by_kind.may_have(Priority::High) || self.common.lanes.any(Lane::Default))
            && let Some(popped) = self.pop_first(local)
        {
            return Some(popped);
        }
        let first = local.turns.borrow_mut().next(tick, || local.jobs.len());
        if first != Source::Own
            && let Some(popped) = self.pop_in_turn(first, local)
        {
            return Some(popped);
        }
        if let Some(entry) = local.pop() {
            return Some(Popped::new(entry));
        }
        self.pop_elsewhere(local)
    }

    /// The jobs that go before the ordinary ones.
    fn pop_first(&self, local: &Local) -> Option<Popped<'_>> {
        // A pool of lanes alone has all its ordinary jobs in the next one, and those that were held
        // are older.
        let held =
            || (self.shape == Shape::Locked).then(|| self.pop_class(Priority::Default, local))?;
        let high = self.pop_class(Priority::High, local);
        high.or_else(held).or_else(|| pop_lanes(&self.common, Lane::Default))
    }

    /// A job in a lane of this class. Those that were held have waited longest.
    fn pop_class(&self, class: Priority, local: &Local) -> Option<Popped<'_>> {
        // An ordinary job may have been passed over a moment ago, for want of a permit.
        let pop = |kind, line: &Line| match Lane::from(class) > Lane::Swept && line.any(Lane::Swept)
        {
            true => self.pop_ordinary(line, Some(kind), local),
            false => pop_lanes(line, Lane::last_of(class)),
        };
        let next = local.next_kind.get();
        let held = |indexes| self.by_kind.serve(class, indexes, local, pop);
        let common = || pop_lanes(&self.common, class.into());
        held(next..KINDS).or_else(|| held(0..next)).or_else(common)
    }

    fn pop_in_turn(&self, mut source: Source, local: &Local) -> Option<Popped<'_>> {
        loop {
            let popped = match source {
                Source::Own => return None,
                Source::Outside => self.pop_outside(local),
                Source::Others => self.steal(local),
            };
            if popped.is_some() {
                return popped;
            }
            source = local.turns.borrow_mut().skip();
        }
    }

    #[inline(always)]
    fn pop_elsewhere(&self, local: &Local) -> Option<Popped<'_>> {
        if local.turns.borrow().steals_first()
            && let Some(popped) = self.steal(local)
        {
            return Some(popped);
        }
        if let Some(popped) = self.pop_outside(local) {
            return Some(popped);
        }
        let last = || {
            [Priority::Low, Priority::Background]
                .into_iter()
                .find_map(|class| self.pop_class(class, local))
        };
        self.steal(local).or_else(last)
    }

    /// Goes round the kinds' lines and the common one, for one job each.
    #[inline]
    fn pop_outside(&self, local: &Local) -> Option<Popped<'_>> {
        let pop = |kind, line: &Line| self.pop_ordinary(line, Some(kind), local);
        let next = local.next_kind.get();
        if let Some(popped) = self.by_kind.serve(Priority::Default, next..KINDS, local, pop) {
            return Some(popped);
        }
        if (self.common.any(Lane::Swept) || self.strict.load(Relaxed))
            && let Some(popped) = self.pop_ordinary(&self.common, None, local)
        {
            local.next_kind.set(0);
            return Some(popped);
        }
        self.by_kind.serve(Priority::Default, 0..next, local, pop)
    }

    /// `kind` is the line's, unless it is the common one.
    #[inline(always)]
    fn pop_ordinary(&self, line: &Line, kind: Option<KindId>, local: &Local) -> Option<Popped<'_>> {
        if self.strict.load(Relaxed) || line.lanes.any(Lane::Swept) {
            let mut lanes = line.lanes.lock();
            let swept = lanes.pop(Lane::Swept).map(Popped::from_lane);
            return swept.or_else(|| persist(|| line.inbox.steal()).map(Popped::new));
        }
        let (mut count, mut tick) = local.collisions.get();
        if count >= COLLISIONS && tick != clock::coarse() {
            count = 0;
        }
        let popped = loop {
            let is_unlimited = || kind.is_none_or(|kind| self.kinds.permits.limit(kind).is_none());
            let batches = count >= COLLISIONS && self.shape == Shape::Stealing && is_unlimited();
            let attempt = match batches && local.jobs.is_empty() {
                true => line.inbox.steal_batch_and_pop(self.receive_batch(local)),
                false => line.inbox.steal(),
            };
            match attempt {
                Steal::Success(entry) => break Some(Popped::new(entry)),
                Steal::Empty => break None,
                Steal::Retry if tick == clock::coarse() => count += 1,
                Steal::Retry => (count, tick) = (1, clock::coarse()),
            }
        };
        local.collisions.set((count, tick));
        popped
    }

    fn steal(&self, local: &Local) -> Option<Popped<'_>> {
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
                .map(Popped::new)
        })
    }

    fn receive_batch<'a>(&self, local: &'a Local) -> &'a crossbeam_deque::Worker<Entry> {
        self.list(local);
        local.moved.set(true);
        &local.jobs
    }

    #[inline]
    fn list(&self, local: &Local) {
        if !local.listed.replace(true) {
            self.stealers.add(&local.stealer);
        }
    }

    /// Gets the job that was just popped a permit of its kind, or moves it to its kind's line.
    #[inline(always)]
    pub fn with_permit<'a>(
        &'a self,
        popped: Popped<'a>,
        local: &Local,
        cpu: Cpu,
    ) -> Option<(Entry, Permit<'a>)> {
        let (kind, permits) = (popped.kind(), &self.kinds.permits);
        let Origin { lane, is_own_line } = popped.origin;
        if let Some(permit) = popped.permit {
            return Some((popped.entry, permit));
        }
        let must_queue = permits.limit(kind).is_some()
            && !is_own_line
            && self.by_kind.has_ahead(kind, lane.unwrap_or(Lane::Swept));
        if !must_queue && let Some(permit) = permits.enter(kind, cpu) {
            return Some((popped.entry, permit));
        }
        local.moved.set(true);
        match lane {
            _ if is_own_line => self.put_back(popped),
            Some(lane) => self.by_kind.push_to_lane(popped.entry, lane, false),
            None => self.by_kind.push(popped.entry),
        }
        None
    }

    /// Undoes a pop.
    #[inline(always)]
    pub fn put_back(&self, popped: Popped<'_>) {
        let (Origin { lane, is_own_line }, entry) = (popped.origin, popped.without_permit());
        match is_own_line {
            true => self.by_kind.push_to_lane(entry, lane.unwrap_or(Lane::Swept), true),
            false => self.common.lanes.lock().push(entry, lane.unwrap_or(Lane::Default), true),
        }
    }

    /// Whether there is a job that is not known to be held by its kind's limit. Jobs that are moving
    /// between queues can be missed. Whoever moves them tells the regulator afterwards, as a
    /// submitter does.
    pub fn any(&self) -> bool {
        let any_local =
            |list: &[Arc<Stealer<_>>]| list.iter().any(|it| !it.is_empty()).then_some(());
        self.by_kind.any(Priority::Background)
            || self.common.any(Lane::Background)
            || self.stealers.read(any_local).is_some()
    }

    /// Whether there is such a job, of the default class or a higher one, that is in no worker's own queue
    /// and so takes turns with those.
    pub fn any_outside(&self) -> bool {
        self.shape == Shape::Stealing
            && (self.by_kind.any(Priority::Default) || self.common.any(Lane::Swept))
    }

    pub fn any_urgent(&self) -> bool {
        self.common.any(Lane::High) || self.by_kind.any(Priority::High)
    }

    /// Closes a worker's own queue, and moves its jobs to the shared one. Returns whether it was open.
    pub fn abandon(&self, local: &Local) -> bool {
        let was_listed = local.listed.replace(false);
        if was_listed {
            let jobs = std::iter::from_fn(|| persist(|| local.stealer.steal()));
            jobs.for_each(|entry| self.push_outside(entry));
            self.stealers.remove(&local.stealer);
        }
        was_listed
    }

    /// Takes out every job that is held by its kind's limit, or is waiting for its kind's turn.
    pub fn take_lines(&self) -> Vec<Entry> {
        let mut all = Vec::new();
        self.by_kind.sift(|entry| {
            all.push(entry);
            None
        });
        all
    }

    /// Takes the stale entries out of every line, the caller's own queue, and any other worker's that has
    /// over `most` entries. Those are swept no sooner because that moves their live jobs to the lines.
    pub fn sweep(&self, local: Option<&Local>, most: usize) -> Vec<Entry> {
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
        for other in self.stealers.read(|list| Some(list.to_vec())).unwrap_or_default() {
            let count = Some(other.len()).filter(|&len| len > most).unwrap_or(0);
            let entries = std::iter::from_fn(|| persist(|| other.steal())).take(count);
            entries.filter_map(&mut sift).for_each(|entry| self.push_outside(entry));
        }
        self.common.sift(&mut sift);
        self.by_kind.sift(&mut sift);
        stale
    }
}

#[inline(always)]
fn pop_lanes<'a>(line: &Line, last: Lane) -> Option<Popped<'a>> {
    line.lanes.any(last).then(|| line.lanes.lock().pop(last))?.map(Popped::from_lane)
}

#[cfg(all(test, not(pwqr_loom)))]
mod tests {
    use super::*;
    use crate::pool::job::{Closure, Job};

    #[test]
    fn entries_are_freed_with_their_queue() {
        let (lanes, kinds) = (Lanes::empty(Locking::Plain), Kinds::new(1, Locking::Plain));
        let queue = Queue::new(Shape::Stealing, lanes, kinds.into(), Locking::Plain);
        let token = Arc::new(());
        for (takes_turns, front) in [(false, false), (false, true), (true, false)] {
            queue.retune(2, takes_turns);
            let token = token.clone();
            let job = Job::Plain(Closure::new(move || drop(token)));
            queue.push(
                Entry::new(job, Default::default()),
                Position { priority: Priority::Default, front },
                None,
            );
        }
        drop(queue);
        assert_eq!(Arc::strong_count(&token), 1);
    }
}
