//! What only `pwqrctl` and the file tree need. It is no part of the API.

use super::request::Request;
use super::text::is_unprintable;
use super::{Change, ControlError, PoolId, PoolStatus, Process, ThreadStatus, Why};
use std::fmt::{self, Write};
use std::sync::Arc;

pub use super::text::{labelling_hint, span};
pub use crate::settings::{CheckedSection, check_sections, limited_kind};

#[doc(hidden)]
impl Process {
    /// [`Process::last_pools`] for a caller that asks at every step of every path.
    pub fn last_pools_shared(&self) -> Option<Arc<[PoolStatus]>> {
        self.posted_pools()
    }

    /// [`Process::why`] for a caller that has just read the pool's threads, which is the dear part.
    pub fn why_among(&self, pool: PoolId, threads: &[ThreadStatus]) -> Result<Why, ControlError> {
        Ok(self.reasons(pool)?.with_waits(threads))
    }

    /// Puts back the value that `change` replaced. If that was the application's own, it gets its
    /// source back too, and the cap does not apply.
    pub fn undo(&self, pool: PoolId, change: Change) -> Result<Change, ControlError> {
        let Change { key, old: value, .. } = change;
        self.edit(&Request { pool, key, value, undo: true, ..Request::default() })
    }
}

#[doc(hidden)]
impl ThreadStatus {
    /// Whether it sleeps as other pools' idle workers do.
    pub fn may_be_idle(&self) -> bool {
        self.wait().is_some_and(|wait| wait.may_be_for_work())
    }
}

/// Shows JSON safely on a terminal, by escaping all that [`printable`](super::printable) does.
#[derive(Debug)]
pub struct Json<T>(pub T);

impl<T: fmt::Display> fmt::Display for Json<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = if f.alternate() { format!("{:#}", self.0) } else { self.0.to_string() };
        // A newline here is layout, and the rest can only be inside a string.
        text.chars().try_for_each(|c| match c != '\n' && is_unprintable(c) {
            true => write!(f, "\\u{:04x}", u32::from(c)),
            false => f.write_char(c),
        })
    }
}
