//! Counting jobs in and out: the bound, the closing of the pool, and every wait that depends on
//! how many jobs are left.
//!
//! No counter is shared between submitters and workers. Each only rises, so a reader that sums the
//! later stage first (finished, then accepted) can overestimate what is left but never
//! underestimate it.
//!
//! A waiter sets its [`Event`] bit and then reads the counters; a worker raises a counter and then
//! reads the bits. All four are `SeqCst`, so one of the two sees the other. The waiter holds the
//! lock from its write until it sleeps or is in line, and the worker takes the lock to notify.

use super::bound::Depth;
use super::room::Submitters;
use crate::SubmitError;
use crate::kinds::{KindId, Kinds};
use crate::lock::{Guard, Lock, Locking};
use crate::pool::job::FlushId;
use crossbeam_utils::CachePadded;
use pwqr_agent::parker::Parker;
use pwqr_agent::shim::Ordering::{Relaxed, SeqCst};
use pwqr_agent::shim::{AtomicBool, AtomicU32, AtomicU64, seq_cst_order};
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// In `Intake::accepted`: outside submitters are refused. The other bits count those accepted, so
/// that accepting and closing are ordered by one word.
const CLOSED: u64 = 1;
const ONE_JOB: u64 = 2;
/// The most jobs accepted between two looks at the queue's length, from outside and on one CPU.
const STRIDE: u64 = 64;
const WORKER_STRIDE: u64 = 512;

/// What a waiter wants to hear of; a bit in [`Counters::listeners`].
#[derive(Clone, Copy)]
enum Event {
    Taken = 1,
    Finished = 1 << 1,
    RanDry = 1 << 2,
}

/// A wait for the jobs that were accepted before it began.
struct Flush {
    id: FlushId,
    /// Unfinished jobs that were accepted after.
    later: u64,
}

/// One accepted job.
pub(crate) struct Ticket {
    pub number: u64,
    pub after: Option<FlushId>,
    /// The queue's length with this job, if it was looked at.
    pub depth: Option<u64>,
}

/// The counters of the workers that share one cache line.
#[derive(Default)]
pub(crate) struct Shard {
    spawned: AtomicU64,
    taken: AtomicU64,
    finished: AtomicU64,
    /// Those of the taken that left their entry in the queue.
    withdrawn: AtomicU64,
}

#[derive(Default)]
struct Intake {
    accepted: AtomicU64,
    /// Jobs numbered below this fit within the bound for certain.
    allowed: AtomicU64,
}

/// What a submitter needs in order to be accepted.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// Room in the queue for a job of this kind, at once.
    Room(KindId),
    /// The same, after the submitters that are waiting for some.
    Turn(KindId),
    /// A thread, out of `max_threads`.
    Thread,
    Nothing,
}

#[derive(Default)]
struct Waits {
    max_queued: u64,
    max_threads: u64,
    peak_queued: u64,
    flushes: Vec<Flush>,
    last_flush: FlushId,
    /// How often the pool has been seen idle. A waiter may run only after it is busy again.
    idle_sightings: u64,
    submitters: Submitters,
    /// A waiter for room that has other things to wait for too.
    wants_room: Option<Arc<Parker>>,
}

pub(crate) struct Counters {
    intake: CachePadded<Intake>,
    shards: Box<[CachePadded<Shard>]>,
    listeners: AtomicU32,
    /// While set, every job is accepted under the lock and gets a [`FlushId`].
    flushing: AtomicBool,
    waits: CachePadded<Lock<Waits>>,
    kinds: Arc<Kinds>,
}

impl Counters {
    pub fn new(shards: usize, kinds: Arc<Kinds>, locking: Locking) -> Self {
        Self {
            intake: Default::default(),
            shards: (0..shards.next_power_of_two()).map(|_| Default::default()).collect(),
            listeners: AtomicU32::new(0),
            flushing: AtomicBool::new(false),
            waits: Lock::new(locking, Waits::default()).into(),
            kinds,
        }
    }

