//! Where accepted jobs wait.
//!
//! Ordinary jobs go to a lock-free queue, or, when a job submits them, to its worker's own queue,
//! from which idle workers steal. All others go to *lanes*, one per class, under a lock.

use super::closure::Closure;
use super::counters::FlushId;
use super::dispatch::{Dispatch, Priority};
use super::stealers::Stealers;
use super::timing::Stamp;
use crate::lock::{Guard, Lock, Locking};
use crossbeam_deque::{Injector, Steal, Stealer, Worker};
use crossbeam_utils::CachePadded;
use pwqr_agent::sys::clock;
use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

/// A worker prefers its own jobs, then outside ones, then other workers'. So that none starves, an
/// outside job goes first once in `FAIRNESS` jobs, and another worker's once in `STEAL_EVERY`.
const FAIRNESS: u32 = 64;
const STEAL_EVERY: u32 = 8 * FAIRNESS;
/// A worker that collides with others at the shared queue this often within one timer tick is
/// running tiny jobs, and takes them in batches for the rest of that tick. Longer jobs are taken
/// one by one, so that none waits behind a job that blocks.
const COLLISIONS: u32 = 3;
/// A worker runs its own jobs oldest first while it has at most this many. Beyond that it takes the
/// newest, so that a tree of jobs is walked in depth and stays in the cache, and only now and then
/// the oldest, so that none starves.
const DEEP: usize = 64;
const OLDEST_EVERY: u32 = 1024;
/// An empty lane keeps this many entries, or its reserve if that is more.
const KEPT_ENTRIES: usize = 1024;
const CLASSES: [Priority; 4] =
    [Priority::High, Priority::Default, Priority::Low, Priority::Background];
/// The lanes that go before ordinary jobs. The default lane holds jobs dispatched to the front.
const URGENT: u8 = 1 << Priority::High as u8 | 1 << Priority::Default as u8;

pub(super) struct Entry {
    pub job: Closure,
    pub queued_at: Option<Stamp>,
    pub after: Option<FlushId>,
}

/// A worker's own queue.
pub(super) struct Local {
    jobs: Worker<Entry>,
    stealer: Arc<Stealer<Entry>>,
    /// Whether `stealer` is in [`Queue::stealers`], as it is whenever `jobs` is not empty.
    listed: Cell<bool>,
    /// Whether a batch has come in since [`Local::take_batched`].
    batched: Cell<bool>,
    pops: Cell<u32>,
    steals: Cell<usize>,
    /// The class of the job that was popped last.
    class: Cell<Priority>,
    /// How many collisions there were, and in which tick.
    collisions: Cell<(u32, Duration)>,
}

impl Local {
    pub fn new() -> Self {
        let jobs = Worker::new_lifo();
        Self {
            stealer: Arc::new(jobs.stealer()),
            jobs,
            listed: Cell::new(false),
            batched: Cell::new(false),
            pops: Cell::new(0),
            steals: Cell::new(0),
            class: Cell::default(),
            collisions: Cell::default(),
        }
    }

    #[inline(always)]
    fn pop(&self) -> Option<Entry> {
        if self.jobs.len() > DEEP && self.pops.get() % OLDEST_EVERY != OLDEST_EVERY - 1 {
            self.jobs.pop()
        } else {
            self.pop_oldest()
        }
    }

    fn pop_oldest(&self) -> Option<Entry> {
        std::iter::repeat_with(|| self.stealer.steal())
            .find(|attempt| !attempt.is_retry())?
            .success()
    }

    /// A worker that has just been called in often replaces a blocked one, which may be waiting for
    /// the very jobs that it submitted. So for its first `FAIRNESS` jobs it steals before it takes
    /// outside ones, or every thread could end up a parent that waits for its child.
    pub fn begin_run(&self) {
        self.pops.set(0);
    }

    /// Whether jobs were moved here that another worker may have missed on their way.
    #[inline]
    pub fn take_batched(&self) -> bool {
        self.batched.replace(false)
    }
}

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

/// `occupied` and `stealers` are read after the regulator's fences, like the queues themselves.
pub(super) struct Queue {
    shape: Shape,
    reserve: usize,
    /// Bit `n` is set while lane `n` has a job.
    occupied: AtomicU8,
    shared: Injector<Entry>,
    lanes: CachePadded<Lock<[VecDeque<Entry>; 4]>>,
    stealers: Stealers<Entry>,
}

/// A locked lane.
pub(super) struct Lane<'a> {
    queue: &'a Queue,
    lanes: Guard<'a, [VecDeque<Entry>; 4]>,
    how: Dispatch,
}

impl Lane<'_> {
    pub fn has_free_entry(&self) -> bool {
        let lane = &self.lanes[self.how.priority as usize];
        self.queue.reserve > 0 && lane.len() < lane.capacity()
    }

    pub fn push(mut self, entry: Entry) {
        let lane = &mut self.lanes[self.how.priority as usize];
        if self.how.front {
            lane.push_front(entry)
        } else {
            lane.push_back(entry)
        }
        self.queue.occupied.fetch_or(1 << self.how.priority as u8, Relaxed);
    }
}

impl Queue {
    /// Fails if `reserve` entries for each class cannot be allocated.
    pub fn new(
        shape: Shape,
        locking: Locking,
        reserve: usize,
    ) -> Result<Self, std::collections::TryReserveError> {
        let mut lanes: [VecDeque<Entry>; 4] = Default::default();
        lanes.iter_mut().try_for_each(|lane| lane.try_reserve_exact(reserve))?;
        Ok(Self {
            shape,
            reserve,
            occupied: AtomicU8::new(0),
            shared: Injector::new(),
            lanes: Lock::new(locking, lanes).into(),
            stealers: Default::default(),
        })
    }

