//! The ceiling on busy threads.
//!
//! Replacing every blocked thread is wrong when all of them queue for one lock or one disk. So the
//! ceiling rises on trial, and the trial stands only if completions rise or the ceiling stops
//! binding. When nothing completes at all, the blocked threads may be waiting for queued work, and
//! the ceiling rises without a trial.

use std::time::Duration;

/// Added threads must bring this share of the gain that they would if nothing were contended.
const WORTHWHILE: f64 = 0.2;
/// A ceiling that binds for less than this share of the time is left alone.
const NOTICEABLE: f64 = 0.02;
/// A measurement lasts at least this long, and for two completions per permitted thread.
const MIN_WINDOW: Duration = Duration::from_millis(10);
/// Once the right ceiling is found, trials pause for this long, and for this many measurements.
const REST: Duration = Duration::from_secs(1);
const REST_WINDOWS: u32 = 30;
/// How long nothing may complete, when nothing has yet and when something has.
const FIRST_PATIENCE: Duration = Duration::from_millis(4);
const PATIENCE: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(40)..=Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
enum Phase {
    /// The ceiling has not been binding.
    #[default]
    Slack,
    /// Measuring the rate that a trial must beat, no sooner than `until`.
    Baseline { until: Duration },
    /// Trying more than the ceiling `from`, at which the rate was `rate`.
    Up { from: usize, rate: f64 },
    /// Trying half of it.
    Down { from: usize, rate: f64 },
}

/// One measurement in progress.
#[derive(Clone, Copy, Debug, Default)]
struct Window {
    opened: Duration,
    completed: u64,
    /// After a change of ceiling, this many completions still tell of the old one.
    warm_up: u64,
    sampled: Duration,
    /// How much of it the ceiling was binding for.
    pressed: Duration,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Governor {
    ceiling: usize,
    phase: Phase,
    window: Window,
    completed: u64,
    /// When something last completed, or the ceiling last rose because nothing had.
    progressed: Duration,
    patience: Duration,
    /// The ceiling rose without a trial, and none has yet shown that it was needed.
    on_credit: bool,
}

/// The ceiling below which threads are added without question.
pub fn free_growth(target: usize) -> usize {
    8 + 8 * target
}

/// Compares the completion rates at a lower and a higher ceiling.
fn paid_off((few, slow): (usize, f64), (many, fast): (usize, f64)) -> bool {
    fast / slow - 1.0 >= WORTHWHILE * (many as f64 / few as f64 - 1.0)
}

impl Governor {
    /// Returns the ceiling. `pressed` says that it alone keeps queued work from an idle CPU.
    pub(super) fn update(&mut self, now: Duration, sample: &super::Sample, pressed: bool) -> usize {
        let limit = sample.max_threads;
        let floor = free_growth(sample.load.target).min(limit);
        // What was learnt expires with the threads that it was learnt from.
        self.ceiling = self.ceiling.min(2 * sample.threads).clamp(floor, limit);
        if matches!(self.phase, Phase::Slack) {
            if !pressed {
                self.completed = sample.completed;
                return self.ceiling;
            }
            self.enter(Phase::Baseline { until: now }, now, sample.completed);
            (self.progressed, self.patience) = (now, FIRST_PATIENCE);
        }
        self.window.pressed += (now - self.window.sampled) * u32::from(pressed);
        self.window.sampled = now;

        let done = sample.completed - self.window.completed;
        let elapsed = now - self.window.opened;
        if sample.completed != self.completed {
            (self.completed, self.progressed) = (sample.completed, now);
            let gap = elapsed.div_f64(done.max(1) as f64);
            self.patience = (4 * gap).clamp(*PATIENCE.start(), *PATIENCE.end());
        } else if pressed && now - self.progressed >= self.patience {
            let busy = sample.load.running + sample.load.blocked;
            (self.ceiling, self.progressed) = (limit.min(self.ceiling.max(busy) * 3 / 2), now);
            self.on_credit = true;
            self.enter(Phase::Baseline { until: now }, now, sample.completed);
            return self.ceiling;
        }

        if !sample.backlog {
            if let Phase::Up { from, .. } | Phase::Down { from, .. } = self.phase {
                self.ceiling = from;
            }
            self.phase = Phase::Slack;
        } else if self.window.warm_up > 0 {
            if done >= self.window.warm_up {
                self.enter(self.phase, now, sample.completed);
            }
        } else if elapsed >= MIN_WINDOW && done >= 2 * self.ceiling as u64 {
            let before = self.ceiling;
            let next = self.judge(now, done, floor, limit);
            self.enter(next, now, sample.completed);
            self.window.warm_up =
                if self.ceiling == before { 0 } else { self.ceiling.max(before) as u64 };
        }
        self.ceiling
    }

    /// Ends a measurement: moves the ceiling and picks the next phase.
    fn judge(&mut self, now: Duration, done: u64, floor: usize, limit: usize) -> Phase {
        let elapsed = now - self.window.opened;
        let measured = done as f64 / elapsed.as_secs_f64();
        let binds = 2 * self.window.pressed > elapsed;
        let here = self.ceiling;
        let settle_at =
            |ceiling| (ceiling, Phase::Baseline { until: now + REST.max(elapsed * REST_WINDOWS) });
        let try_above = |ceiling| (limit.min(ceiling), Phase::Up { from: here, rate: measured });
        let try_below = |from: usize, rate| match from > floor {
            true => (floor.max(from / 2), Phase::Down { from, rate }),
            false => settle_at(from),
        };
        let (ceiling, phase) = match self.phase {
            _ if self.window.pressed < elapsed.mul_f64(NOTICEABLE) => (here, Phase::Slack),
            Phase::Baseline { until } if now < until => (here, self.phase),
            Phase::Slack | Phase::Baseline { .. } if here < limit => try_above(here * 3 / 2),
            Phase::Slack | Phase::Baseline { .. } if self.on_credit && binds => {
                try_below(here, measured)
            }
            Phase::Slack | Phase::Baseline { .. } => settle_at(here),
            Phase::Up { .. } if !binds => (here, Phase::Slack),
            Phase::Up { from, rate } if paid_off((from, rate), (here, measured)) => {
                if here < limit { try_above(2 * here) } else { settle_at(here) }
            }
            Phase::Up { from, rate } => try_below(from, rate),
            Phase::Down { from, rate } if paid_off((here, measured), (from, rate)) => {
                settle_at(from)
            }
            Phase::Down { rate, .. } => try_below(here, rate),
        };
        self.on_credit &= !matches!(self.phase, Phase::Down { .. });
        self.ceiling = ceiling;
        phase
    }

    fn enter(&mut self, phase: Phase, now: Duration, completed: u64) {
        self.phase = phase;
        self.window =
            Window { opened: now, completed, warm_up: 0, sampled: now, pressed: Duration::ZERO };
    }
}
