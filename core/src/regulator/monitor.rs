//! The regulator's lock, the parts under it, and what happens each time it is released.

use super::config::{Config, Phase};
use super::journal::{Event, Journal};
use super::refusals::Refusals;
use super::role::Role;
use super::signals::SignalLog;
use super::stops::Stops;
use super::threads::{Findings, State, Thread, Threads};
use super::watch::{Attention, Watch};
use crate::SettingError;
use crate::kinds::{Kinds, Started};
use crate::lock::{Guard, Lock, Locking};
use crate::settings::{Knob, Settings, Source, Value};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::flag::{Orders, ParkFlag};
use pwqr_agent::fork::Origin;
use pwqr_agent::parker::Parker;
use pwqr_agent::signal::{Signal, SignalError};
use pwqr_agent::thread::Alert;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// How old a sample may be and still serve a reader. A job that began after it passes for running,
/// so it is kept for only as long as the threads make it dear to repeat.
const FRESH_PER_THREAD: Duration = Duration::from_micros(50);
const FRESH: Duration = Duration::from_millis(20);
/// The most threads of one kind that are read where each counts, and an estimate will not do.
const READS_PER_SURVEY: usize = 256;

/// What a regulator starts from.
pub(crate) struct Setup {
    /// The name, made unique within the process.
    pub label: String,
    pub settings: Settings,
    pub capacity: Capacity,
    pub locking: Locking,
    pub signal: Result<Option<Signal>, SignalError>,
    /// A job loop's jobs have no kinds.
    pub kinds: Option<Arc<Kinds>>,
}

#[cfg(test)]
impl Setup {
    pub(super) fn for_test(mode: crate::settings::Mode, target: u64) -> Self {
        let mut settings = Settings::new(mode, crate::Access::Hidden);
        settings
            .assign(
                &crate::settings::Key::Concurrency.into(),
                Value::Count(target),
                Source::Builder,
            )
            .unwrap();
        let capacity = Capacity { cpus: 64, quota: None };
        let (label, locking) = ("test".into(), Locking::Plain);
        Self { label, settings, capacity, locking, signal: Ok(None), kinds: None }
    }
}

/// Everything under the lock. Each part keeps its own state private.
pub(super) struct Parts<R> {
    pub config: Config,
    pub threads: Threads,
    pub stops: Stops,
    pub watch: Watch,
    pub signals: SignalLog,
    /// What the controller needs to know of the machine and cannot.
    pub blind_spots: Vec<&'static str>,
    pub journal: Journal,
    pub refusals: Refusals,
    pub role: R,
}

impl<R: Role> Parts<R> {
    /// How many running threads should stop or park.
    pub fn excess(&self) -> usize {
        let acts = !self.role.tolerates_excess() && !self.config.is_closed();
        if acts { self.threads.excess(self.role.limit(&self.config, &self.threads)) } else { 0 }
    }
}

pub(super) struct Monitor<R> {
    pub label: String,
    pub origin: Origin,
    pub signal: Option<Signal>,
    pub kinds: Option<Arc<Kinds>>,
    pub flag: Arc<ParkFlag>,
    pub agent: Alert,
    /// What the thread that starts workers sleeps on.
    pub manager: Parker,
    /// How many descriptors had been lost before this regulator's time.
    pub losses: u64,
    /// A tick has panicked at some time.
    pub has_panicked: AtomicBool,
    parts: Lock<Parts<R>>,
}

impl<R: Role> Monitor<R> {
    pub fn new(setup: Setup, mut role: R) -> Self {
        let Setup { label, settings, capacity, locking, signal, kinds } = setup;
        let (config, mut threads) = (Config::new(settings, capacity), Threads::default());
        if let Some(kinds) = &kinds {
            config.settings().limits().for_each(|(name, jobs)| kinds.set_named(name, Some(jobs)));
        }
        role.retune(&config, &mut threads);
        let signals = SignalLog::new(signal.err());
        let (stops, watch, blind_spots, journal, refusals) = Default::default();
        Self {
            label,
            origin: Origin::current(),
            signal: signal.unwrap_or(None),
            kinds,
            flag: Arc::default(),
            agent: Alert::default(),
            manager: Parker::default(),
            losses: pwqr_agent::held::losses(),
            has_panicked: false.into(),
            parts: Lock::new(
                locking,
                Parts {
                    config,
                    threads,
                    stops,
                    watch,
                    signals,
                    blind_spots,
                    journal,
                    refusals,
                    role,
                },
            ),
        }
    }

