//! Regulating the application's own threads: wait, wake, park and quarantine.

use super::hub::{Desk, Hub};
use super::ledger::State;
use super::member::Member;
use pwqr_agent::bell::Slot;
use pwqr_agent::sys::futex::Wait;

/// Why a thread came back from [`wait`](super::Registration::wait) or
/// [`park`](super::Registration::park).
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

impl Hub {
    pub fn wait(&self, member: &Member, ticket_changed: impl FnOnce() -> bool) -> Wakeup {
        let mut desk = self.desk();
        desk.enter(member.slot, State::Waiting, ticket_changed());
        desk.sleep(member)
    }

    pub fn park(&self, member: &Member) -> Wakeup {
        let mut desk = self.desk();
        desk.enter(member.slot, State::Parked, false);
        desk.sleep(member)
    }

    /// The flag exchange. The winner still checks that the excess holds.
    pub fn should_park(&self, member: &Member) -> bool {
        let Some(orders) = self.flag.orders() else { return false };
        if member.is_marked() {
            self.desk().set_state(member.slot, State::Running);
        }
        // Not through the desk, which would raise the flag again before the winner has parked.
        let gives_way = || self.read(|book| book.load().excess() + book.count(State::Stopped) > 0);
        (self.flag.take() || orders.hold) && gives_way()
    }
}

impl Desk<'_> {
    /// Puts a thread to sleep in the ledger.
    pub fn enter(&mut self, slot: Slot, state: State, ticket_changed: bool) {
        self.set_state(slot, state);
        // One too many blocks whatever its ticket says. But the wake that went with that ticket
        // has passed, so the thread is let go as soon as there is room, which may be now.
        if ticket_changed {
            self.stale_waiters.push(slot);
        }
    }

    pub fn release_stale_waiters(&mut self) {
        while self.load().room() > 0
            && let Some(&slot) = self.stale_waiters.last()
        {
            self.let_go(slot, Wakeup::TicketChanged);
        }
    }

    /// Wakes up to `count` threads within the target, or else lets one out of quarantine.
    pub fn wake(&mut self, count: usize) -> usize {
        let woken = count.min(self.waiting());
        self.wake_from(State::Waiting, woken.max(count.min(1)));
        woken
    }

    pub fn wake_overcommit(&mut self, count: usize) -> usize {
        let waiters = self.wake_from(State::Waiting, count);
        waiters + self.wake_from(State::Parked, count - waiters)
    }

    /// Wakes the threads that went idle last, whose caches are warmest.
    pub fn wake_from(&mut self, state: State, count: usize) -> usize {
        let count = count.min(self.count(state));
        for _ in 0..count {
            let slot = self.ledger.newest(state).expect("counted above");
            let fits = self.load().room() > 0;
            self.let_go(slot, if fits { Wakeup::Woken } else { Wakeup::Overcommitted });
        }
        count
    }

    fn let_go(&mut self, slot: Slot, verdict: Wakeup) {
        self.stale_waiters.retain(|&stale| stale != slot);
        self.ledger[slot].verdict = verdict;
        self.release(slot);
    }

    fn sleep(mut self, member: &Member) -> Wakeup {
        let (hub, slot) = (self.hub, member.slot);
        let mut last = Wait::Woken;
        member.end_stint();
        while self.ledger.state(slot) != State::Running {
            if self.closed || last == Wait::Interrupted {
                self.let_go(slot, Wakeup::Interrupted);
            } else {
                drop(self);
                last = hub.bells.get(slot).wait(None);
                self = hub.desk();
            }
        }
        member.begin_stint();
        if self.closed { Wakeup::Closed } else { self.ledger[slot].verdict }
    }
}
