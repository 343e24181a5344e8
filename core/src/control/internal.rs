//! What only `pwqrctl` and the file tree need. It is no part of the API.

use super::report::{Request, is_unprintable};
use super::{Change, ControlError, PoolId, PoolStatus, Process, ThreadStatus, WaitKind, Why};
use std::collections::HashSet;
use std::fmt::{self, Write};
use std::sync::Arc;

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
    /// Whether it sleeps as other pools' idle workers do: at a futex, or for events on an epoll or the like.
    pub fn may_be_idle(&self) -> bool {
        self.wait().is_some_and(|wait| match wait.kind {
            WaitKind::Lock => true,
            WaitKind::Other => wait.what.contains("poll"),
            _ => wait.is_anonymous(),
        })
    }
}

/// Shows JSON safely on a terminal, by escaping all that [`printable`](super::printable) does.
#[derive(Debug)]
pub struct Json(pub serde_json::Value);

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = if f.alternate() { format!("{:#}", self.0) } else { self.0.to_string() };
        // A newline here is layout, and the rest can only be inside a string.
        text.chars().try_for_each(|c| match c != '\n' && is_unprintable(c) {
            true => write!(f, "\\u{:04x}", u32::from(c)),
            false => f.write_char(c),
        })
    }
}

/// What to do about it, if one of the `shown` kinds has a name that `all` have again with a number.
pub fn labelling_hint<'a>(
    all: impl IntoIterator<Item = &'a str>,
    shown: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    let site = |name: &'a str| {
        let (site, number) = name.rsplit_once(" #")?;
        (site.ends_with(')') && number.parse::<u32>().is_ok()).then_some(site)
    };
    let shared = HashSet::<_>::from_iter(all.into_iter().filter_map(site));
    let mut sites = shown.into_iter().map(|name| site(name).unwrap_or(name));
    Some(format!(
        "\"{}\" stands for several closures that one line submits. To tell them apart, label them \
         with Dispatch::label, or put #[track_caller] on the function with that line",
        sites.find(|site| shared.contains(site))?
    ))
}

/// A time, as precisely as anybody cares.
pub fn span(millis: u64) -> String {
    let seconds = millis / 1000;
    match seconds {
        0 => format!("{millis}ms"),
        1..60 => format!("{seconds}.{}s", millis % 1000 / 100),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds % 3600 / 60),
    }
}
