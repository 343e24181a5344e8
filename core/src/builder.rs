//! The options that pools and regulators share, and the order in which settings override.

use crate::settings::{Assignment, Key, Mode, Settings, Source, Tunable, Value, read_outside};
use crate::{BuildError, SettingError};
use std::marker::PhantomData;
use std::time::Duration;

/// Long enough for any real name, and short enough to be a file name when every byte is escaped.
const MAX_NAME_BYTES: usize = 80;

/// What operators may do from outside the process.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub enum Access {
    /// Watch and retune.
    #[default]
    ReadWrite,
    /// Only watch.
    ReadOnly,
    /// Nothing: it is not published.
    Hidden,
}

/// Builds a [`Pool`](crate::Pool) or a [`Regulator`](crate::Regulator). Every setter is optional,
/// and values are checked by `build`.
///
/// The file named by `PWQR_CONFIG` overrides the builder, `PWQR_*` variables override the file,
/// and live edits override all three. pwqr-tunables(7) lists the tunables.
#[derive(Clone, Debug)]
#[must_use = "call `build` to get the pool or regulator"]
pub struct Builder<T> {
    pub(crate) name: String,
    pub(crate) mode: Mode,
    access: Access,
    values: Vec<(String, String)>,
    caps: Vec<(String, String)>,
    pub(crate) pool: crate::pool::Options,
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
        self.set(Key::Signal.row().name, number.map_or("off".into(), |number| number.to_string()))
    }

    /// Sets any tunable by name, as in `set("sample-interval", "250us")`.
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        self.values.push((key.into(), value.to_string()));
        self
    }

    /// Refuses operators' live edits of `key` above `max`, as in `cap("max-threads", 1024)`.
    pub fn cap(mut self, key: &str, max: impl ToString) -> Self {
        self.caps.push((key.into(), max.to_string()));
        self
    }

    /// What operators may do from outside the process.
    pub fn access(mut self, access: Access) -> Self {
        self.access = access;
        self
    }

    pub(crate) fn with_count(self, key: Key, count: usize) -> Self {
        self.set(key.row().name, count)
    }

    pub(crate) fn with_time(self, key: Key, time: Duration) -> Self {
        self.set(key.row().name, Value::Time(time))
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
            for (key, text) in &self.values {
                let row = Tunable::find(key)?;
                settings.assign(row.key, row.parse(text)?, Source::Builder)?;
            }
            self.caps.iter().try_for_each(|(key, max)| settings.cap(Tunable::find(key)?, max))
        };
        from_builder().map_err(|error| BuildError::Setting { origin: "builder".into(), error })?;

        for Assignment { key, value, source, origin, named } in read_outside(&[&self.name, label])?
        {
            // The size of a fixed pool can carry meaning, such as order, so only a setting that
            // names the pool changes it.
            let resizes = self.mode == Mode::Fixed && key == Key::Concurrency;
            if named || (self.mode.lacks(key.row()).is_none() && !resizes) {
                settings
                    .assign(key, value, source)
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