    pub fn lane(&self, how: Dispatch) -> Lane<'_> {
        Lane { queue: self, lanes: self.lanes.lock(), how }
    }

    #[inline(always)]
    pub fn push(&self, entry: Entry, how: Dispatch, local: Option<&Local>) {
        match (self.shape, local) {
            (shape, _) if shape == Shape::Locked || !how.is_ordinary() => {
                self.lane(how).push(entry)
            }
            (Shape::Stealing, Some(local)) => {
                self.list(local);
                local.jobs.push(entry);
            }
            _ => self.shared.push(entry),
        }
    }

    #[inline(always)]
    pub fn pop(&self, local: &Local) -> Option<Entry> {
        local.pops.set(local.pops.get().wrapping_add(1));
        local.class.set(Priority::Default);
        if (self.occupied.load(Relaxed) & URGENT != 0 || local.pops.get().is_multiple_of(FAIRNESS))
            && let Some(entry) = self.pop_out_of_turn(local)
        {
            return Some(entry);
        }
        if local.listed.get()
            && let Some(entry) = local.pop()
        {
            return Some(entry);
        }
        (local.pops.get() < FAIRNESS)
            .then(|| self.steal(local))
            .flatten()
            .or_else(|| self.pop_shared(local))
            .or_else(|| self.steal(local))
            .or_else(|| self.pop_lanes(u8::MAX, local))
    }

    fn pop_out_of_turn(&self, local: &Local) -> Option<Entry> {
        self.pop_lanes(URGENT, local).or_else(|| match local.pops.get() % STEAL_EVERY {
            0 => self.steal(local),
            _ => self.shared.steal().success(),
        })
    }

    #[inline]
    fn pop_shared(&self, local: &Local) -> Option<Entry> {
        let (mut count, mut tick) = local.collisions.get();
        if count >= COLLISIONS && tick != clock::coarse() {
            count = 0;
        }
        let entry = loop {
            let attempt = if count >= COLLISIONS && self.shape == Shape::Stealing {
                self.pop_batch(local)
            } else {
                self.shared.steal()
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

    fn pop_batch(&self, local: &Local) -> Steal<Entry> {
        self.list(local);
        local.batched.set(true);
        self.shared.steal_batch_and_pop(&local.jobs)
    }

    /// Undoes the last pop.
    pub fn put_back(&self, entry: Entry, local: &Local) {
        self.lane(Dispatch::new().priority(local.class.get()).front()).push(entry);
    }

    /// Jobs that are moving between queues can be missed. Whoever moves them tells the regulator
    /// afterwards, as a submitter does.
    pub fn any(&self) -> bool {
        let any_local =
            |list: &[Arc<Stealer<_>>]| list.iter().any(|it| !it.is_empty()).then_some(());
        !self.shared.is_empty()
            || self.occupied.load(Relaxed) != 0
            || self.stealers.read(any_local).is_some()
    }

    pub fn any_high(&self) -> bool {
        self.occupied.load(Relaxed) & 1 << Priority::High as u8 != 0
    }

    pub fn lock_acquisitions(&self) -> u64 {
        self.lanes.acquisitions()
    }

    /// Hands a worker's own jobs to the others, before it rests or exits.
    pub fn abandon(&self, local: &Local) {
        if local.listed.replace(false) {
            std::iter::from_fn(|| local.pop_oldest()).for_each(|entry| self.shared.push(entry));
            self.stealers.remove(&local.stealer);
        }
    }

    #[inline]
    fn list(&self, local: &Local) {
        if !local.listed.replace(true) {
            self.stealers.add(&local.stealer);
        }
    }

    fn steal(&self, local: &Local) -> Option<Entry> {
        self.stealers.read(|list| {
            // Each search starts one further on, so that every queue gets its turn.
            let first = local.steals.replace(local.steals.get().wrapping_add(1)) % list.len();
            let others = list[first..].iter().chain(&list[..first]);
            let mut victims =
                others.filter(|it| !Arc::ptr_eq(it, &local.stealer) && !it.is_empty());
            victims.find_map(|victim| self.steal_from(victim, local))
        })
    }

    fn steal_from(&self, victim: &Stealer<Entry>, local: &Local) -> Option<Entry> {
        let attempt = || {
            if !local.jobs.is_empty() || victim.len() == 1 {
                return victim.steal();
            }
            self.list(local);
            local.batched.set(true);
            victim.steal_batch_and_pop(&local.jobs)
        };
        std::iter::repeat_with(attempt).find(|attempt| !attempt.is_retry())?.success()
    }

    fn pop_lanes(&self, among: u8, local: &Local) -> Option<Entry> {
        if self.occupied.load(Relaxed) & among == 0 {
            return None;
        }
        let mut lanes = self.lanes.lock();
        let class = (self.occupied.load(Relaxed) & among).trailing_zeros() as usize;
        let lane = lanes.get_mut(class)?;
        let entry = lane.pop_front();
        local.class.set(CLASSES[class]);
        if lane.is_empty() {
            self.occupied.fetch_and(!(1 << class), Relaxed);
            lane.shrink_to(self.reserve.max(KEPT_ENTRIES));
        }
        entry
    }
}
