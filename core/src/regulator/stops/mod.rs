//! Threads stopped in the middle of a job, and their turns.
//!
//! A stopped thread may hold a lock that running ones need. So it resumes before any new job
//! starts, and every `turn` the longest stopped trade places with running threads. If none of those
//! can be stopped, they are resumed one turn later all the same.

use super::config::Config;
use super::threads::{Slot, State, Thread, Threads};
use crate::settings::Key;
use pwqr_agent::region::AGENT_STALL;
use pwqr_agent::signal::{Signal, SignalError};
use std::collections::HashSet;
use std::time::Duration;

#[derive(Default)]
pub(super) struct Stops {
    /// Running threads that should stop so that stopped ones get a turn.
    rotation: usize,
    turn_began: Option<Duration>,
    /// Those whose latest stop was in the signal handler, not at a checkpoint.
    preempted: HashSet<Slot>,
}

impl Stops {
    /// Whether a thread should stop even without an excess.
    pub fn is_rotating(&self) -> bool {
        self.rotation > 0
    }

    /// Stops a thread at its checkpoint, if there is an `excess` or it is another's turn.
    pub fn offer(&mut self, threads: &mut Threads, thread: &Thread, excess: usize) {
        if excess + self.rotation > 0 && !thread.is_protected() {
            self.rotation -= usize::from(excess == 0);
            self.preempted.remove(&thread.slot);
            threads.set(thread.slot, State::Stopped);
        }
    }

    /// Signals threads in preemptible regions to stop, for as long as stops are wanted. `sent`
    /// hears how each signal fared.
    pub fn preempt(
        &mut self,
        threads: &mut Threads,
        mut excess: usize,
        signal: Signal,
        mut sent: impl FnMut(Result<(), SignalError>),
    ) {
        if excess + self.rotation == 0 {
            return;
        }
        for slot in Vec::from_iter(threads.oldest_first(State::Running)) {
            let thread = threads.get(slot);
            let wanted = excess + self.rotation > 0 && !thread.is_protected();
            let Some(probe) = thread.probe.get().filter(|_| wanted) else { continue };
            match signal.stop(&thread.region, probe.tid()) {
                Ok(false) => {}
                Ok(true) => {
                    *if excess > 0 { &mut excess } else { &mut self.rotation } -= 1;
                    threads.set(slot, State::Stopped);
                    self.preempted.insert(slot);
                    sent(Ok(()));
                }
                Err(error) => sent(Err(error)),
            }
        }
    }

    /// Resumes up to `count` threads, those stopped longest first.
    pub fn resume(&mut self, threads: &mut Threads, config: &Config, count: usize) {
        for _ in 0..count.min(threads.count(State::Stopped)) {
            let slot = threads.oldest_first(State::Stopped).next().expect("counted above");
            threads.get(slot).protect(config.settings().time(Key::Turn) / 2);
            threads.get(slot).region.resume();
            threads.release(slot);
        }
        self.rotation = self.rotation.min(threads.count(State::Stopped));
    }

    /// For the agent, on each tick.
    pub fn take_turns(&mut self, threads: &mut Threads, config: &Config, now: Duration) {
        // A thread that took the agent for dead has resumed by itself.
        let escaped =
            |slot: &Slot| self.preempted.contains(slot) && !threads.get(*slot).region.is_stopped();
        for slot in Vec::from_iter(threads.oldest_first(State::Stopped).filter(escaped)) {
            threads.set(slot, State::Running);
        }
        let stopped = threads.count(State::Stopped);
        if stopped == 0 {
            self.turn_began = None;
        } else if now - *self.turn_began.get_or_insert(now) >= config.settings().time(Key::Turn) {
            self.turn_began = Some(now);
            match std::mem::take(&mut self.rotation) {
                0 => self.rotation = config.target().min(stopped),
                unanswered => self.resume(threads, config, unanswered),
            }
        }
    }

    /// The longest that the agent may sleep.
    pub fn next_tick(threads: &Threads, config: &Config) -> Option<Duration> {
        let turn = config.settings().time(Key::Turn).min(AGENT_STALL / 2);
        (threads.count(State::Stopped) > 0).then_some(turn)
    }
}
