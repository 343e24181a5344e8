//! What holds a pool and each of its kinds back, as it travels in the page.

use super::text::{labelling_hint, printable, span};
use super::{Crowd, Reason, ThreadStatus};
use serde::{Deserialize, Serialize};
use std::fmt;

/// What holds a pool back at one moment. Its [`Display`](fmt::Display) is safe for a terminal, but its
/// fields come from another process: pass them through [`printable`].
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Why {
    /// The pool's name.
    pub name: String,
    /// What holds the pool as a whole.
    pub reason: Reason,
    /// The same in words, with the evidence.
    pub text: String,
    /// Its kinds of job, those that lose the most jobs first, and then those with the longest queues.
    pub kinds: Vec<KindWhy>,
    /// The last few changes, newest first.
    pub changes: Vec<PastChange>,
}

/// What holds one kind of job back.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct KindWhy {
    /// The kind's name.
    pub name: String,
    /// What holds it.
    pub reason: Reason,
    /// The same in words, with the evidence.
    pub text: String,
    /// How many of its jobs may be in flight, if there is a limit.
    pub limit: Option<u64>,
    /// How many are.
    pub in_flight: u64,
    /// How many wait.
    pub queued: u64,
    /// How many have been dropped for their deadlines.
    pub expired: u64,
    /// How many are dropped each second, over about the last one.
    pub expiry_rate: f64,
    /// How many times as long as usual its jobs take, if they have slowed.
    pub slowdown: Option<f64>,
    /// What its threads wait on, if it loses jobs, has a queue or has slowed. The client adds this.
    pub waits: Vec<Crowd>,
}

impl KindWhy {
    pub(super) fn is_in_trouble(&self) -> bool {
        self.expiry_rate > 0.0 || self.queued > 0 || self.slowdown.is_some()
    }
}

impl Why {
    pub(super) fn with_waits(mut self, threads: &[ThreadStatus]) -> Self {
        let crowds = Crowd::by_job(threads);
        for kind in self.kinds.iter_mut().filter(|kind| kind.is_in_trouble()) {
            kind.waits = crowds.get(&Some(&*kind.name)).cloned().unwrap_or_default();
        }
        self
    }
}

/// A change of a limit, of what holds the pool, or of a setting.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct PastChange {
    /// How long ago it was.
    pub ago_ms: u64,
    /// The kind that it concerns, if not the whole pool.
    pub kind: Option<String>,
    /// What happened.
    pub text: String,
}

impl fmt::Display for Why {
    /// Several lines, with no newline after the last.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pool {}: {}", printable(&self.name), printable(&self.text))?;
        for kind in &self.kinds {
            write!(f, "\n  {}: {}", printable(&kind.name), printable(&kind.text))?;
            kind.waits
                .iter()
                .try_for_each(|it| write!(f, "\n    {}", printable(&it.to_string())))?;
        }
        let names = || self.kinds.iter().map(|kind| &*kind.name);
        if let Some(hint) = labelling_hint(names(), names()) {
            write!(f, "\nnote: {}", printable(&hint))?;
        }
        if !self.changes.is_empty() {
            write!(f, "\nlast changes:")?;
        }
        self.changes.iter().try_for_each(|PastChange { ago_ms, kind, text }| {
            let subject = printable(kind.as_deref().unwrap_or("pool"));
            write!(f, "\n  {:>6} ago  {subject}: {}", span(*ago_ms), printable(text))
        })
    }
}
