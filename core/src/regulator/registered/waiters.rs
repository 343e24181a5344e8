//! Wait, wake, park and quarantine: which of the application's sleeping threads go, and why.

use crate::Stats;
use crate::regulator::config::Config;
use crate::regulator::role::{Needs, Role};
use crate::regulator::threads::{Slot, State, Threads};
use crate::regulator::watch::Attention;
use std::collections::HashMap;

/// Why a thread came back from [`wait`](crate::Registration::wait) or
/// [`park`](crate::Registration::park).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Wakeup {
    /// It was woken, and there is room for it to run.
    Woken,
    /// It was woken but is one too many, and should park (`EDQUOT`).
    Overcommitted,
    /// The ticket had changed (`EWOULDBLOCK`).
    TicketChanged,
    /// A signal handler installed without `SA_RESTART` ran (`EINTR`).
    Interrupted,
    /// The regulator was closed (`EBADFD`).
    Closed,
    /// The thread has since registered again, or is in a forked child.
    Unregistered,
}

#[derive(Default)]
pub(super) struct Waiters {
    /// Why each thread that has yet to notice was let go.
    verdicts: HashMap<Slot, Wakeup>,
    /// Waiters that were quarantined although their ticket had changed.
    stale: Vec<Slot>,
    /// The excess has outlasted the overcommit delay.
    overcommitted: bool,
    /// Whether any thread was waiting at any moment since the agent last asked.
    saw_waiting: bool,
}

impl Waiters {
    /// One too many blocks whatever its ticket says. But the wake that went with a changed ticket
    /// has passed, so the thread is let go as soon as there is room, which may be now.
    pub fn wait(&mut self, threads: &mut Threads, slot: Slot, ticket_changed: bool) {
        threads.set(slot, State::Waiting);
        if ticket_changed {
            self.stale.push(slot);
        }
    }

    /// Wakes up to `count` threads within the target, or else lets one out of quarantine.
    pub fn wake(&mut self, threads: &mut Threads, target: usize, count: usize) -> usize {
        let woken = count.min(threads.count(State::Waiting)).min(threads.room(target));
        self.wake_from(threads, target, State::Waiting, woken.max(count.min(1)));
        woken
    }

    pub fn wake_overcommit(&mut self, threads: &mut Threads, target: usize, count: usize) -> usize {
        let waiters = self.wake_from(threads, target, State::Waiting, count);
        waiters + self.wake_from(threads, target, State::Parked, count - waiters)
    }

    /// Wakes the threads that went idle last, whose caches are warmest.
    pub fn wake_from(
        &mut self,
        threads: &mut Threads,
        target: usize,
        state: State,
        count: usize,
    ) -> usize {
        let count = count.min(threads.count(state));
        for _ in 0..count {
            let slot = threads.newest_first(state).next().expect("counted above");
            let fits = threads.room(target) > 0;
            self.let_go(threads, slot, if fits { Wakeup::Woken } else { Wakeup::Overcommitted });
        }
        count
    }

    pub fn let_go(&mut self, threads: &mut Threads, slot: Slot, verdict: Wakeup) {
        self.stale.retain(|&stale| stale != slot);
        self.verdicts.insert(slot, verdict);
        threads.release(slot);
    }

    /// Why a thread was let go, if it was.
    pub fn take_verdict(&mut self, slot: Slot) -> Option<Wakeup> {
        self.verdicts.remove(&slot)
    }

    pub fn set_overcommitted(&mut self, overcommitted: bool) {
        self.overcommitted = overcommitted;
    }

    pub fn take_saw_waiting(&mut self) -> bool {
        std::mem::take(&mut self.saw_waiting)
    }
}

impl Role for Waiters {
    const OWNS_THREADS: bool = false;

    fn limit(&self, config: &Config, _: &Threads) -> usize {
        config.target()
    }

    fn is_patient(&self) -> bool {
        !self.overcommitted
    }

    fn settle(&mut self, config: &Config, threads: &mut Threads) -> Needs {
        let target = config.target();
        while threads.room(target) > 0
            && let Some(&slot) = self.stale.last()
        {
            self.let_go(threads, slot, Wakeup::TicketChanged);
        }
        let any_waiting = threads.count(State::Waiting) > 0;
        self.saw_waiting |= any_waiting;
        let may_unpark = threads.count(State::Parked) > 0 && !any_waiting;
        let matters = threads.busy() > target || may_unpark || !self.stale.is_empty();
        Needs {
            attention: if matters { Attention::States } else { Attention::None },
            ..Needs::default()
        }
    }

    fn report(&self, config: &Config, stats: &mut Stats) {
        (stats.window, stats.ceiling) = (config.target(), config.max_threads());
    }
}