    #[inline]
    pub fn shard(&self, cpu: Cpu) -> &Shard {
        &self.shards[cpu.0 as usize & (self.shards.len() - 1)]
    }

    pub fn set_limits(&self, max_queued: u64, max_threads: u64) {
        let mut waits = self.waits.lock();
        (waits.max_queued, waits.max_threads) = (max_queued, max_threads);
        self.intake.allowed.store(0, Relaxed);
        waits.wants_room.take().inspect(|parker| parker.unpark());
        self.call_next(waits);
    }

    /// Accepts a job. `worker` is the shard of a submitter that is one of the pool's own jobs:
    /// neither the bound nor closing holds it up, since it is what drains the queue.
    #[inline(always)]
    pub fn accept(&self, need: Need, worker: Option<&Shard>) -> Result<Ticket, SubmitError> {
        // A submitter that misses `flushing` is concurrent with the flush, which may wait for it.
        if matches!(need, Need::Room(_) | Need::Turn(_)) && !self.flushing.load(Relaxed) {
            let number = match worker {
                Some(shard) if shard.spawned.load(Relaxed) % WORKER_STRIDE == WORKER_STRIDE - 1 => {
                    None
                }
                Some(shard) => Some(shard.spawned.fetch_add(1, SeqCst)),
                None => self.try_accept(self.intake.allowed.load(Relaxed)),
            };
            if let Some(number) = number {
                return Ok(Ticket { number, after: None, depth: None });
            }
        }
        self.accept_slowly(need, worker)
    }

    #[inline]
    fn try_accept(&self, allowed: u64) -> Option<u64> {
        let enter =
            |word| (word & CLOSED == 0 && word / ONE_JOB < allowed).then_some(word + ONE_JOB);
        self.intake.accepted.fetch_update(SeqCst, SeqCst, enter).ok().map(|word| word / ONE_JOB)
    }

    #[cold]
    fn accept_slowly(&self, need: Need, worker: Option<&Shard>) -> Result<Ticket, SubmitError> {
        self.accept_locked(&mut self.waits.lock(), need, worker, None)
    }

    /// `me` is the submitter's parker, if it is waiting in line.
    fn accept_locked(
        &self,
        waits: &mut Waits,
        need: Need,
        worker: Option<&Shard>,
        me: Option<&Arc<Parker>>,
    ) -> Result<Ticket, SubmitError> {
        loop {
            let entered = self.accepted_from_outside();
            let depth @ Depth { queued, .. } = self.measure(waits);
            let number = match (worker, need) {
                (None, _) if self.is_closed() => return Err(SubmitError::ShutDown),
                (_, Need::Thread) if self.unfinished() >= waits.max_threads => {
                    return Err(SubmitError::NoThread);
                }
                (Some(shard), _) => Some(shard.spawned.fetch_add(1, SeqCst)),
                (_, Need::Room(kind) | Need::Turn(kind))
                    if !depth.has_room_for(kind, &self.kinds) =>
                {
                    return Err(SubmitError::Full);
                }
                (_, Need::Turn(_)) if !waits.submitters.is_turn_of(me, depth, &self.kinds) => {
                    return Err(SubmitError::Full);
                }
                (None, _) => {
                    // Look again at each job while that could set a small high-water mark.
                    let below_peak = waits.peak_queued.saturating_sub(queued);
                    let stride = below_peak.max(queued / STRIDE).clamp(1, STRIDE);
                    let allowed = entered + stride.min(depth.sure_room()).max(1);
                    self.intake.allowed.store(allowed, Relaxed);
                    self.try_accept(allowed)
                }
            };
            if let Some(number) = number {
                waits.peak_queued = waits.peak_queued.max(queued + 1);
                waits.flushes.iter_mut().for_each(|flush| flush.later += 1);
                let after = waits.flushes.last().map(|flush| flush.id);
                return Ok(Ticket { number, after, depth: Some(queued + 1) });
            }
        }
    }

    fn measure(&self, waits: &Waits) -> Depth {
        Depth { queued: self.queued(), max: waits.max_queued }
    }

