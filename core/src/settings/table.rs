//! The one table of tunables. The builder, the environment, the config file, `pwqrctl`, the file
//! tree and the man page all come from it.

use super::Knob;
use super::value::{Domain, MAX_THREADS, Value, tidy};
use crate::SettingError;
use std::time::Duration;

/// What a tunable belongs to.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Applies {
    /// Pools and regulators.
    Both,
    /// Pools.
    Pool,
    /// Regulators of the application's own threads.
    Regulator,
}

/// The description of one setting.
#[derive(Debug)]
#[non_exhaustive]
pub struct Tunable {
    /// Its name in files and commands.
    pub name: &'static str,
    /// What has it.
    pub applies: Applies,
    /// Whether it can change after the start.
    pub live: bool,
    /// What it does.
    pub meaning: &'static str,
    pub(crate) key: Key,
    pub(crate) domain: Domain,
    pub(crate) default: Value,
}

macro_rules! tunables {
    ($($key:ident $name:literal, $applies:ident, live: $live:literal, $domain:expr, $default:expr, $meaning:literal;)*) => {
        /// A row of [`TUNABLES`].
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub(crate) enum Key { $($key,)* }

        /// Every tunable.
        pub static TUNABLES: &[Tunable] = &[$(Tunable {
            name: $name,
            applies: Applies::$applies,
            live: $live,
            meaning: $meaning,
            key: Key::$key,
            domain: $domain,
            default: $default,
        },)*];
    };
}

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn s(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

tunables! {
    Concurrency "concurrency", Both, live: true, Domain::Concurrency, Value::Auto,
        "How many threads to keep runnable. Auto follows the online CPUs, the affinity mask and \
         the cgroup quota, and a percentage is a share of those, at least 1. A number above the \
         CPU count is obeyed. In a fixed pool it is the number of threads.";
    MinThreads "min-threads", Pool, live: true, Domain::Count(0, MAX_THREADS), Value::Count(1),
        "How many threads to keep however idle the pool is.";
    MaxThreads "max-threads", Pool, live: true, Domain::Count(1, MAX_THREADS), Value::Count(512),
        "The most threads that the pool may have. A kind of job that blocks gets at most four fifths \
         of those that other kinds leave, unless it has a named limit. When it is lowered, surplus \
         threads finish their jobs and exit.";
    MaxQueued "max-queued", Pool, live: true, Domain::Count(1, u32::MAX as u64), Value::Count(1 << 20),
        "How many jobs may be queued before submitters wait or are refused. The pool's own jobs \
         may always submit. A kind whose jobs wait for its limit gets at most four fifths. If it \
         had filled the queue before that, other kinds may exceed the bound by a fifth.";
    IdleTimeout "idle-timeout", Pool, live: true, Domain::Time(s(0), s(31_536_000)), Value::Time(s(30)),
        "How long a thread above min-threads stays idle before it exits.";
    Suspended "suspended", Pool, live: true, Domain::Switch, Value::Switch(false),
        "While on, jobs are accepted but none starts. Running jobs finish.";
    Overtaking "overtaking", Pool, live: true, Domain::Switch, Value::Switch(true),
        "With automatic concurrency, whether queued jobs may start beside long ones that fill the \
         target: where most jobs are short, where one has high priority, where none has ended \
         for most of a second, or where they are of another kind.";
    SharedBudget "shared-budget", Pool, live: true, Domain::Switch, Value::Switch(true),
        "With automatic concurrency, whether the pool shares the CPUs with the process's other \
         such pools, and gives way to async tasks that are behind in collecting its results. \
         While off, or with a thread priority of its own, it takes all of them.";
    TimingInterval "timing-interval", Pool, live: true, Domain::Count(0, 1 << 20), Value::Count(32),
        "One job in this many is timed for the queue-wait and run-time histograms. With 0 none is.";
    SampleInterval "sample-interval", Both, live: true, Domain::Time(us(100), s(1)), Value::Time(us(250)),
        "The time between timed samples of the scheduler. It stretches up to 32 times while \
         samples find nothing, and further if sampling would take over 2% of a busy CPU, or a quarter \
         of one while a CPU idles or the pool is growing. While the pool gives way to async tasks, it is \
         at most 3 ms, unless sampling would then take over 5% of a CPU.";
    Turn "turn", Both, live: true, Domain::Time(ms(1), s(1)), Value::Time(ms(10)),
        "How often threads stopped in the middle of a job trade places with running ones.";
    Classic "classic", Regulator, live: true, Domain::Switch, Value::Switch(false),
        "While on, automatic concurrency is treated as a number: that many threads run, and a wake \
         that falls short is forgotten. While off, a job loop is steered as a pool is.";
    OvercommitDelay "overcommit-delay", Regulator, live: true, Domain::Time(s(0), s(60)), Value::Time(ms(2)),
        "How long too many threads must run before the flag, the signal and the file descriptor \
         say so, and the pause between such reports. A loop that is steered as a pool is waits for \
         neither this delay nor the next, unless they have been set.";
    UndercommitDelay "undercommit-delay", Regulator, live: true, Domain::Time(s(0), s(60)), Value::Time(ms(1)),
        "How long too few threads must run, with none waiting, before a parked one is released.";
    Signal "signal", Both, live: false, Domain::Signal, Value::Auto,
        "The real-time signal raised on an excess. Auto takes the highest that the application \
         neither handles nor blocks. Sending it to the process asks for a downsizing check. \
         Without it, only preemptible regions stop working.";
    SignalDelivery "signal-delivery", Regulator, live: false, Domain::Word(&["agent", "process"]), Value::Word("agent"),
        "Who receives the signal: the agent's own thread, or the process, with the excess as the \
         signal's value.";
}

/// The tunables that a gate has, besides its limits.
pub(super) const GATE_KEYS: [Key; 5] =
    [Key::Concurrency, Key::Suspended, Key::Overtaking, Key::TimingInterval, Key::SampleInterval];

/// A key this few edits from a name is a typo of it.
pub(crate) const TYPO_EDITS: usize = 2;
/// How much of a refused key or value a message repeats.
const QUOTED_CHARS: usize = 64;

pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}

