//! Deciding how often a job loop probes for an excess.

use std::time::{Duration, Instant};

/// At [`Pace::Slow`], one job in this many is followed by a probe.
const SLOW_JOBS: u32 = 32;
/// At [`Pace::Aggressive`], the time between probes.
const AGGRESSIVE_PERIOD: Duration = Duration::from_millis(1);

/// How often a [`Pacer`] probes.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Pace {
    /// Never: fewer than 110% of the target are unparked.
    #[default]
    None,
    /// After every 32nd job.
    Slow,
    /// After any job that ends a millisecond or more after the last probe.
    Aggressive,
}

/// Paces the probes of one thread's job loop, for loops that would rather not use the park flag.
///
/// ```
/// let regulator = pwqr_core::Regulator::builder().concurrency(2).build()?;
/// let mut pacer = pwqr_core::Pacer::default();
/// let unparked = 2; // The application's count of its threads that are not parked.
/// assert!(!pacer.should_park(unparked, 2, || regulator.excess()));
/// # Ok::<(), pwqr_core::BuildError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Pacer {
    pace: Pace,
    jobs: u32,
    probed: Option<Instant>,
}

impl Pacer {
    /// Call after each job. Calls `probe` for the excess if one is due, and says whether to park.
    /// An excess above one makes the pace aggressive, and any other result makes it slow.
    pub fn should_park(
        &mut self,
        unparked: usize,
        concurrency: usize,
        probe: impl FnOnce() -> usize,
    ) -> bool {
        if unparked.saturating_mul(10) < concurrency.saturating_mul(11) {
            *self = Self::default();
            return false;
        }
        let due = if self.pace == Pace::Aggressive {
            self.probed.is_none_or(|at| at.elapsed() >= AGGRESSIVE_PERIOD)
        } else {
            (self.pace, self.jobs) = (Pace::Slow, self.jobs + 1);
            self.jobs >= SLOW_JOBS
        };
        if !due {
            return false;
        }
        let excess = probe();
        let pace = if excess > 1 { Pace::Aggressive } else { Pace::Slow };
        *self = Self { pace, jobs: 0, probed: Some(Instant::now()) };
        excess > 0
    }

    /// The current pace.
    pub fn pace(&self) -> Pace {
        self.pace
    }
}
