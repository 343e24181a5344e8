//! Wait, wake, park and quarantine: which of the application's sleeping threads go, and why.

use super::automatic::Automatic;
use crate::Stats;
use crate::kinds::{KindId, Started, Stopwatches};
use crate::regulator::config::Config;
use crate::regulator::role::{Needs, Role, Work};
use crate::regulator::threads::{Findings, Slot, State, Threads};
use crate::regulator::watch::Attention;
use crate::settings::{Key, Source, Value};
use pwqr_agent::policy::{Decision, Delays, Firmness, Imbalance};
use pwqr_agent::thread::Cause;
use std::collections::HashMap;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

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

/// How the application has been seen to learn of an excess. A later way counts for more.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Habit {
    #[default]
    Unknown,
    /// From the descriptor, the count or a signal of its own. Nothing shows where its jobs end, so the
    /// controller would have no rate to go by.
    Probes,
    /// From the flag, after each job.
    Exchanges,
}

#[derive(Default)]
pub(super) struct Waiters {
    /// While the controller steers. Otherwise the target binds as it stands.
    automatic: Option<Automatic>,
    pub cohort: Arc<Stopwatches>,
    habit: Habit,
    delays: Delays,
    imbalance: Imbalance,
    /// Why each thread that has yet to notice was let go.
    verdicts: HashMap<Slot, Wakeup>,
    /// Waiters that were quarantined although their ticket had changed.
    stale: Vec<Slot>,
    /// Parked threads that were working until the flag stopped them, the latest last.
    gave_way: Vec<Slot>,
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
        } else if let Some(automatic) = &mut self.automatic {
            automatic.found_empty();
        }
    }

    /// `gives_way` says that the flag told the thread to.
    pub fn park(&mut self, threads: &mut Threads, slot: Slot, gives_way: bool) {
        threads.set(slot, State::Parked);
        if let Some(automatic) = self.automatic.as_mut().filter(|_| gives_way) {
            automatic.hand_over();
            self.gave_way.push(slot);
        }
    }

    /// For a thread that is going to sleep, where samples will not ask it.
    pub fn add_ended(&mut self, jobs: u64) {
        self.automatic.iter_mut().for_each(|automatic| automatic.add_ended(jobs));
    }

    /// The caller must retune.
    pub fn learn(&mut self, habit: Habit) {
        self.habit = self.habit.max(habit);
    }

    /// How many more threads may run.
    fn room(&self, threads: &Threads, target: usize) -> usize {
        self.automatic.as_ref().map_or(threads.room(target), |it| it.room(threads))
    }

    /// How many should park.
    pub fn excess(&self, threads: &Threads, target: usize) -> usize {
        self.automatic.as_ref().map_or(threads.excess(target), |it| it.excess(threads))
    }

    /// Wakes up to `count` threads within the room that there is. The controller sees to the rest
    /// later. Without it they are forgotten, and if there is no room one is let out of quarantine.
    pub fn wake(&mut self, threads: &mut Threads, target: usize, count: usize) -> usize {
        if let Some(automatic) = &mut self.automatic {
            automatic.announce(count);
            return self.serve_owed(threads);
        }
        let woken = count.min(threads.count(State::Waiting)).min(threads.room(target));
        self.wake_from(threads, target, State::Waiting, woken.max(count.min(1)));
        woken
    }

    /// Releases threads for the wakes that are owed, and returns how many. Those that worked last go
    /// first, so that few threads ever work, and fill their caches or open connections of their own.
    fn serve_owed(&mut self, threads: &mut Threads) -> usize {
        let count = self.automatic.as_mut().map_or(0, |it| it.take_owed(threads));
        for _ in 0..count {
            let idle =
                threads.newest_first(State::Waiting).chain(threads.newest_first(State::Parked));
            let slot = self.gave_way.last().copied().into_iter().chain(idle).next();
            self.let_go(threads, slot.expect("they were counted"), Wakeup::Woken);
        }
        count
    }

    pub fn wake_overcommit(&mut self, threads: &mut Threads, target: usize, count: usize) -> usize {
        let waiters = self.wake_from(threads, target, State::Waiting, count);
        waiters + self.wake_from(threads, target, State::Parked, count - waiters)
    }

    /// Wakes the threads that went idle last, whose caches are warmest.
    fn wake_from(
        &mut self,
        threads: &mut Threads,
        target: usize,
        state: State,
        count: usize,
    ) -> usize {
        let count = count.min(threads.count(state));
        for _ in 0..count {
            let slot = threads.newest_first(state).next().expect("counted above");
            let fits = self.room(threads, target) > 0;
            self.let_go(threads, slot, if fits { Wakeup::Woken } else { Wakeup::Overcommitted });
        }
        count
    }

    pub fn let_go(&mut self, threads: &mut Threads, slot: Slot, verdict: Wakeup) {
        self.stale.retain(|&stale| stale != slot);
        self.gave_way.retain(|&parked| parked != slot);
        self.verdicts.insert(slot, verdict);
        threads.release(slot);
    }

    /// Why a thread was let go, if it was.
    pub fn take_verdict(&mut self, slot: Slot) -> Option<Wakeup> {
        self.verdicts.remove(&slot)
    }
}

