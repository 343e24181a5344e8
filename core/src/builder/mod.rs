//! The options that pools, gates and regulators share, and the order in which settings override.

mod hooks;
mod priority;

pub(crate) use hooks::{Hook, Hooks, PanicHook};
pub use priority::ThreadPriority;

use crate::settings::{Access, Assignment, Key, Knob, Mode, Settings, Source, Value, read_outside};
use crate::{BuildError, SettingError};
use std::marker::PhantomData;
use std::num::NonZeroU64;

/// Long enough for any real name, and short enough to be a file name when every byte is escaped.
const MAX_NAME_BYTES: usize = 80;

/// A tunable as it was given. It is checked by `build`.
#[derive(Clone, Debug)]
enum Given {
    Typed(Knob, Value),
    Text { key: String, value: String },
}

/// What only pools have, and is no tunable.
#[derive(Clone, Debug, Default)]
pub(crate) struct PoolOptions {
    pub priority: ThreadPriority,
    pub stack_size: Option<usize>,
    pub hooks: Hooks,
    pub blocks_signals: bool,
    pub reserve: usize,
    pub fail_every: Option<NonZeroU64>,
    pub instance: Option<u32>,
    /// Why the options given so far exclude each other.
    pub conflict: Option<String>,
}

/// Builds a [`Pool`](crate::Pool), a [`Gate`](crate::Gate) or a [`Regulator`](crate::Regulator). Every
/// setter is optional, and values are checked by `build`.
///
/// The file named by `PWQR_CONFIG` overrides the builder, `PWQR_*` variables override the file,
/// and live edits override all three. pwqr-tunables(7) lists the tunables.
#[derive(Clone, Debug)]
#[must_use = "call `build` to get the pool, gate or regulator"]
pub struct Builder<T> {
    pub(crate) name: String,
    pub(crate) mode: Mode,
    access: Access,
    values: Vec<Given>,
    caps: Vec<(String, String)>,
    pub(crate) pool: PoolOptions,
    builds: PhantomData<fn() -> T>,
}

impl<T> Builder<T> {
    pub(crate) fn new(name: &str, mode: Mode) -> Self {
        Self {
            name: name.into(),
            mode,
            access: Access::default(),
            values: Vec::new(),
            caps: Vec::new(),
            pool: Default::default(),
            builds: PhantomData,
        }
    }

    /// The name that operators see: 1 to 80 bytes, without NUL. If a live pool has it already,
    /// this one is shown as `name-2`, and so on.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// How many threads to keep runnable. 0, the default, follows the CPUs that the process may use.
    pub fn concurrency(self, threads: usize) -> Self {
        self.with_count(Key::Concurrency, threads)
    }

    /// The real-time signal to use in place of a free one, or `None` for no signal.
    pub fn signal(self, number: Option<i32>) -> Self {
        match number.map(u64::try_from) {
            None => self.with(Key::Signal, Value::Switch(false)),
            Some(Ok(number)) => self.with(Key::Signal, Value::Count(number)),
            // No value can hold a negative number, so the parser gets to refuse it.
            Some(Err(_)) => self.set(Key::Signal.row().name, number.unwrap_or_default()),
        }
    }

    /// Sets any tunable by name, as in `set("sample-interval", "250us")`.
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        self.values.push(Given::Text { key: key.into(), value: value.to_string() });
        self
    }

    /// Refuses operators' live edits of `key` above `max`, as in `cap("max-threads", 1024)`.
    ///
    /// `cap("limit.db", 20)` does so for one kind's [limit](Builder::limit), and `cap("limit", 20)` for
    /// every kind without a cap of its own. An operator cannot then make the limit automatic either.
    pub fn cap(mut self, key: &str, max: impl ToString) -> Self {
        self.caps.push((key.into(), max.to_string()));
        self
    }

    /// What operators may do from outside the process.
    pub fn access(mut self, access: Access) -> Self {
        self.access = access;
        self
    }

    pub(crate) fn with(mut self, knob: impl Into<Knob>, value: Value) -> Self {
        self.values.push(Given::Typed(knob.into(), value));
        self
    }

    pub(crate) fn with_count(self, key: Key, count: usize) -> Self {
        self.with(key, Value::Count(count as u64))
    }

    pub(crate) fn check_name(&self) -> Result<(), BuildError> {
        if (1..=MAX_NAME_BYTES).contains(&self.name.len()) && !self.name.contains('\0') {
            return Ok(());
        }
        let name = crate::settings::excerpt(&self.name);
        Err(BuildError::Invalid(format!(
            "the name {name:?} must have 1 to {MAX_NAME_BYTES} bytes and no NUL"
        )))
    }

    /// Works out the settings of something that operators will know as `label`.
    pub(crate) fn settings(&self, label: &str) -> Result<Settings, BuildError> {
        let mut settings = Settings::new(self.mode, self.access);
        let mut from_builder = || -> Result<(), SettingError> {
            for given in &self.values {
                let (value, knob) = match given {
                    Given::Typed(knob, value) => (knob.check(*value)?, knob.clone()),
                    Given::Text { key, value } => {
                        Knob::find(key).and_then(|knob| Ok((knob.parse(value)?, knob)))?
                    }
                };
                settings.assign(&knob, value, Source::Builder)?;
            }
            self.caps.iter().try_for_each(|(key, max)| settings.cap(key, max))
        };
        from_builder().map_err(|error| BuildError::Setting { origin: "builder".into(), error })?;

        for Assignment { knob, value, source, origin, named } in read_outside(&[&self.name, label])?
        {
            if named || knob.is_general_in(self.mode) {
                settings
                    .assign(&knob, value, source)
                    .map_err(|error| BuildError::Setting { origin, error })?;
            }
        }
        let blame = |(source, error): (Source, _)| BuildError::Setting {
            origin: source.name().into(),
            error,
        };
        settings.check(None).map_err(blame)?;
        Ok(settings)
    }
}
