//! What the application and its operators may see of a regulator, and do to it.

use super::journal::Journal;
use super::monitor::Monitor;
use super::role::Role;
use super::threads::{State, Thread};
use crate::kinds::Kinds;
use crate::settings::{Knob, Mode, Settings, Source, Value, excerpt};
use crate::spelling::nearest;
use crate::{SettingError, Stats};
use pwqr_agent::probe::Probe;
use pwqr_agent::resources;
use pwqr_agent::signal::Signal;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const STARTING: &str = "starting";

/// One thread at one moment.
pub(crate) struct ThreadView {
    pub thread: Arc<Thread>,
    /// One of the public states, `stopped`, a pool's `starting`, or a gate's `idle` or `queued`.
    pub state: &'static str,
    pub has_job: bool,
}

impl ThreadView {
    /// Whether it is a worker in its start hook.
    pub fn is_starting(&self) -> bool {
        self.state == STARTING
    }

    /// `None` until the thread has started.
    pub fn probe(&self) -> Option<&Probe> {
        self.thread.probe.get()
    }
}

/// A regulator of any role. Only `label` may be called in a forked child.
pub(crate) trait Inspect: Send + Sync {
    /// The name, made unique within the process.
    fn label(&self) -> &str;
    fn settings(&self) -> Settings;
    fn kinds(&self) -> Option<&Kinds>;
    fn target(&self) -> usize;
    /// Takes a sample if need be, so that the counts are fresh while the agent has no reason to look.
    /// It leaves out the kinds, which take time to name.
    fn stats(&self) -> Stats;
    fn threads(&self) -> Vec<ThreadView>;
    fn journal(&self) -> Journal;
    /// Changes a tunable. Returns its old value and the old target.
    fn set(&self, knob: &Knob, value: Value, by: Source) -> Result<(Value, usize), SettingError>;
}

impl<R: Role> Inspect for Monitor<R> {
    fn label(&self) -> &str {
        &self.label
    }

    fn settings(&self) -> Settings {
        self.read(|parts| parts.config.settings().clone())
    }

    fn kinds(&self) -> Option<&Kinds> {
        self.kinds.as_deref()
    }

    fn target(&self) -> usize {
        self.refresh_capacity();
        self.read(|parts| parts.config.target())
    }

    fn stats(&self) -> Stats {
        self.refresh_capacity();
        let [descriptors, memory] = resources::latest().map(Option::unwrap_or_default);
        let parts = self.lock_fresh();
        let mut stats = Stats {
            overloads: parts.refusals.total(),
            descriptors: descriptors.used,
            descriptor_limit: descriptors.limit,
            memory_bytes: memory.used,
            memory_limit_bytes: memory.limit,
            concurrency: parts.config.target(),
            capacity: parts.config.capacity().threads(),
            signal: self.signal.map(Signal::number),
            lock_acquisitions: self.acquisitions(),
            ..parts.threads.stats(parts.config.target())
        };
        parts.signals.report(&mut stats);
        parts.role.report(&parts.config, &mut stats);
        stats.degraded.extend(parts.blind_spots.iter().map(|&it| it.into()));
        if pwqr_agent::held::losses() > self.losses {
            stats.degraded.push("the application has closed descriptors that were pwqr's".into());
        }
        if self.has_panicked.load(Relaxed) {
            stats
                .degraded
                .push("the agent panicked, which is a bug in pwqr, and began afresh".into());
        }
        stats
    }

    fn threads(&self) -> Vec<ThreadView> {
        let parts = self.lock_fresh();
        let threads = &parts.threads;
        let waiting = threads.stats(parts.config.target()).waiting;
        let next_to_wake: HashSet<_> = threads.newest_first(State::Waiting).take(waiting).collect();
        let view = |slot| {
            let state = match threads.state(slot) {
                State::Waiting if parts.config.settings().mode == Mode::Gate => "idle",
                State::Waiting if next_to_wake.contains(&slot) => "waiting",
                State::Waiting if !R::OWNS_THREADS => "quarantined",
                State::Waiting | State::Parked => "parked",
                State::Starting => STARTING,
                State::Queued => "queued",
                State::Stopped => "stopped",
                _ if threads.is_blocked(slot) => "blocked",
                _ => "running",
            };
            ThreadView { thread: threads.get(slot).clone(), state, has_job: threads.has_job(slot) }
        };
        threads.slots().map(view).collect()
    }

    fn journal(&self) -> Journal {
        self.read(|parts| parts.journal.clone())
    }

    fn set(&self, knob: &Knob, value: Value, by: Source) -> Result<(Value, usize), SettingError> {
        self.refresh_capacity();
        if let (Knob::Limit(kind), Some(kinds)) = (knob, self.kinds()) {
            // The application may limit a kind before its first job. From an operator that is taken for a typo.
            let is_expected = || self.read(|parts| parts.config.settings().has_limit_for(kind));
            if by == Source::Live && !kinds.has(kind) && !is_expected() {
                let names = Vec::from_iter(kinds.stats().into_iter().map(|(_, it)| it.name));
                let (nearest, kind) = (nearest(kind, &names).cloned(), excerpt(kind));
                return Err(SettingError::UnknownKind { kind, nearest });
            }
            if value != Value::Auto && kinds.could_miss(kind) {
                let reason =
                    "so many kinds have jobs that some are not told apart, and this may be one";
                return Err(SettingError::Unavailable { key: knob.title(), reason });
            }
        }
        self.edit(knob, value, by)
    }
}