impl Role for Waiters {
    const OWNS_THREADS: bool = false;

    fn limit(&self, config: &Config, threads: &Threads) -> usize {
        self.automatic.as_ref().map_or(config.target(), |it| it.window.limit(threads))
    }

    fn tolerates_excess(&self) -> bool {
        !(self.overcommitted || (self.is_steered() && self.delays.over.is_zero()))
    }

    fn report_delay(&self, config: &Config) -> Duration {
        config.settings().time(Key::OvercommitDelay)
    }

    fn settle(&mut self, config: &Config, threads: &mut Threads) -> Needs {
        let target = config.target();
        while self.room(threads, target) > 0
            && let Some(&slot) = self.stale.last()
        {
            self.let_go(threads, slot, Wakeup::TicketChanged);
        }
        self.serve_owed(threads);
        let any_waiting = threads.count(State::Waiting) > 0;
        self.saw_waiting |= any_waiting;
        if let Some(automatic) = &self.automatic {
            let has_backlog = automatic.queued(threads) + self.stale.len() > 0;
            return Needs {
                park: !self.tolerates_excess() && automatic.excess(threads) > 0,
                attention: automatic.window.attention(threads, has_backlog),
                ..Needs::default()
            };
        }
        let may_unpark = threads.count(State::Parked) > 0 && !any_waiting;
        let matters = threads.busy() > target || may_unpark || !self.stale.is_empty();
        Needs {
            attention: if matters { Attention::States } else { Attention::None },
            ..Needs::default()
        }
    }

    fn retune(&mut self, config: &Config, threads: &mut Threads) {
        let settings = config.settings();
        if settings.get(Key::SignalDelivery).value == Value::Word("process") {
            self.learn(Habit::Probes);
        }
        let is_steered = config.firmness() == Firmness::Auto
            && !settings.is_on(Key::Classic)
            && self.habit != Habit::Probes;
        if is_steered {
            self.automatic.get_or_insert_default().window.retune(config, threads);
        } else if let Some(automatic) = self.automatic.take() {
            // The wakes that are owed were promised, so those waiters go once there is room.
            let waiters =
                threads.newest_first(State::Waiting).filter(|it| !self.stale.contains(it));
            self.stale.extend(Vec::from_iter(waiters.take(automatic.owed())));
            threads.excuse_after(Duration::ZERO);
            threads.recall_overtaken();
        }
        // The controller smooths its decisions by itself.
        let delay = |key| match is_steered && settings.get(key).source == Source::Default {
            true => Duration::ZERO,
            false => settings.time(key),
        };
        self.delays =
            Delays { over: delay(Key::OvercommitDelay), under: delay(Key::UndercommitDelay) };
    }

    fn withdraw_permit(&mut self, threads: &Threads, _: KindId, lap: Option<Started>) {
        lap.into_iter().for_each(|lap| self.cohort.give_back(lap));
        self.automatic.iter_mut().for_each(|automatic| automatic.withdraw_permit(threads));
    }

    fn report(&self, config: &Config, stats: &mut Stats) {
        let automatic = self.automatic.as_ref();
        stats.window = automatic.map_or(config.target(), |it| it.window.size());
        stats.ceiling = automatic.and_then(|it| it.limit).unwrap_or(config.max_threads());
    }

    fn is_steered(&self) -> bool {
        self.automatic.is_some()
    }

    fn work(&mut self, config: &Config, threads: &Threads, findings: &Findings) -> Work {
        let work = |it: &mut Automatic| it.work(config, threads, findings, self.cohort.read());
        self.automatic.as_mut().map(work).unwrap_or_default()
    }

    fn steer(&mut self, decision: &Decision) {
        self.automatic.iter_mut().for_each(|automatic| automatic.steer(decision));
        if decision.next_cohorts.first() == Some(&true) {
            self.cohort.renew();
        }
    }

    /// Unparks threads when too few have run for long enough, and notes an excess that has lasted.
    fn tick(
        &mut self,
        config: &Config,
        threads: &mut Threads,
        cause: Cause,
        now: Duration,
    ) -> bool {
        let (target, is_steered) = (config.target(), self.is_steered());
        let (over, room) = (self.excess(threads, target) > 0, self.room(threads, target));
        let under = !take(&mut self.saw_waiting) && room > 0 && threads.count(State::Parked) > 0;
        let (lasted, unpark) = self.imbalance.update(now, over, under, self.delays);
        // A check from outside waives the delay, for as long as this excess lasts.
        self.overcommitted =
            lasted || (over && (cause == Cause::Signal || !self.tolerates_excess()));
        if unpark && threads.count(State::Stopped) == 0 {
            self.wake_from(threads, target, State::Parked, if is_steered { room } else { 1 });
        }
        (under && !(is_steered && unpark)) || (over && !self.overcommitted)
    }
}
