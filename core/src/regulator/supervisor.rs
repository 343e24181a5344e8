//! The agent's tick, for a regulator of any role: sample, steer, deal with any excess, and say when to come back.

use super::inspect::Inspect;
use super::monitor::{Locked, Monitor, Parts};
use super::role::Role;
use super::steering::{Sharing, Steering};
use super::stops::Stops;
use super::watch::Attention;
use crate::settings::Key;
use pwqr_agent::capacity;
use pwqr_agent::policy::{Cadence, DOZE_AFTER, Decision, Urgency, doze, reads_per_sample};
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

pub(super) struct Supervisor<R> {
    monitor: Arc<Monitor<R>>,
    /// While the policy steers.
    steering: Option<Steering>,
    schedule: Schedule,
}

impl<R: Role> Supervisor<R> {
    pub fn new(monitor: Arc<Monitor<R>>, sharing: Option<Sharing>) -> Self {
        let steering =
            monitor.read(|parts| parts.role.is_steered()).then(|| Steering::new(sharing));
        steering.iter().for_each(|it| monitor.lock().blind_spots = it.blind_spots());
        Self { monitor, steering, schedule: Schedule::default() }
    }
}

impl<R: Role> Subject for Supervisor<R> {
    fn tick(&mut self, cause: Cause) -> Option<Duration> {
        let Self { monitor, steering, schedule } = self;
        schedule.do_chores(monitor);
        let is_steered = monitor.read(|parts| parts.role.is_steered());
        *steering = is_steered.then(|| steering.take().unwrap_or_else(|| Steering::new(None)));
        let around = steering.as_mut().map(Steering::look_around);
        // Without the policy, the application's threads are held to an exact count.
        let (mut parts, findings) = match is_steered || R::OWNS_THREADS {
            true => monitor.sample(reads_per_sample),
            false => monitor.survey(),
        };
        let (now, mut urgency, mut grant) = (clock::now(), Urgency::default(), None);
        match steering.as_mut().zip(around).filter(|_| parts.role.is_steered()) {
            Some((it, around)) => (urgency, grant) = it.steer(&mut parts, findings, around, now),
            None => parts.blind_spots.clear(),
        }
        let Parts { config, threads, role, .. } = &mut *parts;
        urgency.news |= role.tick(config, threads, cause, now);

        let is_busy = threads.busy() > 0;
        let least = match is_busy && grant.is_some_and(|grant| grant.contested) {
            true => Attention::States,
            false => Attention::None,
        };
        let next = schedule.finish(monitor, parts, (cause, now), (urgency, least));
        let turn = grant.and_then(|grant| grant.expires).map(|end| end.saturating_sub(now));
        // A pool that waits for its turn has nothing to sample, and is told when the turn comes.
        let waits = !is_busy && grant.is_some_and(|grant| grant.share == 0);
        next.into_iter().chain(turn).min().filter(|_| !waits)
    }

    fn recover(&mut self) {
        self.schedule = Schedule::default();
        self.monitor.has_panicked.store(true, Relaxed);
        if let Some(steering) = &mut self.steering {
            steering.restart();
            // The last decision may have closed the window for what was meant to be a moment.
            let Parts { config, role, .. } = &mut *self.monitor.lock();
            role.steer(&Decision::initial(config.target()));
        }
    }
}

/// When each part of a tick is next due.
#[derive(Default)]
struct Schedule {
    cadence: Cadence,
    /// The agent's CPU clock when the sample began.
    began: Duration,
    capacity_due: Duration,
    progress_due: Duration,
    signal_due: Duration,
    /// The threads' [`stillness`](super::threads::Threads::stillness), and since when it has been that.
    still: Option<(u64, Duration)>,
}

impl Schedule {
    /// For how long every job has been asleep, with none starting or ending.
    fn still_for(&mut self, stillness: Option<u64>, now: Duration) -> Duration {
        let unchanged = self.still.filter(|&(then, _)| Some(then) == stillness);
        self.still = unchanged.or(stillness.map(|it| (it, now)));
        self.still.map_or(Duration::ZERO, |(_, since)| now - since)
    }

    /// What is done only now and then, before the sample.
    fn do_chores<R: Role>(&mut self, monitor: &Monitor<R>) {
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
    fn finish<R: Role>(
        &mut self,
        monitor: &Monitor<R>,
        mut locked: Locked<'_, R>,
        (cause, now): (Cause, Duration),
        (urgency, least): (Urgency, Attention),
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
        let report_delay = parts.role.report_delay(&parts.config);
        let quota = parts.config.capacity().quota;
        let attention = parts.watch.renew().max(least);
        let still_for = self.still_for(parts.threads.stillness(), now);
        if still_for >= DOZE_AFTER {
            parts.watch.doze(parts.threads.changes());
        }
        drop(locked);
        let cost = clock::own_cpu_time().saturating_sub(self.began);

        if let Some(signal) = monitor.signal.filter(|_| excess > 0 && now >= self.signal_due) {
            self.signal_due = now + report_delay.max(SIGNAL_SPACING);
            let sent = match signal.delivery() {
                Delivery::Agent => signal.raise(&monitor.flag),
                Delivery::Process => signal.announce(excess),
            };
            monitor.lock().signals.sent(sent);
        }
        // After a time without samples, anything is news.
        let news = urgency.news || attention < Attention::States;
        // Under a small quota, the agent's share is of that.
        let cost = cost.div_f64(quota.map_or(1.0, |quota| quota.cpus().min(1.0)));
        let idle_cpu = urgency.idle_cpu && attention == Attention::Backlog;
        let sample = self.cadence.next(now, interval, Urgency { news, idle_cpu, ..urgency }, cost);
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