    /// Accepts an outside job when its turn has come and there is room, within `timeout` or whenever.
    pub fn await_room(
        &self,
        kind: KindId,
        timeout: Option<Duration>,
    ) -> Result<Ticket, SubmitError> {
        let (began, mut waits) = (Instant::now(), self.waits.lock());
        let me = waits.submitters.join(kind);
        loop {
            let left = timeout.map(|timeout| timeout.saturating_sub(began.elapsed()));
            let answer = match self.accept_locked(&mut waits, Need::Turn(kind), None, Some(&me)) {
                Err(SubmitError::Full) if left == Some(Duration::ZERO) => {
                    Some(Err(SubmitError::TimedOut))
                }
                Err(SubmitError::Full) => None,
                answer => Some(answer),
            };
            answer.as_ref().inspect(|_| waits.submitters.leave(&me));
            // The turn may have passed to another, even if this one stays.
            self.call_next(waits);
            match answer {
                Some(answer) => return answer,
                None => me.park(left),
            };
            waits = self.waits.lock();
        }
    }

    /// Unlocks, and wakes the submitter whose turn it is. If there is no room for any, listens for some.
    fn call_next(&self, waits: Guard<'_, Waits>) {
        if !waits.submitters.is_empty() {
            let next = || waits.submitters.next(self.measure(&waits), &self.kinds).cloned();
            let next = next().or_else(|| {
                self.listen(Event::Taken);
                next()
            });
            drop(waits);
            next.inspect(|parker| parker.unpark());
        }
    }

    /// For the holder of the lock, which must read the counters afterwards.
    fn listen(&self, event: Event) {
        self.listeners.fetch_or(event as u32, SeqCst);
        seq_cst_order();
    }

    /// A job has left the queue.
    #[inline]
    pub fn take(&self, shard: &Shard) {
        shard.taken.fetch_add(1, SeqCst);
        self.announce(Event::Taken);
    }

    /// Unparks `parker` once, when there may be more room. The caller must look for some afterwards.
    pub fn unpark_on_room(&self, parker: &Arc<Parker>) {
        let mut waits = self.waits.lock();
        waits.wants_room = Some(parker.clone());
        self.listen(Event::Taken);
    }

    /// A limit has changed, and with it the room that each kind has.
    pub fn reconsider_room(&self) {
        self.announce(Event::Taken);
    }

    /// A job is leaving through its handle. Returns how many have on this shard.
    #[inline]
    pub fn withdraw(&self, shard: &Shard) -> u64 {
        shard.withdrawn.fetch_add(1, Relaxed) + 1
    }

    /// A job has ended, and its closure is gone.
    #[inline]
    pub fn finish(&self, shard: &Shard, after: Option<FlushId>) {
        match after {
            None => {
                shard.finished.fetch_add(1, SeqCst);
                self.announce(Event::Finished);
            }
            Some(after) => self.finish_during_flush(shard, after),
        }
    }

    #[cold]
    fn finish_during_flush(&self, shard: &Shard, after: FlushId) {
        let mut waits = self.waits.lock();
        shard.finished.fetch_add(1, SeqCst);
        let began_before = waits.flushes.iter_mut().filter(|flush| !flush.id.is_after(after));
        began_before.for_each(|flush| flush.later -= 1);
        // Only a flush that began after this job was accepted is waiting for it.
        if waits.flushes.last().is_some_and(|flush| flush.id.is_after(after)) {
            self.waits.notify_all();
        }
    }

    /// A thread that has finished jobs is not going on to another.
    pub fn ran_dry(&self) {
        self.announce(Event::RanDry);
    }

    #[inline]
    fn announce(&self, event: Event) {
        seq_cst_order();
        if self.listeners.load(SeqCst) & event as u32 != 0 {
            self.wake_listeners();
        }
    }

