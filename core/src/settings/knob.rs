//! Anything that can be set by name: a tunable, or the limit of one kind of job.

use super::value::{Domain, unquote};
use super::{Key, Mode, Tunable, Value, excerpt};
use crate::SettingError;
use crate::kinds::{Label, prefix};
use std::fmt;

/// What comes before the dot in `limit.db`.
pub(super) const LIMIT: &str = "limit";

#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) enum Knob {
    Tunable(Key),
    /// The kind's name is the application's text, so it is taken exactly as it stands.
    Limit(String),
}

impl From<Key> for Knob {
    fn from(key: Key) -> Self {
        Self::Tunable(key)
    }
}

/// Whether a key is `limit` or `limits`, in any letter case.
pub(super) fn is_limit(key: &str) -> bool {
    [LIMIT, "limits"].iter().any(|name| unquote(key).eq_ignore_ascii_case(name))
}

/// The kind that a key such as `limit.db` names.
pub fn limited_kind(key: &str) -> Option<&str> {
    key.split_once('.').filter(|(first, _)| is_limit(first)).map(|(_, kind)| kind)
}

impl Knob {
    pub fn find(key: &str) -> Result<Self, SettingError> {
        match limited_kind(key) {
            Some(kind) => Ok(Self::Limit(kind.into())),
            None if is_limit(key) => Err(SettingError::Unavailable {
                key: LIMIT,
                reason: "it needs a kind, as in limit.db",
            }),
            None => Ok(Tunable::find(key)?.key.into()),
        }
    }

    /// What an error calls it.
    pub fn title(&self) -> &'static str {
        match self {
            Self::Tunable(key) => key.row().name,
            Self::Limit(_) => LIMIT,
        }
    }

    fn domain(&self) -> Domain {
        match self {
            Self::Tunable(key) => key.row().domain,
            Self::Limit(_) => Domain::Limit,
        }
    }

    /// Whether it can change after the start.
    pub fn is_live(&self) -> bool {
        !matches!(self, Self::Tunable(key) if !key.row().live)
    }

    /// Why a pool or regulator in this mode has no use for it.
    pub fn lacking_in(&self, mode: Mode) -> Option<&'static str> {
        // Limits belong to whatever starts jobs, as suspension does.
        mode.lacks(if let Self::Tunable(key) = self { key.row() } else { Key::Suspended.row() })
    }

    pub fn parse(&self, text: &str) -> Result<Value, SettingError> {
        self.domain().parse(text).ok_or_else(|| self.invalid(text.trim()))
    }

    /// Like [`Knob::parse`], for a value that was never text.
    pub fn check(&self, value: Value) -> Result<Value, SettingError> {
        self.domain().check(value).ok_or_else(|| self.invalid(&value.to_string()))
    }

    fn invalid(&self, value: &str) -> SettingError {
        let allowed = match self {
            Self::Tunable(_) => self.domain().allowed(),
            Self::Limit(kind) => format!("{}, for {:?}", self.domain().allowed(), excerpt(kind)),
        };
        SettingError::Invalid { key: self.title(), value: excerpt(value), allowed }
    }

    /// Refuses a pattern that is longer than what a pool keeps of a long label.
    pub fn check_name(&self) -> Result<(), SettingError> {
        const _: () = assert!(Label::HEAD == 141);
        match self {
            Self::Limit(name) if prefix(name).is_some_and(|prefix| prefix.len() > Label::HEAD) => {
                let reason = "a pattern has at most 141 bytes before its star";
                Err(SettingError::Unavailable { key: LIMIT, reason })
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Knob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tunable(key) => f.write_str(key.row().name),
            Self::Limit(kind) => write!(f, "{LIMIT}.{kind}"),
        }
    }
}
