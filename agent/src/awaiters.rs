//! Telling whether the async tasks that await a pool's jobs keep up, and which threads they run on.
//!
//! One result at a time is *timed*, from the end of its job until its task collects it. The atomics are
//! advice: a lost update costs one timing, which the agent soon abandons.

use crate::lock;
use crate::policy::{ABANDONED_RESULT, Awaiting, LATE_RESULT};
use crate::probe::Probe;
use crate::sys::clock;
use crate::thread::Alert;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A thread is forgotten this long after it last collected a result while one was late.
const MEMORY: Duration = Duration::from_secs(1);
/// In place of an address, when no result is being timed.
const UNTIMED: usize = 0;

/// In one job's promise: whether an async task is waiting for its result. Its address names that result.
///
/// The task clears this and then reads which result is timed, and a worker writes that and then reads this.
/// All four are `SeqCst`, so one of the two sees that the timing is over.
#[derive(Default)]
pub struct Awaited(AtomicBool);

impl Awaited {
    /// A task has polled the handle in vain.
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    /// Whether it is still waiting.
    #[inline]
    pub fn is_set(&self) -> bool {
        self.0.load(SeqCst)
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

/// Unlike `thread::current`, this works at any point in a thread's exit.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
struct ThreadMark(usize);

impl ThreadMark {
    fn current() -> Self {
        thread_local!(static MARK: u8 = const { 0 });
        MARK.with(|mark| Self(std::ptr::from_ref(mark).addr()))
    }
}

struct Awaiter {
    mark: ThreadMark,
    probe: Probe,
    seen: Duration,
}

/// One pool's awaiters, as its workers and the tasks see them.
#[derive(Default)]
pub struct Awaiters {
    agent: Alert,
    /// How many threads the agent wants to know of. With none, nothing is timed.
    wanted: AtomicUsize,
    /// Which result is being timed, and when it was ready, in nanoseconds.
    timed: AtomicUsize,
    ready_at: AtomicU64,
    /// The agent has been told that it is late, and so must be told when it is collected.
    is_late: AtomicBool,
    /// A thread that is short of CPU time may hold this for long, so until the pool closes it is only tried.
    threads: Mutex<Vec<Awaiter>>,
}

impl Awaiters {
    /// `agent` is raised when the timed result turns out to be late, and again when it is collected.
    pub fn new(agent: Alert) -> Self {
        Self { agent, ..Self::default() }
    }

    /// A job has ended.
    #[inline]
    pub fn deliver(&self, result: &Awaited) {
        if result.is_set() && self.wanted.load(Relaxed) > 0 {
            self.time(result, clock::now());
        }
    }

    fn time(&self, result: &Awaited, now: Duration) {
        if self.timed.load(SeqCst) == UNTIMED {
            self.ready_at.store(now.as_nanos() as u64, Relaxed);
            self.timed.store(result.address(), SeqCst);
            if !result.is_set() {
                self.stop_timing(result);
            }
        } else if self.lag(now) >= LATE_RESULT && !self.is_late.swap(true, Relaxed) {
            self.agent.raise();
        }
    }

    /// The task has collected its result, or dropped the handle.
    pub fn collect(&self, result: &Awaited) {
        result.0.store(false, SeqCst);
        self.stop_timing(result);
    }

    fn stop_timing(&self, result: &Awaited) {
        let stop = |timed| (timed == result.address()).then_some(UNTIMED);
        if self.timed.fetch_update(SeqCst, SeqCst, stop).is_ok()
            && self.is_late.swap(false, Relaxed)
        {
            self.agent.raise();
        }
    }

    fn lag(&self, now: Duration) -> Duration {
        match self.timed.load(SeqCst) {
            UNTIMED => Duration::ZERO,
            _ => now.saturating_sub(Duration::from_nanos(self.ready_at.load(Relaxed))),
        }
    }

    /// The calling thread is about to collect a result.
    pub fn note_thread(&self) {
        let threads = self.is_late.load(Relaxed).then(|| self.threads.try_lock().ok());
        let Some(mut threads) = threads.flatten() else { return };
        let (mark, seen) = (ThreadMark::current(), clock::now());
        let has_room = threads.len() < self.wanted.load(Relaxed);
        match threads.iter_mut().find(|thread| thread.mark == mark) {
            Some(thread) => thread.seen = seen,
            None if has_room => threads.push(Awaiter { mark, probe: Probe::current(), seen }),
            None => {}
        }
    }
}

/// The agent's side. Dropping it closes the threads' files, which a handle to the pool would keep open.
pub struct Lookout {
    awaiters: Arc<Awaiters>,
    runnable: usize,
}

impl Lookout {
    /// Nothing is timed until [`Lookout::want`] is called.
    pub fn new(awaiters: Arc<Awaiters>) -> Self {
        Self { awaiters, runnable: 0 }
    }

    /// From now on, up to this many threads are of interest.
    pub fn want(&self, threads: usize) {
        self.awaiters.wanted.store(threads, Relaxed);
    }

    /// Takes a sample.
    pub fn look(&mut self) -> Awaiting {
        let (awaiters, now) = (&*self.awaiters, clock::now());
        let is_wanted = awaiters.wanted.load(Relaxed) > 0;
        if let Ok(mut threads) = awaiters.threads.try_lock() {
            self.runnable = 0;
            threads.retain(|thread| {
                let is_current = is_wanted && now < thread.seen + MEMORY;
                let seen = is_current.then(|| thread.probe.observe()).flatten();
                self.runnable += usize::from(seen.is_some_and(|seen| !seen.blocked));
                seen.is_some()
            });
        }
        let awaiting = Awaiting { lag: awaiters.lag(now), runnable: self.runnable };
        if awaiting.lag >= ABANDONED_RESULT {
            awaiters.timed.store(UNTIMED, SeqCst);
        }
        awaiters.is_late.store(awaiting.is_late(), Relaxed);
        awaiting
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        self.want(0);
        lock(&self.awaiters.threads).clear();
    }
}

#[cfg(all(test, native, not(pwqr_loom)))]
mod tests {
    use super::*;
    use std::thread;

    fn start() -> (Arc<Awaiters>, Lookout, [Awaited; 2]) {
        let awaiters = Arc::<Awaiters>::default();
        let lookout = Lookout::new(awaiters.clone());
        lookout.want(1);
        (awaiters, lookout, [(); 2].map(|()| Awaited(true.into())))
    }

    #[test]
    fn one_result_is_timed_until_it_is_collected() {
        let (awaiters, mut lookout, [first, second]) = start();
        awaiters.deliver(&first);
        thread::sleep(LATE_RESULT);
        awaiters.deliver(&second);
        awaiters.collect(&second);
        assert!(awaiters.lag(clock::now()) >= LATE_RESULT);
        awaiters.collect(&first);
        assert_eq!(lookout.look().lag, Duration::ZERO);
        awaiters.time(&first, clock::now());
        assert_eq!(lookout.look().lag, Duration::ZERO);
    }

    #[test]
    fn collecting_an_abandoned_result_does_not_end_the_timing_of_the_next() {
        let (awaiters, mut lookout, [first, second]) = start();
        awaiters.deliver(&first);
        thread::sleep(ABANDONED_RESULT);
        assert!(lookout.look().lag >= ABANDONED_RESULT);
        assert_eq!(lookout.look().lag, Duration::ZERO);
        awaiters.deliver(&second);
        awaiters.collect(&first);
        thread::sleep(LATE_RESULT);
        assert!(lookout.look().lag >= LATE_RESULT);
    }

    #[test]
    fn only_as_many_threads_are_kept_as_are_wanted_and_none_once_the_agent_has_gone() {
        let (awaiters, mut lookout, [first, second]) = start();
        awaiters.deliver(&first);
        thread::sleep(LATE_RESULT);
        awaiters.deliver(&second);
        awaiters.note_thread();
        awaiters.note_thread();
        thread::scope(|scope| _ = scope.spawn(|| awaiters.note_thread()));
        let known = || Vec::from_iter(lock(&awaiters.threads).iter().map(|it| it.mark));
        assert_eq!(known(), [ThreadMark::current()]);
        let held = lock(&awaiters.threads);
        assert_eq!(lookout.look().runnable, 0, "it does not wait for the lock");
        drop((held, lookout));
        awaiters.note_thread();
        assert_eq!(known(), []);
    }
}
