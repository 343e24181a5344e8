//! Keeping threads for the other kinds, so that one whose back end hangs cannot take them all.

use crate::policy::mean::fade;
use crate::policy::sample::{KindSample, Limits, Sample};
use std::time::Duration;

/// A kind may have this many threads for each one that it leaves free, as a network switch shares
/// its buffer. So one kind gets four fifths of `max-threads`, and the next four fifths of the rest.
const SHARE: usize = 4;
/// A pool's only kind may have every thread while this many of its jobs end each second, since a
/// newcomer would soon get one.
const BRISK: f64 = 50.0;
const RATE_MEMORY: Duration = Duration::from_millis(200);
/// If jobs have been queued for this long and none of their kind has ended, those in flight may be
/// waiting for them. It is also for how long the pool remembers what the other kinds needed.
const STALLED: Duration = Duration::from_secs(10);

/// Since when one kind has had jobs queued with none ending, and since when also none has come.
#[derive(Clone, Copy, Debug, Default)]
struct Stall {
    since: Duration,
    unchanged_since: Duration,
    jobs: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Bulkhead {
    /// The pool's completions a second.
    rate: f64,
    stalls: Vec<Stall>,
    /// The most threads that kinds whose jobs end have lately needed at once.
    needed: f64,
}

impl Bulkhead {
    /// Returns the most threads that each kind may have.
    pub fn update(
        &mut self,
        (now, elapsed): (Duration, Duration),
        sample: &Sample,
        limits: &Limits,
    ) -> Vec<usize> {
        self.stalls.resize_with(sample.kinds.len(), || Stall { since: now, ..Stall::default() });
        let mut needed = 0;
        for (stall, kind) in self.stalls.iter_mut().zip(sample.kinds) {
            let jobs = kind.in_flight + kind.queued;
            let is_moving = kind.completed > 0 || kind.queued == 0;
            if std::mem::replace(&mut stall.jobs, jobs) != jobs || is_moving {
                stall.unchanged_since = now;
            }
            if is_moving {
                stall.since = now;
            }
            needed += if kind.completed > 0 { kind.in_flight.max(1) } else { 0 };
        }
        self.needed = fade(self.needed, elapsed, STALLED).max(needed as f64);

        self.rate = fade(self.rate, elapsed, RATE_MEMORY)
            + sample.completed as f64 / RATE_MEMORY.as_secs_f64();
        // The first entry is for the kinds that found no room in the table. A job loop has no other.
        let is_alone = sample.kinds.len() == 1 || (sample.kinds.len() == 2 && self.rate >= BRISK);
        let in_flight = sample.kinds.iter().map(|kind| kind.in_flight).sum();
        let free = limits.max_threads.saturating_sub(in_flight);
        let most = |(stall, kind): (&Stall, &KindSample)| {
            let share = ((free + kind.in_flight) * SHARE / (SHARE + 1)).max(limits.target);
            let is_all_here = now >= stall.unchanged_since + STALLED && kind.queued <= free;
            match () {
                () if is_alone || is_all_here => limits.max_threads,
                () if now < stall.since + STALLED => share,
                () => {
                    share.max((free + kind.in_flight).saturating_sub(self.needed.round() as usize))
                }
            }
        };
        self.stalls.iter().zip(sample.kinds).map(most).collect()
    }
}
