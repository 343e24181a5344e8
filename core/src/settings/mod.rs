//! The current value of each tunable, where it came from, and the rules between tunables.

mod check;
mod file;
mod knob;
mod notices;
mod outside;
mod table;
#[cfg(test)]
mod tests;
mod value;

pub use check::check_file;
#[cfg(feature = "internal")]
pub use check::{CheckedSection, check_sections};
pub(crate) use knob::Knob;
pub use knob::limited_kind;
pub(crate) use notices::{Notice, SHOWN, ignored, log_notices};
pub(crate) use outside::{Assignment, read_outside};
pub use table::{Applies, TUNABLES, Tunable, find_value};
pub(crate) use table::{Key, excerpt};
pub(crate) use value::Value;

use crate::SettingError;
use crate::kinds::{Label, prefix};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;
use table::GATE_KEYS;
use value::MAX_THREADS;

/// The most named limits in one pool.
const MAX_LIMITS: usize = 1 << 14;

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

/// How threads are managed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Mode {
    /// A pool that replaces blocked threads.
    Regulated,
    /// A pool of exactly `concurrency` threads.
    Fixed,
    /// A pool with a thread for each job, up to `max-threads`.
    Dynamic,
    /// The application's own threads, in a job loop.
    Regulator,
    /// The application's own threads, each with work of its own.
    Gate,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Regulated => "regulated",
            Self::Fixed => "fixed",
            Self::Dynamic => "dynamic",
            Self::Regulator => "regulator",
            Self::Gate => "gate",
        }
    }

    /// Why this mode has no use for a tunable.
    pub fn lacks(self, row: &Tunable) -> Option<&'static str> {
        match (self, row.applies, row.key) {
            (Self::Gate, _, key) if GATE_KEYS.contains(&key) => None,
            (Self::Gate, ..) => Some("a gate has no use for it"),
            (Self::Regulator, Applies::Pool, _) => {
                Some("it belongs to pools, and this is a regulator")
            }
            (Self::Regulator, ..) => None,
            (_, Applies::Regulator, _) => Some("it belongs to regulators, and this is a pool"),
            (Self::Fixed, _, Key::MinThreads | Key::MaxThreads) => {
                Some("a fixed pool has as many threads as its concurrency")
            }
            (Self::Dynamic, _, Key::Concurrency) => {
                Some("a dynamic pool is limited by max-threads alone")
            }
            _ => None,
        }
    }
}

/// Where a value came from, weakest first.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Source {
    Default,
    Builder,
    File,
    Environment,
    /// A call by the application after the start.
    Application,
    /// An operator's edit.
    Live,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Builder => "builder",
            Self::File => "file",
            Self::Environment => "environment",
            Self::Application => "application",
            Self::Live => "live",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Setting {
    pub value: Value,
    pub source: Source,
    /// The most that an operator may set.
    pub cap: Option<Value>,
    /// Under a live edit, what the application had.
    pub overridden: Option<(Value, Source)>,
}

impl Setting {
    fn unset(value: Value) -> Self {
        Self { value, source: Source::Default, cap: None, overridden: None }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub mode: Mode,
    pub access: Access,
    rows: Box<[Setting]>,
    /// By the kind's name.
    limits: BTreeMap<String, Setting>,
    /// The cap on each limit that has none of its own.
    limit_cap: Option<Value>,
}

impl Settings {
    pub fn new(mode: Mode, access: Access) -> Self {
        let rows = TUNABLES.iter().map(|row| Setting::unset(row.default)).collect();
        Self { mode, access, rows, limits: BTreeMap::new(), limit_cap: None }
    }

    pub fn get(&self, key: Key) -> Setting {
        self.rows[key as usize]
    }

    pub fn of(&self, knob: &Knob) -> Setting {
        match knob {
            Knob::Tunable(key) => self.get(*key),
            Knob::Limit(kind) => {
                let own = self
                    .limits
                    .get(&limit_key(kind))
                    .copied()
                    .unwrap_or(Setting::unset(Value::Auto));
                let inherited = || self.patterns_over(kind).find_map(|pattern| pattern.cap);
                Setting { cap: own.cap.or_else(inherited).or(self.limit_cap), ..own }
            }
        }
    }

