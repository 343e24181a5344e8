//! Telling whether the async tasks that await a pool's jobs keep up, and which threads they run on.
//!
//! One result at a time is *timed*, from the end of its job until its task collects it. The atomics are
//! advice, so every access is `Relaxed`: a lost update costs one timing, which the agent soon abandons.

use pwqr_agent::lock;
use pwqr_agent::policy::{ABANDONED_RESULT, Awaiting, LATE_RESULT};
use pwqr_agent::probe::Probe;
use pwqr_agent::sys::clock;
use pwqr_agent::thread::Alert;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, ThreadId};
use std::time::Duration;

/// A thread is forgotten this long after it last collected a result while one was late.
const MEMORY: Duration = Duration::from_secs(1);
/// In place of a time, when no result is being timed.
const UNTIMED: u64 = 0;

struct Awaiter {
    id: ThreadId,
    probe: Probe,
    seen: Duration,
}

pub(crate) struct Awaiters {
    agent: Alert,
    /// How many threads the agent wants to know of. With none, nothing is timed.
    wanted: AtomicUsize,
    /// When the timed result was ready, in nanoseconds.
    ready_at: AtomicU64,
    /// The agent has been told that it is late, and so must be told when it is collected.
    is_late: AtomicBool,
    /// Only the agent waits for this lock.
    threads: Mutex<Vec<Awaiter>>,
}

impl Awaiters {
    pub(super) fn new(agent: Alert) -> Self {
        let (wanted, ready_at, is_late, threads) = Default::default();
        Self { agent, wanted, ready_at, is_late, threads }
    }

    /// A job that a task awaits has ended. If its result is the one to time, `mark` is called to note
    /// that, and returns false if the result has been collected already.
    pub fn deliver(&self, mark: impl FnOnce() -> bool) {
        if self.wanted.load(Relaxed) == 0 {
            return;
        }
        let now = clock::now();
        match self.ready_at.compare_exchange(UNTIMED, now.as_nanos() as u64, Relaxed, Relaxed) {
            Ok(_) if mark() => {}
            Ok(_) => self.stop_timing(),
            Err(ready_at) if now < Duration::from_nanos(ready_at) + LATE_RESULT => {}
            Err(_) if self.is_late.swap(true, Relaxed) => {}
            Err(_) => self.agent.raise(),
        }
    }

    /// The timed result has been collected, or its handle dropped.
    pub fn stop_timing(&self) {
        self.ready_at.store(UNTIMED, Relaxed);
        if self.is_late.swap(false, Relaxed) {
            self.agent.raise();
        }
    }

    /// The calling thread has collected a result.
    pub fn note_thread(&self) {
        let threads = self.is_late.load(Relaxed).then(|| self.threads.try_lock().ok());
        let Some(mut threads) = threads.flatten() else { return };
        let (id, seen, has_room) =
            (thread::current().id(), clock::now(), threads.len() < self.wanted.load(Relaxed));
        match threads.iter_mut().find(|thread| thread.id == id) {
            Some(thread) => thread.seen = seen,
            None if has_room => threads.push(Awaiter { id, probe: Probe::current(), seen }),
            None => {}
        }
    }

    /// For the agent, which wants to know of up to `wanted` threads.
    pub(super) fn look(&self, wanted: usize) -> Awaiting {
        self.wanted.store(wanted, Relaxed);
        let (now, mut runnable) = (clock::now(), 0);
        lock(&self.threads).retain(|thread| {
            let is_current = wanted > 0 && now < thread.seen + MEMORY;
            let seen = is_current.then(|| thread.probe.observe()).flatten();
            runnable += usize::from(seen.is_some_and(|seen| !seen.blocked));
            seen.is_some()
        });
        let lag = match self.ready_at.load(Relaxed) {
            UNTIMED => Duration::ZERO,
            ready_at => now.saturating_sub(Duration::from_nanos(ready_at)),
        };
        if lag >= ABANDONED_RESULT {
            self.ready_at.store(UNTIMED, Relaxed);
        }
        self.is_late.store((LATE_RESULT..ABANDONED_RESULT).contains(&lag), Relaxed);
        Awaiting { lag, runnable }
    }
}

#[cfg(all(test, native, not(pwqr_loom)))]
mod tests {
    use super::*;

    fn timing_a_late_result() -> Awaiters {
        let awaiters = Awaiters::new(Alert::default());
        awaiters.look(1);
        awaiters.deliver(|| true);
        thread::sleep(LATE_RESULT);
        awaiters.deliver(|| unreachable!("one result is timed at a time"));
        awaiters
    }

    #[test]
    fn a_result_is_timed_until_it_is_collected_or_abandoned() {
        let awaiters = timing_a_late_result();
        assert!(awaiters.look(1).lag >= LATE_RESULT);
        awaiters.stop_timing();
        assert_eq!(awaiters.look(1).lag, Duration::ZERO);
        awaiters.deliver(|| false);
        assert_eq!(awaiters.look(1).lag, Duration::ZERO);
        awaiters.deliver(|| true);
        thread::sleep(ABANDONED_RESULT);
        assert!(awaiters.look(1).lag >= ABANDONED_RESULT);
        assert_eq!(awaiters.look(1).lag, Duration::ZERO);
    }

    #[test]
    fn only_as_many_threads_are_kept_as_are_wanted_and_only_while_they_are() {
        let awaiters = timing_a_late_result();
        awaiters.note_thread();
        awaiters.note_thread();
        thread::scope(|scope| _ = scope.spawn(|| awaiters.note_thread()));
        let known = || Vec::from_iter(lock(&awaiters.threads).iter().map(|it| it.id));
        assert_eq!(known(), [thread::current().id()]);
        assert_eq!(awaiters.look(0).runnable, 0);
        assert_eq!(known(), []);
    }
}