/// The name that is closest to `key`, and the number of edits between them.
pub(crate) fn nearest(
    key: &str,
    names: impl Iterator<Item = &'static str>,
) -> (&'static str, usize) {
    let key = excerpt(&tidy(key)).replace('_', "-");
    // Part of a name is a better guess than an unrelated name of the same length.
    let rank = |&(name, edits): &(&str, usize)| {
        (edits > TYPO_EDITS, edits > 0 && !name.contains(&key), edits)
    };
    names
        .map(|name| (name, crate::spelling::distance(name, &key)))
        .min_by_key(rank)
        .expect("there are names")
}

fn find_name(
    key: &str,
    names: impl Iterator<Item = &'static str>,
) -> Result<&'static str, SettingError> {
    match nearest(key, names) {
        (name, 0) => Ok(name),
        (nearest, _) => Err(SettingError::UnknownKey { key: excerpt(key), nearest }),
    }
}

/// The proper name of a gauge or tunable that was typed in any letter case, with `-` or `_`.
pub fn find_value(key: &str) -> Result<&'static str, SettingError> {
    find_name(
        key,
        TUNABLES
            .iter()
            .map(|row| row.name)
            .chain(crate::stats::GAUGES.iter().map(|gauge| gauge.name)),
    )
}

impl Key {
    pub fn row(self) -> &'static Tunable {
        &TUNABLES[self as usize]
    }
}

impl Tunable {
    /// Looks a tunable up, in any letter case and with `-` or `_`.
    pub fn find(key: &str) -> Result<&'static Self, SettingError> {
        let name = find_name(key, TUNABLES.iter().map(|row| row.name))?;
        Ok(TUNABLES.iter().find(|row| row.name == name).expect("the name is from the table"))
    }

    /// Whether a [`Gate`](crate::Gate) has it too.
    pub fn applies_to_gates(&self) -> bool {
        GATE_KEYS.contains(&self.key)
    }

    /// The values that it takes, in words.
    pub fn allowed(&self) -> String {
        self.domain.allowed()
    }

    /// Its default, as it would be typed.
    pub fn default_value(&self) -> String {
        self.default.to_string()
    }

    /// The environment variable that sets it.
    pub fn variable(&self) -> String {
        format!("PWQR_{}", self.name.to_uppercase().replace('-', "_"))
    }

    /// Checks a value, and returns its usual spelling.
    pub fn normalize(&self, value: &str) -> Result<String, SettingError> {
        self.parse(value).map(|value| value.to_string())
    }

    pub(crate) fn parse(&self, text: &str) -> Result<Value, SettingError> {
        Knob::from(self.key).parse(text)
    }

    pub(crate) fn invalid(&self, value: &str, allowed: String) -> SettingError {
        SettingError::Invalid { key: self.name, value: excerpt(value), allowed }
    }
}