    /// The patterns that cover a label or another pattern, the longest first.
    fn patterns_over(&self, name: &str) -> impl Iterator<Item = &Setting> {
        let heads = (0..=name.len().min(Label::HEAD)).rev().filter_map(|len| name.get(..len));
        heads.filter_map(|head| self.limits.get(&format!("{head}*")))
    }

    /// Whether a limit has been set with this name, or with a pattern that covers it.
    pub fn has_limit_for(&self, name: &str) -> bool {
        let mut all = self.limits.get(&limit_key(name)).into_iter().chain(self.patterns_over(name));
        all.any(|setting| setting.value != Value::Auto)
    }

    fn of_mut(&mut self, knob: &Knob) -> &mut Setting {
        match knob {
            Knob::Tunable(key) => &mut self.rows[*key as usize],
            Knob::Limit(kind) => {
                self.limits.entry(limit_key(kind)).or_insert(Setting::unset(Value::Auto))
            }
        }
    }

    /// Each tunable that this mode has, and each limit that has been set or capped.
    pub fn knobs(&self) -> impl Iterator<Item = Knob> {
        let tunables = TUNABLES.iter().filter(|row| self.mode.lacks(row).is_none());
        tunables.map(|row| row.key.into()).chain(self.limits.keys().cloned().map(Knob::Limit))
    }

    /// The named limits.
    pub fn limits(&self) -> impl Iterator<Item = (&str, usize)> + Clone {
        self.limits.iter().filter_map(|(kind, setting)| match setting.value {
            Value::Count(jobs) => Some((kind.as_str(), jobs as usize)),
            _ => None,
        })
    }

    pub fn count(&self, key: Key) -> usize {
        match self.get(key).value {
            Value::Count(count) => count as usize,
            other => unreachable!("{key:?} holds {other:?}"),
        }
    }

    pub fn time(&self, key: Key) -> Duration {
        match self.get(key).value {
            Value::Time(time) => time,
            other => unreachable!("{key:?} holds {other:?}"),
        }
    }

    pub fn is_on(&self, key: Key) -> bool {
        self.get(key).value == Value::Switch(true)
    }

    /// The concurrency as a number, on `capacity` CPUs.
    pub fn target(&self, capacity: usize) -> usize {
        match self.mode {
            Mode::Dynamic => self.count(Key::MaxThreads),
            _ => magnitude(self.get(Key::Concurrency).value, capacity).min(MAX_THREADS.into())
                as usize,
        }
    }

    /// The fewest and the most threads, on `capacity` CPUs.
    pub fn threads(&self, capacity: usize) -> RangeInclusive<usize> {
        match self.mode {
            Mode::Fixed => self.target(capacity)..=self.target(capacity),
            Mode::Regulator | Mode::Gate => 0..=MAX_THREADS as usize,
            Mode::Regulated | Mode::Dynamic => {
                self.count(Key::MinThreads)..=self.count(Key::MaxThreads)
            }
        }
    }

    /// Stores a value, leaving the rules between tunables to [`Settings::check`].
    pub fn assign(
        &mut self,
        knob: &Knob,
        value: Value,
        source: Source,
    ) -> Result<(), SettingError> {
        if let Some(reason) = knob.lacking_in(self.mode) {
            return Err(SettingError::Unavailable { key: knob.title(), reason });
        }
        knob.check_name()?;
        let row = self.of_mut(knob);
        let own = row.overridden.unwrap_or((row.value, row.source));
        row.overridden = (source == Source::Live).then_some(own);
        (row.value, row.source) = (value, source);
        // An application that limits one tenant after another must not fill the map.
        if let (Knob::Limit(kind), Value::Auto, Source::Application, None) =
            (knob, value, source, row.cap)
        {
            self.limits.remove(&limit_key(kind));
        }
        Ok(())
    }

    /// The key `limit`, with no kind, caps every limit that has no cap of its own.
    pub fn cap(&mut self, key: &str, max: &str) -> Result<(), SettingError> {
        if knob::is_limit(key) {
            self.limit_cap = Some(Knob::Limit("*".into()).parse(max)?);
        } else {
            let knob = Knob::find(key)?;
            self.of_mut(&knob).cap = Some(knob.parse(max)?);
        }
        Ok(())
    }

