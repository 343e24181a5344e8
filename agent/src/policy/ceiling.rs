//! The ceiling, for when blocked jobs queue for something that more threads cannot speed up.
//!
//! By Little's law, the jobs that are usefully blocked number the rate of completions times the
//! time that a job blocks for when it need not queue. Any more only wait for each other.

use super::elsewhere::{Cpus, Elsewhere};
use super::sample::{Limits, Sample, fade};
use super::tuning::{FREE_PER_CPU, HEADROOM, MOMENT, SETTLED, STUCK, STUCK_ELSEWHERE};
use super::window::Wanted;
use std::time::Duration;

/// One measurement, which lasts until the jobs in flight have been replaced.
#[derive(Clone, Copy, Debug, Default)]
struct Round {
    elapsed: Duration,
    completed: u64,
    /// How many jobs were in flight when it began.
    began_with: usize,
    /// Sums over all jobs.
    blocked_for: Duration,
    awake_for: Duration,
}

/// What is learnt while a queue stands, and forgotten when the pool catches up.
#[derive(Clone, Debug, Default)]
pub(super) struct Ceiling {
    round: Round,
    /// How long a job blocked for in the latest round, and the least of any round.
    latest: Duration,
    least: Option<Duration>,
    /// Room above what was in flight when the pool last kept up, and the most that it lately had.
    presumed: usize,
    usual: f64,
    /// Room above what completions, or the lack of any, have shown to be needed.
    proven: usize,
    /// For how long nothing has completed at the ceiling.
    silence: Duration,
    /// Silence has raised the ceiling although the CPUs were busy.
    probed: bool,
    /// `least` is known to include no queueing that fewer jobs would avoid.
    trusted: bool,
    /// Until then, how many rounds have had a steady number in flight.
    steady_rounds: usize,
}

impl Ceiling {
    pub fn update(
        &mut self,
        elapsed: Duration,
        sample: &Sample,
        limits: &Limits,
        wanted: &Wanted,
        cpus: Cpus,
        elsewhere: &mut Elsewhere,
    ) -> usize {
        let (busy, cpus_busy) = (sample.census.busy(), cpus == Cpus::Busy);
        let floor = limits.target * if cpus_busy { 1 } else { FREE_PER_CPU };
        self.usual = fade(self.usual, elapsed, STUCK);
        let keeps_up = sample.ran_dry || sample.queued <= busy;
        if (keeps_up || !wanted.starved) && !cpus_busy {
            let invited = busy + wanted.window.saturating_sub(sample.census.in_window());
            let (presumed, usual) = (invited.max(HEADROOM * busy), self.usual.max(busy as f64));
            *self = Self { presumed, usual, ..Self::default() };
        } else {
            self.measure(elapsed, sample, floor, cpus_busy);
        }
        if cpus_busy && self.proven >= FREE_PER_CPU * limits.target {
            elsewhere.presume_unrelated(); // More threads have helped, again and again.
        }
        let presumed = if cpus_busy { 0 } else { self.presumed.max(self.usual as usize) };
        let ceiling = floor.max(self.proven).max(presumed);

        // The blocked jobs may be waiting for queued ones.
        let silent = sample.backlog && sample.completed == 0 && busy >= ceiling;
        self.silence = if silent { self.silence + elapsed } else { Duration::ZERO };
        let patience = match (cpus_busy, self.probed && elsewhere.followed_growth()) {
            (false, _) => self.latest.clamp(MOMENT, STUCK),
            (true, false) => STUCK,
            (true, true) => STUCK_ELSEWHERE,
        };
        if self.silence >= patience {
            (self.proven, self.silence) = (HEADROOM * busy, Duration::ZERO);
            if cpus_busy {
                // If the added jobs add runnable threads, the CPUs will still be seen as theirs.
                elsewhere.presume_unrelated();
                self.probed = true;
            }
        }
        let wait_and_see = (cpus == Cpus::Suspect).then_some(busy.max(limits.target));
        ceiling.min(wait_and_see.unwrap_or(usize::MAX)).max(self.proven)
    }

    fn measure(&mut self, elapsed: Duration, sample: &Sample, floor: usize, cpus_busy: bool) {
        let round = &mut self.round;
        round.elapsed += elapsed;
        round.completed += sample.completed;
        round.blocked_for += elapsed.mul_f64(sample.census.asleep());
        round.awake_for += elapsed.mul_f64(sample.census.awake());
        // Jobs that share busy CPUs end in bunches, which one round would mistake for a rate.
        let enough = sample.census.busy() * if cpus_busy { HEADROOM } else { 1 };
        if round.elapsed < MOMENT || round.completed <= enough as u64 {
            return;
        }
        let busy = sample.census.busy();
        let Round { elapsed, completed, began_with, blocked_for, awake_for } =
            std::mem::replace(round, Round { began_with: busy, ..Round::default() });
        self.latest = blocked_for.div_f64(completed as f64);
        // Jobs that have simply become slower look queued, and bring the ceiling down to the floor.
        // There nothing is taken for queueing, so it rises again.
        let at_floor = blocked_for.div_duration_f64(elapsed).round() <= floor as f64;
        self.trusted |= at_floor;
        if cpus_busy && !at_floor && self.least.is_none() {
            return; // These jobs may have been queueing already.
        }
        if !self.trusted && self.doubt(busy, busy.abs_diff(began_with) <= busy / 8) {
            return;
        }
        let least = self.least.filter(|_| !at_floor).map_or(self.latest, |t| t.min(self.latest));
        let useful = completed as f64 * least.div_duration_f64(elapsed);
        self.proven =
            (HEADROOM as f64 * useful + awake_for.div_duration_f64(elapsed)).round() as usize;
        (self.least, self.presumed) = (Some(least), 0);
    }

    /// A pool that grew before anything completed may have measured only a queue. Once it has
    /// settled, it halves for as long as that makes jobs faster. Returns whether it is doing so.
    fn doubt(&mut self, busy: usize, steady: bool) -> bool {
        self.steady_rounds += usize::from(steady);
        if steady && self.steady_rounds >= SETTLED {
            let faster = self.least > Some(self.latest.mul_f64(1.25));
            self.trusted = self.steady_rounds > SETTLED && !faster;
            (self.least, self.proven) = (Some(self.latest), busy / HEADROOM);
        }
        self.steady_rounds >= SETTLED && !self.trusted
    }
}
