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
pub(crate) enum Kind {
    Concurrency,
    Count(u64, u64),
    Time(Duration, Duration),
    Switch,
    Signal,
    Word(&'static [&'static str]),
}

/// Drops what editors and shells leave around a key or value, and folds its case.
pub(crate) fn tidy(text: &str) -> String {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').to_lowercase()
}

fn integer(text: &str) -> Option<i128> {
    let grouped = text.split('_').all(|group| !group.is_empty());
    grouped.then(|| text.replace('_', "").parse().ok()).flatten()
}

fn within(text: &str, min: u64, max: u64) -> Option<u64> {
    u64::try_from(integer(text)?).ok().filter(|count| (min..=max).contains(count))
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

impl Kind {
    pub fn parse(self, text: &str) -> Option<Value> {
        let text = tidy(text);
        match (self, text.as_str()) {
            (Self::Concurrency | Self::Signal, "auto" | "automatic") => Some(Value::Auto),
            (Self::Concurrency, text) => match text.strip_suffix('%') {
                Some(share) => within(share.trim_end(), 0, MAX_PERCENT).map(Value::Percent),
                None if integer(text)? <= 0 => Some(Value::Auto),
                None => within(text, 1, MAX_THREADS).map(Value::Count),
            },
            (Self::Count(min, max), text) => within(text, min, max).map(Value::Count),
            (Self::Time(min, max), text) => {
                let time = humantime::parse_duration(&text.replace(['µ', 'μ'], "u")).ok();
                time.filter(|time| (min..=max).contains(time)).map(Value::Time)
            }
            (Self::Switch, "on" | "true" | "yes" | "1") => Some(Value::Switch(true)),
            (Self::Switch | Self::Signal, "off" | "false" | "no" | "0") => {
                Some(Value::Switch(false))
            }
            (Self::Switch, _) => None,
            (Self::Signal, text) => signal(text).map(|signal| Value::Count(signal.number() as u64)),
            (Self::Word(words), text) => {
                words.iter().find(|word| **word == text).map(|word| Value::Word(word))
            }
        }
    }

    /// What [`Kind::parse`] accepts, to follow "expected".
    pub fn allowed(self) -> String {
        match self {
            Self::Concurrency => format!(
                "a number from 1 to {MAX_THREADS}, a share of the CPUs from 0% to {MAX_PERCENT}%, \
                 or auto (as is 0 or less)"
            ),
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
