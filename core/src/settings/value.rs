//! Tunables' values, parsed as people type them.

use pwqr_agent::sys::sigrt::RtSignal;
use std::fmt;
use std::time::Duration;

/// The most threads that a target or a limit may name.
pub(crate) const MAX_THREADS: u64 = 16_384;
const MAX_PERCENT: u64 = 1000;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Value {
    Auto,
    Count(u64),
    Percent(u64),
    Time(Duration),
    Switch(bool),
    Word(&'static str),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Auto => f.write_str("auto"),
            Self::Count(count) => write!(f, "{count}"),
            Self::Percent(percent) => write!(f, "{percent}%"),
            Self::Switch(on) => f.write_str(if on { "on" } else { "off" }),
            Self::Word(word) => f.write_str(word),
            Self::Time(time) => {
                let units = [("s", 1_000_000_000), ("ms", 1_000_000), ("us", 1000)];
                let whole = units.into_iter().find(|(_, size)| time.as_nanos() % size == 0);
                let (unit, size) = whole.unwrap_or(("ns", 1));
                write!(f, "{}{unit}", time.as_nanos() / size)
            }
        }
    }
}

/// A tunable's type and range.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Domain {
    Concurrency,
    Limit,
    Count(u64, u64),
    Time(Duration, Duration),
    Switch,
    Signal,
    Word(&'static [&'static str]),
}

/// Drops what editors, shells and environment files leave around a key or value.
pub(super) fn unquote(text: &str) -> &str {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or(inside('\'')).map_or(text, str::trim)
}

/// The same, in lower case.
pub(crate) fn tidy(text: &str) -> String {
    unquote(text).to_lowercase()
}

fn integer(text: &str) -> Option<i128> {
    let grouped = text.split('_').all(|group| !group.is_empty());
    grouped.then(|| text.replace('_', "").parse().ok()).flatten()
}

fn count(text: &str) -> Option<u64> {
    u64::try_from(integer(text)?).ok()
}

/// `40`, `rtmin+6` or `sigrtmax-1`.
fn signal(text: &str) -> Option<RtSignal> {
    let name = text.strip_prefix("sig").unwrap_or(text);
    let from = |end: &str, base: RtSignal| match name.strip_prefix(end)? {
        "" => Some(base.number()),
        offset if offset.starts_with(['+', '-']) => base.number().checked_add(offset.parse().ok()?),
        _ => None,
    };
    let (lowest, highest) = (RtSignal::all().next()?, RtSignal::all().next_back()?);
    RtSignal::new(from("rtmin", lowest).or(from("rtmax", highest)).or(text.parse().ok())?)
}

impl Domain {
    pub fn parse(self, text: &str) -> Option<Value> {
        let text = tidy(text);
        self.check(match (self, text.as_str()) {
            (Self::Concurrency | Self::Limit | Self::Signal, "auto" | "automatic") => Value::Auto,
            (Self::Concurrency, text) => match text.strip_suffix('%') {
                Some(share) => Value::Percent(count(share.trim_end())?),
                None if integer(text)? < 0 => Value::Auto,
                None => Value::Count(count(text)?),
            },
            (Self::Count(..) | Self::Limit, text) => Value::Count(count(text)?),
            (Self::Time(..), text) => {
                Value::Time(humantime::parse_duration(&text.replace(['µ', 'μ'], "u")).ok()?)
            }
            (Self::Switch, "on" | "true" | "yes" | "1") => Value::Switch(true),
            (Self::Switch | Self::Signal, "off" | "false" | "no" | "0") => Value::Switch(false),
            (Self::Switch, _) => return None,
            (Self::Signal, text) => Value::Count(signal(text)?.number() as u64),
            (Self::Word(words), text) => Value::Word(words.iter().find(|word| **word == text)?),
        })
    }

    /// The value as it is stored, unless it is out of range.
    pub fn check(self, value: Value) -> Option<Value> {
        let in_range = match (self, value) {
            (Self::Concurrency, Value::Count(0)) => return Some(Value::Auto),
            (Self::Signal, Value::Count(0)) => return Some(Value::Switch(false)),
            (Self::Concurrency, Value::Count(count)) => count <= MAX_THREADS,
            (Self::Limit, Value::Count(count)) => (1..=MAX_THREADS).contains(&count),
            (Self::Concurrency, Value::Percent(percent)) => percent <= MAX_PERCENT,
            (Self::Count(min, max), Value::Count(count)) => (min..=max).contains(&count),
            (Self::Time(min, max), Value::Time(time)) => (min..=max).contains(&time),
            (Self::Signal, Value::Count(number)) => {
                RtSignal::new(number.try_into().ok()?).is_some()
            }
            _ => true,
        };
        in_range.then_some(value)
    }

    /// What [`Domain::parse`] accepts, to follow "expected".
    pub fn allowed(self) -> String {
        match self {
            Self::Concurrency => format!(
                "a number from 1 to {MAX_THREADS}, a share of the CPUs from 0% to {MAX_PERCENT}%, \
                 or auto (as is 0 or less)"
            ),
            Self::Limit => format!("a whole number from 1 to {MAX_THREADS}, or auto"),
            Self::Count(min, max) => format!("a whole number from {min} to {max}"),
            Self::Time(min, max) => {
                format!("a time with its unit, from {} to {}", Value::Time(min), Value::Time(max))
            }
            Self::Switch => "on or off".into(),
            Self::Signal => "auto, off, or a real-time signal such as 40 or RTMIN+6".into(),
            Self::Word(words) => words.join(" or "),
        }
    }
}
