//! Grouping threads by what they wait on.

use super::{ThreadStatus, Wait, WaitKind};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

/// The most crowds in a summary.
const SUMMARISED: usize = 4;

/// Threads that wait on the same thing. Its text comes from another process: pass it through
/// [`printable`](super::printable) before it reaches a terminal.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Crowd {
    /// What they wait on. It is unnamed if each has its own.
    pub waits_on: Wait,
    /// How many they are.
    pub count: usize,
}

impl Crowd {
    /// One for each thing that these threads wait on, the largest first.
    pub fn by_wait<'a>(threads: impl IntoIterator<Item = &'a ThreadStatus>) -> Vec<Self> {
        let mut counts = BTreeMap::<_, usize>::new();
        for wait in threads.into_iter().filter_map(ThreadStatus::wait) {
            *counts.entry(wait).or_default() += 1;
        }
        let crowd = |(waits_on, count)| Self { waits_on, count };
        let mut crowds = Vec::from_iter(counts.into_iter().map(crowd));
        crowds.sort_by_key(|crowd| Reverse(crowd.count));
        crowds
    }

    /// The few crowds that tell where the threads of one kind of job are.
    ///
    /// Threads that each have a lock to themselves count as one crowd, since that is how the waiters for a
    /// connection pool often look. Those at locks come last, since they tend to be waiting for the others.
    pub fn summary<'a>(threads: impl IntoIterator<Item = &'a ThreadStatus>) -> Vec<Self> {
        let mut crowds = Self::by_wait(threads);
        for kind in [WaitKind::Lock, WaitKind::Child, WaitKind::Pipe] {
            let is_alone = |crowd: &Self| crowd.count == 1 && crowd.waits_on.kind == kind;
            if let count @ 2.. = crowds.iter().filter(|crowd| is_alone(crowd)).count() {
                crowds.retain(|crowd| !is_alone(crowd));
                crowds.push(Self { waits_on: Wait::new(kind, String::new()), count });
            }
        }
        crowds.sort_by_key(|crowd| Reverse(crowd.count));
        crowds.truncate(SUMMARISED);
        crowds.sort_by_key(|crowd| crowd.waits_on.kind == WaitKind::Lock);
        crowds
    }

    /// A [summary](Self::summary) for each kind of job that these threads are in, by its name.
    pub fn by_job<'a>(
        threads: impl IntoIterator<Item = &'a ThreadStatus>,
    ) -> BTreeMap<Option<&'a str>, Vec<Self>> {
        let mut jobs = BTreeMap::<_, Vec<_>>::new();
        for thread in threads {
            jobs.entry(thread.job.as_deref()).or_default().push(thread);
        }
        jobs.into_iter().map(|(job, threads)| (job, Self::summary(threads))).collect()
    }
}

impl fmt::Display for Crowd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { waits_on: wait, count } = self;
        let (threads, s) = if *count == 1 { ("thread", "s") } else { ("threads", "") };
        write!(f, "{count} {threads} ")?;
        match (wait.kind, &*wait.what) {
            (WaitKind::Sleep, _) => write!(f, "sleep{s}"),
            (WaitKind::Other, place) => write!(f, "wait{s} in {place}"),
            _ if *count == 1 => write!(f, "waits on {wait}"),
            // All epolls and the like have one name.
            (_, what) if what.is_empty() || wait.is_anonymous() => write!(f, "each wait on {wait}"),
            // Each may have a connection of its own.
            (WaitKind::Socket, peer) if peer.starts_with("to ") => {
                write!(f, "wait on connections {peer}")
            }
            _ => write!(f, "wait on one {})", wait.to_string().replacen(' ', " (", 1)),
        }
    }
}
