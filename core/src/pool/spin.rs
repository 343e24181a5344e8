//! Polling for a moment before sleeping, but only while that has been paying off.

use pwqr_agent::sys::clock;
use std::time::Duration;

/// About the cost of sleeping and being woken on another CPU.
const SPIN: Duration = Duration::from_micros(20);
/// A sleep shorter than this might have been saved by spinning.
const SHORT_SLEEP: Duration = Duration::from_micros(100);
/// The most sleeps that go without a spin after spins have failed.
const MAX_PENALTY: u32 = 64;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spinner {
    /// Short sleeps still to come before the next spin.
    wait: u32,
    /// What `wait` was set to by the last failure. It doubles with each.
    penalty: u32,
}

impl Spinner {
    pub const fn new() -> Self {
        Self { wait: 0, penalty: 0 }
    }

    pub fn is_worthwhile(&self) -> bool {
        self.wait == 0
    }

    /// Returns whether `ready` came true.
    pub fn spin(&mut self, ready: impl Fn() -> bool) -> bool {
        if !self.is_worthwhile() {
            return false;
        }
        let deadline = clock::now() + SPIN;
        while !ready() {
            if clock::now() >= deadline {
                self.penalty = (2 * self.penalty).clamp(1, MAX_PENALTY);
                self.wait = self.penalty;
                return false;
            }
            std::hint::spin_loop();
        }
        self.penalty = 0;
        true
    }

    pub fn sleep<R>(&mut self, sleep: impl FnOnce() -> R) -> R {
        let before = clock::now();
        let result = sleep();
        if clock::now() - before < SHORT_SLEEP {
            self.wait = self.wait.saturating_sub(1);
        }
        result
    }
}