    /// Checks the rules between tunables, blaming the one that was set last.
    pub fn check(&self, last: Option<&Knob>) -> Result<(), (Source, SettingError)> {
        let refuse = |key: Key, allowed| {
            let Setting { value, source, .. } = self.get(key);
            Err((source, key.row().invalid(&value.to_string(), allowed)))
        };
        let mut named = self.limits.values().filter(|it| it.value != Value::Auto);
        if let Some(setting) =
            (self.limits.len() > MAX_LIMITS).then(|| named.nth(MAX_LIMITS)).flatten()
        {
            let reason =
                "a pool has at most 16,384 named limits; a pattern such as host/* counts as one";
            return Err((setting.source, SettingError::Unavailable { key: knob::LIMIT, reason }));
        }
        let (min, max) = (self.count(Key::MinThreads), self.count(Key::MaxThreads));
        if min > max {
            let stronger = self.get(Key::MinThreads).source > self.get(Key::MaxThreads).source;
            return match last.map_or(stronger, |knob| *knob == Key::MinThreads.into()) {
                true => refuse(Key::MinThreads, format!("at most max-threads, which is {max}")),
                false => refuse(Key::MaxThreads, format!("at least min-threads, which is {min}")),
            };
        }
        match self.get(Key::Concurrency).value {
            Value::Percent(101..) if self.mode == Mode::Fixed => {
                refuse(Key::Concurrency, "at most 100% in a fixed pool".into())
            }
            _ => Ok(()),
        }
    }

    /// Changes a tunable after the start, or refuses and changes nothing.
    pub fn edit(
        &mut self,
        knob: &Knob,
        value: Value,
        source: Source,
        capacity: usize,
    ) -> Result<(), SettingError> {
        let key = knob.title();
        let forbid =
            |reason| Err(SettingError::Forbidden { key, value: value.to_string(), reason });
        if source == Source::Live && self.access != Access::ReadWrite {
            return forbid("the application made this pool read-only".into());
        }
        // An automatic limit may rise to any number.
        let auto = if matches!(knob, Knob::Limit(_)) { usize::MAX } else { capacity };
        if let (Source::Live, Some(cap)) = (source, self.of(knob).cap)
            && magnitude(value, auto) > magnitude(cap, auto)
        {
            return forbid(format!("the application caps live edits at {cap}"));
        }
        if !knob.is_live() && knob.lacking_in(self.mode).is_none() {
            return Err(SettingError::Unavailable { key, reason: "it is read only at the start" });
        }
        let before = match knob {
            Knob::Tunable(key) => Some(self.get(*key)),
            Knob::Limit(kind) => self.limits.get(&limit_key(kind)).copied(),
        };
        self.assign(knob, value, source)?;
        self.check(Some(knob)).map_err(|(_, error)| {
            match (knob, before) {
                (Knob::Limit(kind), None) => _ = self.limits.remove(&limit_key(kind)),
                _ => before.into_iter().for_each(|before| *self.of_mut(knob) = before),
            }
            error
        })
    }
}

/// A long name and its abbreviation are one limit.
fn limit_key(name: &str) -> String {
    if prefix(name).is_some() { name.into() } else { Label::new(name).text().into() }
}

/// A number by which two values of one tunable compare.
fn magnitude(value: Value, capacity: usize) -> u128 {
    match value {
        Value::Auto => capacity as u128,
        Value::Percent(percent) => (capacity as u128 * u128::from(percent) / 100).max(1),
        Value::Count(count) => count.into(),
        Value::Time(time) => time.as_nanos(),
        Value::Switch(on) => on.into(),
        Value::Word(_) => 0,
    }
}

/// Whatever a value parser accepts must print as something that parses to the same value.
#[cfg(any(test, fuzzing))]
#[allow(missing_docs)]
pub fn fuzz_settings(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for row in TUNABLES {
        if let Ok(value) = row.parse(&text) {
            assert_eq!(row.parse(&value.to_string()), Ok(value));
        }
    }
    let _ = Knob::find(&text);
    let _ = outside::select(&file::ConfigFile::parse(bytes), "fuzz", &["pool"]);
}
