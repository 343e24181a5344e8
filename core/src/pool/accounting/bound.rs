//! Whether a job is accepted: the bound on the queue, and how kinds share it.
//!
//! A kind whose jobs are waiting for its limit may queue at most [`SHARE`] jobs for each one that
//! would still fit, as a network switch shares its buffer. One such kind leaves a fifth of the queue to
//! the others. A flood can fill the queue before its kind has any limit, so held jobs beyond that
//! share do not count against other kinds. The queue may then exceed the bound by a fifth.

use crate::SubmitError;
use crate::kinds::{KindId, Kinds};
use crate::ledger::{Accepted, Ledger};
use crate::lock::{Lock, Locking};
use crate::pool::job::Receipt;
use crossbeam_utils::CachePadded;
use pwqr_agent::shim::{AtomicU64, Ordering::Relaxed};
use pwqr_agent::sys::sched::Cpu;
use smallvec::SmallVec;
use std::sync::Arc;

const SHARE: u64 = 4;
/// The most jobs accepted between two looks at the queue's length, from outside and on one CPU.
const STRIDE: u64 = 64;
const WORKER_STRIDE: u64 = 512;

/// What a job needs in order to be accepted.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Need {
    Room,
    /// A thread, out of `max_threads`.
    Thread,
    Nothing,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Submitter {
    /// One of the pool's own jobs. Neither the bound nor closing holds it up, since it is what drains the queue.
    Worker,
    /// One of the pool's threads outside a job, as in a hook or a destructor.
    OwnThread,
    Outsider,
}

/// A job that is to be accepted.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub kind: KindId,
    pub need: Need,
    pub by: Submitter,
    pub cpu: Cpu,
}

/// One accepted job.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub receipt: Receipt,
    /// The queue's length with this job, if it was looked at.
    pub depth: Option<u64>,
}

#[derive(Default)]
struct Limits {
    queued: u64,
    threads: u64,
}

pub(crate) struct Bound {
    ledger: Arc<Ledger>,
    /// Outside jobs numbered below this fit for certain, and need no lock.
    allowed: CachePadded<AtomicU64>,
    limits: CachePadded<Lock<Limits>>,
}

impl Bound {
    pub fn new(ledger: Arc<Ledger>, locking: Locking) -> Self {
        let limits = Lock::new(locking, Limits::default()).into();
        Self { ledger, allowed: Default::default(), limits }
    }

    pub fn set(&self, max_queued: usize, max_threads: usize) {
        let mut limits = self.limits.lock();
        *limits = Limits { queued: max_queued as u64, threads: max_threads as u64 };
        self.allowed.store(0, Relaxed);
    }

    #[inline(always)]
    pub fn accept(&self, request: Request) -> Result<Ticket, SubmitError> {
        let (ledger, Request { kind, need, by, cpu }) = (&*self.ledger, request);
        let accepted = match by {
            _ if need == Need::Thread => None,
            Submitter::Worker if (ledger.accepted_on(cpu) + 1).is_multiple_of(WORKER_STRIDE) => {
                None
            }
            Submitter::Worker => Some(ledger.accept(kind, cpu)),
            _ => ledger.accept_within(self.allowed.load(Relaxed), kind, cpu),
        };
        match accepted {
            Some(Accepted(stamp)) => Ok(Ticket { receipt: Receipt::new(stamp, kind), depth: None }),
            None => self.accept_after_a_look(request),
        }
    }

    #[cold]
    fn accept_after_a_look(&self, request: Request) -> Result<Ticket, SubmitError> {
        let Request { kind, need, by, cpu } = request;
        let (ledger, limits) = (&*self.ledger, self.limits.lock());
        loop {
            let entered = ledger.accepted_from_outside();
            let mut room = self.measure(&limits);
            let queued = room.queued;
            let accepted = match need {
                _ if by != Submitter::Worker && ledger.is_closed() => {
                    return Err(SubmitError::ShutDown);
                }
                Need::Thread if ledger.unfinished() >= limits.threads => {
                    return Err(SubmitError::NoThread);
                }
                _ if by == Submitter::Worker => Some(ledger.accept(kind, cpu)),
                Need::Room if !room.fits(kind) => return Err(SubmitError::Full),
                _ => {
                    // Look again at each job while that could set a small high-water mark.
                    let below_peak = ledger.peak_with(queued) - queued;
                    let stride = below_peak.max(queued / STRIDE).clamp(1, STRIDE);
                    let allowed = entered + stride.min(room.for_any_kind()).max(1);
                    self.allowed.store(allowed, Relaxed);
                    ledger.accept_within(allowed, kind, cpu)
                }
            };
            if let Some(Accepted(stamp)) = accepted {
                ledger.peak_with(queued + 1);
                return Ok(Ticket { receipt: Receipt::new(stamp, kind), depth: Some(queued + 1) });
            }
        }
    }

    pub fn room(&self) -> Room<'_> {
        self.measure(&self.limits.lock())
    }

    fn measure(&self, limits: &Limits) -> Room<'_> {
        let (kinds, queued) = (self.ledger.kinds(), self.ledger.queued());
        Room { kinds, queued, max: limits.queued, held: None, full: SmallVec::new() }
    }

    pub fn lock_acquisitions(&self) -> u64 {
        self.limits.acquisitions()
    }
}

/// The queue at one moment.
pub(crate) struct Room<'a> {
    kinds: &'a Kinds,
    queued: u64,
    max: u64,
    /// The jobs that wait for their kinds' limits, which take time to count.
    held: Option<u64>,
    /// The first few kinds that were found not to fit, since many waiters may be of those.
    full: SmallVec<[KindId; 8]>,
}

impl Room<'_> {
    /// The most jobs that one kind may have waiting for its limit.
    fn share(&self) -> u64 {
        self.max - self.max.div_ceil(SHARE + 1)
    }

    /// How many more jobs fit, whatever their kinds.
    pub fn for_any_kind(&self) -> u64 {
        self.share().saturating_sub(self.queued)
    }

    pub fn fits(&mut self, kind: KindId) -> bool {
        if self.full.contains(&kind) {
            return false;
        }
        let fits = self.for_any_kind() > 0 || self.has_share_for(kind);
        if !fits && self.full.len() < self.full.inline_size() {
            self.full.push(kind);
        }
        fits
    }

    fn has_share_for(&mut self, kind: KindId) -> bool {
        let (own, free) = (self.kinds.permits.counts(kind), self.max.saturating_sub(self.queued));
        if own.held() > 0 {
            return free > 0 && (own.queued as u64) < SHARE * free;
        }
        let held = *self.held.get_or_insert_with(|| self.kinds.held() as u64);
        self.queued.saturating_sub(held.min(self.max).saturating_sub(self.share())) < self.max
    }
}
