//! What a client puts in a mailbox, and what it gets back.

use super::{Change, PoolId};
use serde::{Deserialize, Serialize};
use std::os::fd::RawFd;

#[derive(Debug, Default, Deserialize, Serialize)]
pub(super) struct Request {
    pub pool: PoolId,
    pub key: String,
    pub value: String,
    /// A gauge or tunable to read, in place of an edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read: Option<String>,
    /// The edit takes back earlier ones.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub undo: bool,
    /// What to answer, in place of an edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub question: Option<Question>,
}

/// A request about one pool, whose answer is in the mailbox's annex.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Question {
    Status,
    Why,
    /// All its threads, or the one with this id.
    Threads(Option<u32>),
    /// The names of what these threads wait on.
    Waits(Vec<(u32, Owned)>),
    /// Takes back the live edits of this key.
    Reset(String),
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Answer {
    Applied(Change),
    Read(Option<String>),
    Invalid(String),
    Forbidden(String),
    NoPool,
    InAnnex,
    TooLong,
}

/// What only the process itself can name. A client may ask about these, which shows it no memory.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Owned {
    Child(Option<i32>),
    AnyOf(Vec<RawFd>),
}
