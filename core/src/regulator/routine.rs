//! What the agent does on each tick for a regulator of any role.

use super::inspect::Inspect;
use super::monitor::{Locked, Monitor, Parts};
use super::role::Role;
use super::stops::Stops;
use super::watch::Attention;
use crate::settings::Key;
use pwqr_agent::capacity;
use pwqr_agent::policy::{Cadence, DOZE_AFTER, Urgency, doze};
use pwqr_agent::signal::Delivery;
use pwqr_agent::sys::clock;
use pwqr_agent::thread::{Alert, Cause, Subject};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The timer while threads are busy but nothing hangs on their state.
const CAPACITY_PERIOD: Duration = Duration::from_millis(500);
/// How often to look at the progress of the jobs in flight, unless they are so many that this time
/// for each is longer.
const PROGRESS_PERIOD: Duration = Duration::from_millis(400);
const PROGRESS_PERIOD_EACH: Duration = Duration::from_millis(1);
/// The least time between signals for one lasting excess.
pub(super) const SIGNAL_SPACING: Duration = Duration::from_millis(10);

/// A regulator, as whoever starts and closes it sees it.
pub(crate) trait Supervised: Send + Sync + 'static {
    fn inspector(&self) -> Arc<dyn Inspect>;
    /// What the agent is to tick, and how the regulator calls for a tick.
    fn supervisor(&self) -> (Box<dyn Subject>, Alert);
    /// Releases every thread, now and from now on.
    fn close(&self);
}

/// What a role's own part of a tick found.
#[derive(Default)]
pub(super) struct Outcome {
    pub urgency: Urgency,
    /// The least attention to go on with.
    pub attention: Attention,
    /// The pause between reports of an excess.
    pub report_delay: Duration,
}

#[derive(Default)]
pub(super) struct Routine {
    cadence: Cadence,
    /// The agent's CPU clock when the tick began.
    began: Duration,
    capacity_due: Duration,
    progress_due: Duration,
    signal_due: Duration,
    /// The threads' [`stillness`](super::threads::Threads::stillness), and since when it has been that.
    still: Option<(u64, Duration)>,
}

impl Routine {
    pub fn recover<R: Role>(&mut self, monitor: &Monitor<R>) {
        *self = Self::default();
        monitor.has_panicked.store(true, Relaxed);
    }

    /// For how long every job has been asleep, with none starting or ending.
    fn still_for(&mut self, stillness: Option<u64>, now: Duration) -> Duration {
        let unchanged = self.still.filter(|&(then, _)| Some(then) == stillness);
        self.still = unchanged.or(stillness.map(|it| (it, now)));
        self.still.map_or(Duration::ZERO, |(_, since)| now - since)
    }

    /// Before the sample.
    pub fn begin<R: Role>(&mut self, monitor: &Monitor<R>) {
        let now = clock::now();
        if now >= self.capacity_due {
            self.capacity_due = now + capacity::MAX_AGE;
            monitor.refresh_capacity();
            monitor.kinds.iter().for_each(|kinds| kinds.tidy());
            monitor.signal.inspect(|signal| signal.listen());
        }
        if now >= self.progress_due {
            let busy = monitor.read(|parts| Vec::from_iter(parts.threads.with_jobs().cloned()));
            busy.iter().for_each(|thread| _ = thread.progress());
            self.progress_due = now + PROGRESS_PERIOD.max(PROGRESS_PERIOD_EACH * busy.len() as u32);
        }
        self.began = clock::own_cpu_time();
    }

    /// After the role has acted: deals with any excess, and returns when to come back.
    pub fn finish<R: Role>(
        &mut self,
        monitor: &Monitor<R>,
        mut locked: Locked<'_, R>,
        (cause, now): (Cause, Duration),
        outcome: Outcome,
    ) -> Option<Duration> {
        let parts = &mut *locked;
        parts.stops.take_turns(&mut parts.threads, &parts.config, now);
        let excess = parts.excess();
        let Parts { threads, stops, signals, .. } = parts;
        if cause == Cause::Signal {
            signals.received();
        }
        if let Some(signal) = monitor.signal {
            stops.preempt(threads, excess, signal, |sent| signals.sent(sent));
        }
        let (excess, turn) = (parts.excess(), Stops::next_tick(&parts.threads, &parts.config));
        let interval = parts.config.settings().time(Key::SampleInterval);
        let quota = parts.config.capacity().quota;
        let attention = parts.watch.renew().max(outcome.attention);
        let still_for = self.still_for(parts.threads.stillness(), now);
        if still_for >= DOZE_AFTER {
            parts.watch.doze(parts.threads.changes());
        }
        drop(locked);
        let cost = clock::own_cpu_time().saturating_sub(self.began);

        if let Some(signal) = monitor.signal.filter(|_| excess > 0 && now >= self.signal_due) {
            self.signal_due = now + outcome.report_delay.max(SIGNAL_SPACING);
            let sent = match signal.delivery() {
                Delivery::Agent => signal.raise(&monitor.flag),
                Delivery::Process => signal.announce(excess),
            };
            monitor.lock().signals.sent(sent);
        }
        // After a time without samples, anything is news.
        let news = outcome.urgency.news || attention < Attention::States;
        // Under a small quota, the agent's share is of that.
        let cost = cost.div_f64(quota.map_or(1.0, |quota| quota.cpus().min(1.0)));
        let idle_cpu = outcome.urgency.idle_cpu && attention == Attention::Backlog;
        let sample =
            self.cadence.next(now, interval, Urgency { news, idle_cpu, ..outcome.urgency }, cost);
        let sample = sample.max(doze(still_for, cost));
        let pause = match attention {
            Attention::None => None,
            Attention::Capacity => Some(CAPACITY_PERIOD),
            Attention::States | Attention::Backlog => {
                Some(sample.min(CAPACITY_PERIOD.max(interval)))
            }
        };
        pause.into_iter().chain(turn).min()
    }
}
