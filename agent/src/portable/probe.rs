//! Telling whether a thread is blocked from CPU clocks alone. Only macOS will simply say.
//!
//! A thread that gets little CPU time is either asleep or waiting for a CPU. While a CPU is
//! unused, it must be asleep. While they are all in use there is no telling, so the thread is
//! taken to be as it last was. That guess wears off, and the window then narrows until a CPU is free again.

use crate::fork::PerProcess;
use crate::lock;
use crate::sys::clock::{self, GRAIN, STILL, ThreadClock};
use crate::sys::sched::{self, Cpu, Tid};
use std::sync::Mutex;
use std::time::Duration;

pub use crate::common::{Blindness, Observation};

/// With less of a CPU than this, a thread may be asleep.
const AWAKE: f64 = 0.5;
/// The CPUs are full if they are busy for this share of the time. That is measured over the time after it.
const FULL: f64 = 0.9;
const LOAD_PERIOD: Duration = Duration::from_millis(4);
/// Each thread's guess lasts for a different part of this, so that they do not all wear off at once.
const GUESS: Duration = Duration::from_millis(400);
const GUESS_PARTS: u32 = 16;

/// A CPU clock's last reading.
#[derive(Clone, Copy, Debug, Default)]
struct Reading {
    at: Duration,
    used: Duration,
}

impl Reading {
    /// The CPUs in use since then, unless that is less than `period` ago or too little for the clock.
    fn advance(&mut self, next: Self, period: Duration) -> Option<f64> {
        let elapsed =
            Some(next.at.saturating_sub(self.at)).filter(|&it| it >= period.max(GRAIN))?;
        Some(next.used.saturating_sub(std::mem::replace(self, next).used).div_duration_f64(elapsed))
    }
}

fn are_cpus_full(now: Duration) -> bool {
    static LOAD: PerProcess<Mutex<(Reading, bool)>> = PerProcess::new();
    let (last, is_full) = &mut *lock(LOAD.get());
    if now >= last.at + LOAD_PERIOD
        && let Some(cpus) = last.advance(Reading { at: now, used: clock::busy_time() }, LOAD_PERIOD)
    {
        *is_full = cpus >= FULL * sched::online_cpus() as f64;
    }
    *is_full
}

#[derive(Debug, Default)]
struct Seen {
    last: Reading,
    ran_at: Duration,
    /// It counts as blocked until then.
    blocked_until: Duration,
}

#[derive(Debug)]
pub struct Probe {
    clock: ThreadClock,
    cpu: Cpu,
    seen: Mutex<Seen>,
}

impl Probe {
    pub fn current() -> Self {
        let (clock, at) = (ThreadClock::current(), clock::now());
        let last = Reading { at, used: clock.read().unwrap_or_default() };
        Self {
            clock,
            cpu: Cpu::current(),
            seen: Seen { last, ran_at: at, ..Seen::default() }.into(),
        }
    }

    pub fn tid(&self) -> Tid {
        Tid
    }

    pub fn cpu_time(&self) -> Option<Duration> {
        self.clock.read()
    }

    pub fn observe(&self) -> Option<Observation> {
        if let Some(blocked) = self.clock.is_asleep() {
            return Some(Observation { blocked, cpu: Ok(self.cpu) });
        }
        let (used, now, mut seen) = (self.cpu_time()?, clock::now(), lock(&self.seen));
        if let Some(share) = seen.last.advance(Reading { at: now, used }, Duration::ZERO) {
            seen.ran_at = if share > 0.0 { now } else { seen.ran_at };
            if share >= AWAKE {
                seen.blocked_until = now;
            } else if !are_cpus_full(now) || now >= seen.ran_at + STILL {
                seen.blocked_until = now + GUESS / GUESS_PARTS * (1 + self.cpu.0 % GUESS_PARTS);
            }
        }
        Some(Observation { blocked: now < seen.blocked_until, cpu: Ok(self.cpu) })
    }

    pub fn release(&self) {}
}
