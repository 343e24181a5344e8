//! The warnings that a submitter may log, each at most once a minute.

use crate::ledger::Ledger;
use crate::pool::job::catch_unwind;
use crate::regulator::Workers;
use crate::service::Service;
use pwqr_agent::sys::clock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Above this many queued jobs for each worker, the pool is overloaded.
const OVERLOAD: u64 = 100;
const SPACING: Duration = Duration::from_secs(60);

/// When a warning may next be logged: on the monotonic clock, in milliseconds.
#[derive(Default)]
struct RateLimit(AtomicU64);

impl RateLimit {
    /// The application's logger must not unwind through a submitter, whose job may be queued.
    fn warn(&self, message: impl FnOnce() -> Option<String>) {
        let (now, due) = (clock::coarse(), self.0.load(Relaxed));
        let later = (now + SPACING).as_millis() as u64;
        catch_unwind(|| {
            if now >= Duration::from_millis(due)
                && log::log_enabled!(log::Level::Warn)
                && let Some(message) = message()
                && self.0.compare_exchange(due, later, Relaxed, Relaxed).is_ok()
            {
                log::warn!("{message}");
            }
        });
    }
}

#[derive(Default)]
pub(crate) struct Warnings {
    overload: RateLimit,
    full: RateLimit,
}

impl Warnings {
    /// A job has made the queue this long.
    #[inline]
    pub fn check_depth(&self, service: &Service<Workers>, depth: u64) {
        if depth > OVERLOAD {
            self.check_overload(service, depth);
        }
    }

    #[cold]
    fn check_overload(&self, service: &Service<Workers>, depth: u64) {
        let pool = service.label();
        self.overload.warn(|| {
            let workers = service.regulator.expected() as u64;
            (depth > OVERLOAD * workers).then(|| {
                format!(
                    "pool {pool:?} is overloaded: {depth} jobs are queued, over {OVERLOAD} a worker"
                )
            })
        });
    }

    /// A submitter is about to wait for room.
    pub fn queue_is_full(&self, pool: &str, ledger: &Ledger) {
        self.full.warn(|| {
            let queued = ledger.queued();
            Some(format!(
                "pool {pool:?} has no free worker and its queue is full, at a length of {queued}: \
                 a submitter is waiting for room"
            ))
        });
    }
}
