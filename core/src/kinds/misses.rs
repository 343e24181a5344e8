//! Telling the agent, which must not wait for a lock, that a kind's jobs are missing their deadlines.

use pwqr_agent::policy::Overrun;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// It takes this many overruns in a row to make a streak. A back end that hangs for only some jobs gives fewer.
const STREAK: u32 = 16;
/// A job that takes more than this many times what it was allowed has probably hung.
const SLIGHT: u32 = 2;

#[derive(Default)]
pub(crate) struct Misses {
    has_expired: AtomicBool,
    streak: AtomicU32,
    /// The time allowed for the latest job with each sort of [`Overrun`], in microseconds, or zero.
    slight: AtomicU32,
    unbroken: AtomicU32,
}

impl Misses {
    pub fn add_expiry(&self) {
        self.has_expired.store(true, Relaxed);
    }

    /// A job *overruns* if it takes so long that it would have been late even without any wait in the queue.
    pub fn add_end(&self, took: Duration, allowed: Duration) {
        if took <= allowed {
            return self.streak.store(0, Relaxed);
        }
        let micros = allowed.as_micros().try_into().unwrap_or(u32::MAX);
        if self.streak.fetch_add(1, Relaxed) >= STREAK - 1 {
            self.unbroken.store(micros, Relaxed);
        } else if took / SLIGHT <= allowed {
            self.slight.store(micros, Relaxed);
        }
    }

    /// Whether a job has expired since the last call.
    pub fn take_expiry(&self) -> bool {
        self.has_expired.swap(false, Relaxed)
    }

    /// The most telling overrun since the last call.
    pub fn take_overrun(&self) -> Option<Overrun> {
        let take = |micros: &AtomicU32| {
            Some(Duration::from_micros(micros.swap(0, Relaxed).into())).filter(|it| !it.is_zero())
        };
        take(&self.unbroken).map(Overrun::Streak).max(take(&self.slight).map(Overrun::Slight))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALLOWED: Duration = Duration::from_millis(200);

    #[test]
    fn jobs_that_hang_are_reported_only_in_an_unbroken_streak() {
        let misses = Misses::default();
        let hang = |jobs| (0..jobs).for_each(|_| misses.add_end(3 * ALLOWED, ALLOWED));
        hang(STREAK - 1);
        misses.add_end(ALLOWED, ALLOWED);
        hang(STREAK - 1);
        assert_eq!(misses.take_overrun(), None);
        hang(1);
        assert_eq!([(); 2].map(|()| misses.take_overrun()), [Some(Overrun::Streak(ALLOWED)), None]);
    }

    #[test]
    fn one_slight_overrun_is_reported_unless_there_is_a_streak() {
        let misses = Misses::default();
        misses.add_end(2 * ALLOWED, ALLOWED);
        assert_eq!(misses.take_overrun(), Some(Overrun::Slight(ALLOWED)));
        (1..STREAK).for_each(|_| misses.add_end(2 * ALLOWED, ALLOWED));
        assert_eq!([(); 2].map(|()| misses.take_overrun()), [Some(Overrun::Streak(ALLOWED)), None]);
    }
}