    #[cold]
    fn wake_listeners(&self) {
        let mut waits = self.waits.lock();
        waits.idle_sightings += u64::from(self.unfinished() == 0);
        self.listeners.store(0, SeqCst);
        waits.wants_room.take().inspect(|parker| parker.unpark());
        self.waits.notify_all();
        self.call_next(waits);
    }

    fn wait<'a>(
        &self,
        mut waits: Guard<'a, Waits>,
        event: Event,
        done: impl Fn(&Waits) -> bool,
    ) -> Guard<'a, Waits> {
        while !done(&waits) {
            self.listen(event);
            if done(&waits) {
                break;
            }
            waits = waits.wait(None);
        }
        waits
    }

    /// Waits for a moment with no job left. Such a moment releases all who were waiting for one.
    pub fn wait_idle(&self) {
        let waits = self.waits.lock();
        let before = waits.idle_sightings;
        let mut waits = self.wait(waits, Event::RanDry, |waits| {
            waits.idle_sightings != before || self.unfinished() == 0
        });
        if waits.idle_sightings == before {
            // The worker has yet to announce it, and by then the caller may have submitted more.
            waits.idle_sightings += 1;
            self.waits.notify_all();
        }
    }

    /// Waits for the jobs accepted so far, and for no later one.
    pub fn flush(&self) {
        let mut waits = self.waits.lock();
        if self.unfinished() == 0 {
            return;
        }
        let id = waits.last_flush.advance();
        waits.flushes.push(Flush { id, later: 0 });
        self.flushing.store(true, Relaxed);
        let position = |waits: &Waits| {
            waits.flushes.iter().position(|flush| flush.id == id).expect("pushed above")
        };
        let mut waits = self.wait(waits, Event::Finished, |waits| {
            self.unfinished() == waits.flushes[position(waits)].later
        });
        let index = position(&waits);
        waits.flushes.remove(index);
        self.flushing.store(!waits.flushes.is_empty(), Relaxed);
    }

    /// Refuses outside submitters from now on, those that are waiting too.
    pub fn close(&self) {
        self.intake.accepted.fetch_or(CLOSED, SeqCst);
        self.waits.lock().submitters.wake_all();
        self.wake_listeners();
    }

    pub fn is_closed(&self) -> bool {
        self.intake.accepted.load(SeqCst) & CLOSED != 0
    }

    /// Whether no job is left and none can come. The closer and the worker that finishes the last
    /// job both ask, after their own write, so at least one of them sees it.
    pub fn is_drained(&self) -> bool {
        seq_cst_order();
        self.is_closed() && self.unfinished() == 0
    }

    fn sum(&self, counter: impl Fn(&Shard) -> &AtomicU64) -> u64 {
        self.shards.iter().map(|shard| counter(shard).load(SeqCst)).sum()
    }

    pub fn accepted(&self) -> u64 {
        self.sum(|shard| &shard.spawned) + self.accepted_from_outside()
    }

    pub fn accepted_from_outside(&self) -> u64 {
        self.intake.accepted.load(SeqCst) / ONE_JOB
    }

    pub fn finished(&self) -> u64 {
        self.sum(|shard| &shard.finished)
    }

    pub fn unfinished(&self) -> u64 {
        let finished = self.finished();
        self.accepted() - finished
    }

    pub fn taken(&self) -> u64 {
        self.sum(|shard| &shard.taken)
    }

    pub fn withdrawn(&self) -> u64 {
        self.sum(|shard| &shard.withdrawn)
    }

    pub fn queued(&self) -> u64 {
        let taken = self.taken();
        self.accepted() - taken
    }

    #[cfg(all(test, pwqr_loom))]
    pub fn is_awaited(&self) -> bool {
        self.listeners.load(SeqCst) != 0
    }

    pub fn lock_acquisitions(&self) -> u64 {
        self.waits.acquisitions()
    }

    /// The queue's length and its high-water mark.
    pub fn depth(&self) -> (u64, u64) {
        let (mut waits, queued) = (self.waits.lock(), self.queued());
        waits.peak_queued = waits.peak_queued.max(queued);
        (queued, waits.peak_queued)
    }
}
