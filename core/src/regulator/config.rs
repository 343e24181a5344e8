//! A live regulator's tunables, the CPUs that they are relative to, and how near it is to its end.

use crate::SettingError;
use crate::settings::{Key, Knob, Settings, Source, Value};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::policy::Firmness;

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Open,
    /// A pool is running its last jobs, and may not be suspended.
    Draining,
    Closed,
}

pub(super) struct Config {
    settings: Settings,
    capacity: Capacity,
    phase: Phase,
}

impl Config {
    pub fn new(settings: Settings, capacity: Capacity) -> Self {
        Self { settings, capacity, phase: Phase::Open }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn capacity(&self) -> Capacity {
        self.capacity
    }

    /// How many threads should be runnable.
    pub fn target(&self) -> usize {
        self.settings.target(self.capacity.threads())
    }

    pub fn firmness(&self) -> Firmness {
        match self.settings.get(Key::Concurrency).value {
            Value::Auto => Firmness::Auto,
            _ if self.target() >= self.capacity.threads() => Firmness::Covering,
            _ => Firmness::Below,
        }
    }

    pub fn overtakes(&self) -> bool {
        self.firmness() == Firmness::Auto && self.settings.is_on(Key::Overtaking)
    }

    pub fn min_threads(&self) -> usize {
        *self.settings.threads(self.capacity.threads()).start()
    }

    pub fn max_threads(&self) -> usize {
        *self.settings.threads(self.capacity.threads()).end()
    }

    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closed
    }

    pub fn is_suspended(&self) -> bool {
        self.settings.is_on(Key::Suspended)
    }

    /// Changes a tunable, and returns its old value.
    pub fn edit(
        &mut self,
        knob: &Knob,
        value: Value,
        source: Source,
    ) -> Result<Value, SettingError> {
        if self.is_closed() || (self.phase == Phase::Draining && *knob == Key::Suspended.into()) {
            let reason = "it has shut down";
            return Err(SettingError::Unavailable { key: knob.title(), reason });
        }
        let old = self.settings.of(knob).value;
        self.settings.edit(knob, value, source, self.capacity.threads()).map(|()| old)
    }

    /// Returns whether that is a change.
    pub fn set_capacity(&mut self, capacity: Capacity) -> bool {
        std::mem::replace(&mut self.capacity, capacity) != capacity
    }

    pub fn advance(&mut self, phase: Phase) {
        self.phase = self.phase.max(phase);
    }
}