    /// Locks the parts in order to change them.
    pub fn lock(&self) -> Locked<'_, R> {
        Locked { monitor: self, parts: Some(self.parts.lock()) }
    }

    pub fn read<T>(&self, read: impl FnOnce(&Parts<R>) -> T) -> T {
        read(&self.parts.lock())
    }

    pub fn acquisitions(&self) -> u64 {
        self.parts.acquisitions()
    }

    /// Reads some threads from the scheduler. `limit` says how many of each kind, given the target.
    pub fn sample(&self, limit: fn(usize) -> usize) -> (Locked<'_, R>, Findings) {
        let mut parts = self.lock();
        let limit = if parts.config.is_closed() { 0 } else { limit(parts.config.target()) };
        let mut batch = parts.threads.pick(limit);
        drop(parts);
        batch.read();
        let mut parts = self.lock();
        let findings = parts.threads.record(&batch);
        (parts, findings)
    }

    /// Reads all the threads, within reason.
    pub fn survey(&self) -> (Locked<'_, R>, Findings) {
        self.sample(|_| READS_PER_SURVEY)
    }

    /// Locks, after a survey unless there has just been one.
    pub fn lock_fresh(&self) -> Locked<'_, R> {
        let fresh = Some(self.lock()).filter(|parts| {
            parts.threads.sample_age() < FRESH.min(FRESH_PER_THREAD * parts.threads.busy() as u32)
        });
        fresh.unwrap_or_else(|| self.survey().0)
    }

    /// Changes a tunable. Returns its old value and the old target.
    pub fn edit(
        &self,
        knob: &Knob,
        value: Value,
        by: Source,
    ) -> Result<(Value, usize), SettingError> {
        let mut parts = self.lock();
        let target = parts.config.target();
        let old = parts.config.edit(knob, value, by)?;
        if let (Knob::Limit(name), Some(kinds)) = (knob, &self.kinds) {
            kinds.set_named(
                name,
                if let Value::Count(jobs) = value { Some(jobs as usize) } else { None },
            );
        }
        if old != value {
            let edit = Event::Edit(format!("{knob}: {old} -> {value}"), by.name());
            parts.journal.add(pwqr_agent::sys::clock::now(), edit);
        }
        parts.retune();
        Ok((old, target))
    }

    /// The thread's job has been refused by its back end. `lap` is a job loop's stopwatch for it.
    pub fn report_overload(&self, thread: &Thread, lap: Option<Started>) {
        if thread.is_first_report() {
            let Parts { threads, refusals, role, .. } = &mut *self.lock();
            refusals.add(thread.kind(), thread.job_began());
            role.withdraw_permit(threads, thread.kind(), lap);
            self.agent.raise();
        }
    }

    pub fn refresh_capacity(&self) {
        let (capacity, mut parts) = (Capacity::current(), self.lock());
        if parts.config.set_capacity(capacity) {
            parts.retune();
        }
    }

    /// Releases every thread, now and from now on.
    pub fn close(&self) {
        let mut parts = self.lock();
        parts.config.advance(Phase::Closed);
        State::IDLE.into_iter().for_each(|state| parts.threads.notify_all(state));
        self.manager.unpark();
    }
}

/// The locked parts. Dropping it *settles*: whatever the changes call for is done, so no caller can
/// make room and forget to fill it.
pub(super) struct Locked<'a, R: Role> {
    monitor: &'a Monitor<R>,
    /// `None` only at the end of the drop, which unlocks before it calls the kernel.
    parts: Option<Guard<'a, Parts<R>>>,
}

impl<R: Role> Locked<'_, R> {
    pub fn retune(&mut self) {
        let Parts { config, threads, role, .. } = &mut **self;
        role.retune(config, threads);
        self.monitor.agent.raise();
    }

    /// Unlocks for as long as `sleep` takes.
    pub fn unlocked<T>(self, sleep: impl FnOnce() -> T) -> (Self, T) {
        let monitor = self.monitor;
        drop(self);
        let result = sleep();
        (monitor.lock(), result)
    }
}

impl<R: Role> Drop for Locked<'_, R> {
    fn drop(&mut self) {
        let flag = &self.monitor.flag;
        let Some(mut parts) = self.parts.take() else { return };
        let Parts { config, threads, stops, role, .. } = &mut *parts;
        let room =
            if config.is_closed() { usize::MAX } else { threads.room(role.limit(config, threads)) };
        stops.resume(threads, config, room);
        let needs = role.settle(config, threads);

        let stop = parts.excess() > 0 || parts.stops.is_rotating();
        let Parts { config, threads, watch, .. } = &mut *parts;
        let any_stopped = threads.count(State::Stopped) > 0;
        flag.post(Orders {
            park: needs.park || stop,
            stop,
            hold: needs.hold || any_stopped || config.is_closed(),
            recount: threads.count(State::Excused) + threads.count(State::Overtaken) > 0,
        });
        let least = match (any_stopped, threads.busy()) {
            (true, _) => Attention::States,
            (_, 1..) => Attention::Capacity,
            (_, 0) => Attention::None,
        };
        let alert = watch.require(needs.attention.max(least), threads.changes());
        let to_wake = threads.commit();
        drop(parts);
        drop(to_wake);
        if alert {
            self.monitor.agent.raise();
        }
        if needs.thread {
            self.monitor.manager.unpark();
        }
    }
}

impl<R: Role> Deref for Locked<'_, R> {
    type Target = Parts<R>;

    fn deref(&self) -> &Parts<R> {
        self.parts.as_ref().expect("held until the drop")
    }
}

impl<R: Role> DerefMut for Locked<'_, R> {
    fn deref_mut(&mut self) -> &mut Parts<R> {
        self.parts.as_mut().expect("held until the drop")
    }
}
