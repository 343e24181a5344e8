//! What travels in the page, as JSON. Gauges and tunables go by name, and a missing field takes its
//! default, so adding either needs no new layout.

use super::{Reason, json, printable};
use crate::Histogram;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A process id, in the caller's pid namespace.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Pid(pub u32);

impl std::fmt::Display for Pid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// Names a pool within its process. A later pool has a higher one, and none is used twice.
#[derive(
    Clone, Copy, Debug, Default, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize,
)]
pub struct PoolId(pub(super) u64);

impl PoolId {
    /// Stands for the threads that are in no pool.
    pub(super) const OTHERS: Self = Self(0);
}

impl std::fmt::Display for PoolId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// One pool or regulator at one moment. Its text comes from another process: pass it through
/// [`printable`] before it reaches a terminal.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PoolStatus {
    /// Its identity.
    pub id: PoolId,
    /// Its name, unique within the process.
    pub name: String,
    /// `regulated`, `fixed` or `dynamic` for a pool, or `gate` or `regulator`.
    pub mode: String,
    /// Whether it refuses all live edits.
    pub read_only: bool,
    /// The real-time signal in use.
    pub signal: Option<i32>,
    /// Each reason for which it works less well than it should.
    pub degraded: Vec<String>,
    /// The values of [`GAUGES`](super::GAUGES), by name.
    #[serde(deserialize_with = "json::by_name")]
    pub gauges: BTreeMap<String, u64>,
    /// Those of [`TUNABLES`](super::TUNABLES) that it has, by name, and each named limit as `limit.KIND`.
    #[serde(deserialize_with = "json::by_name")]
    pub tunables: BTreeMap<String, Setting>,
    /// How long sampled jobs waited in the queue.
    pub queue_wait: Histogram,
    /// How long sampled jobs ran.
    pub run_time: Histogram,
    /// Its jobs, by kind.
    pub jobs: Vec<JobStatus>,
    /// Settings in the environment or the config file that have had no effect.
    pub ignored: Vec<Ignored>,
    /// Whether the last two were left out, because a snapshot of all pools would not have had room.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_shortened: bool,
}

impl PoolStatus {
    /// A gauge's value, or 0 if there is none of that name.
    pub fn gauge(&self, name: &str) -> u64 {
        self.gauges.get(name).copied().unwrap_or(0)
    }

    /// A gauge or tunable as text. `concurrency` is both, and gives the gauge: always a number.
    pub fn value(&self, name: &str) -> Option<String> {
        let tunable = || self.tunables.get(name).map(|setting| printable(&setting.value));
        self.gauges.get(name).map(u64::to_string).or_else(tunable)
    }

    /// The status as the one flat JSON object that `pwqrctl` and the file tree show. It needs the feature
    /// `serde_json`.
    #[cfg(feature = "serde_json")]
    pub fn to_json(&self, pid: Pid) -> serde_json::Value {
        let mut json = serde_json::json!({
            "pid": pid.0,
            "name": self.name,
            "mode": self.mode,
            "read-only": self.read_only,
            "signal": self.signal,
            "degraded": self.degraded,
            "tunables": self.tunables,
            "jobs": self.jobs,
            "ignored": self.ignored,
        });
        for (name, histogram) in [("queue-wait", &self.queue_wait), ("run-time", &self.run_time)] {
            let micros = |q| histogram.quantile(q).map(|time| time.as_micros() as u64);
            json[name] = serde_json::json!({ "samples": histogram.count(), "p50-us": micros(0.5), "p99-us": micros(0.99) });
        }
        for (name, &value) in &self.gauges {
            if json.get(name).is_none() {
                json[name] = value.into();
            }
        }
        json
    }
}

/// The jobs of one kind. Times are estimated from a sample where jobs use little CPU time, and a job
/// that its joiner runs in place is in the joiner's.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct JobStatus {
    /// A label, a closure's type and where it was submitted, or a C function.
    pub name: String,
    /// How many have started.
    pub count: u64,
    /// How many are running.
    pub running: u64,
    /// Their CPU time.
    pub cpu_ms: u64,
    /// The time that those which slept spent off the CPUs.
    pub blocked_ms: u64,
    /// The age of the oldest that is running.
    pub oldest_ms: Option<u64>,
    /// How many may be in flight now, if there is a limit.
    pub limit: Option<u64>,
    /// Whether the application or an operator has set that limit. Otherwise it is automatic.
    pub named: bool,
    /// How many count against the limit.
    pub in_flight: u64,
    /// How many are due and have not started.
    pub queued: u64,
    /// How many ended each second, over about the last one.
    pub rate: f64,
    /// How many have been dropped for their deadlines.
    pub expired: u64,
    /// How many were dropped each second, over about the last one.
    pub expiry_rate: f64,
    /// What keeps its jobs queued, if that is its limit or a shortage of descriptors or memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_by: Option<Reason>,
}

impl JobStatus {
    /// Whether its jobs are being dropped for their deadlines now.
    pub fn is_expiring(&self) -> bool {
        self.expiry_rate > 0.0
    }

    /// The key by which [`Process::set`](super::Process::set) changes this kind's limit.
    pub fn limit_key(&self) -> String {
        crate::settings::Knob::Limit(self.name.clone()).to_string()
    }
}

/// A setting that has had no effect.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Ignored {
    /// Which, and why.
    pub text: String,
    /// Whether it looks like a mistake, and not like something meant for another pool or program.
    pub suspect: bool,
}

/// A tunable's state.
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Setting {
    /// Its value, as it would be typed.
    pub value: String,
    /// `default`, `builder`, `file`, `environment`, `application` or `live`.
    pub source: String,
    /// The most that a live edit may set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cap: Option<String>,
}

/// One thread at one moment.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct ThreadStatus {
    /// Its id in the process's own pid namespace.
    pub tid: u32,
    /// Its name.
    pub name: String,
    /// `running`, `blocked`, `waiting`, `quarantined`, `parked` or `stopped`. At a gate, one that holds
    /// no pass is `queued` or `idle`.
    pub state: String,
    /// The CPU that it last ran on.
    pub cpu: u32,
    /// How long it has been in its job, or in a job loop since it last called its regulator.
    pub job_ms: Option<u64>,
    /// The kernel function or system call that it is blocked in.
    pub blocked_in: Option<String>,
    /// Its job's name, or that of a job which its job has joined and runs in place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job: Option<String>,
    /// How long ago its job last began another in place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub joined_ms: Option<u64>,
    /// The CPU time of its job, less up to a second at the start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job_cpu_ms: Option<u64>,
    /// For how long it has been blocked without running at all, less up to a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asleep_ms: Option<u64>,
    /// What it is blocked on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waits_on: Option<Wait>,
    /// The application may not read which system call that is, but the client might.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_call_hidden: bool,
}

/// What a thread is blocked on. Threads that wait on the same thing, or on connections to the same
/// peer, have equal ones.
#[derive(Clone, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Wait {
    /// What sort of thing it is.
    pub kind: WaitKind,
    /// Which one: a path, an address or a process, or nothing if that is not known.
    pub what: String,
}

/// The sorts of thing that threads wait on.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum WaitKind {
    /// A futex: a mutex, a condition variable, a channel or another job's handle.
    Lock,
    /// A file or a device.
    File,
    /// A socket.
    Socket,
    /// A pipe.
    Pipe,
    /// A child process.
    Child,
    /// The passing of time.
    Sleep,
    /// Anything else.
    #[default]
    #[serde(other)]
    Other,
}

impl Wait {
    pub(super) fn new(kind: WaitKind, what: String) -> Self {
        Self { kind, what }
    }

    /// Whether it is how idle workers wait: at a futex, or for events on an epoll or the like.
    pub(super) fn may_be_for_work(&self) -> bool {
        match self.kind {
            WaitKind::Lock => true,
            WaitKind::Other => self.what.contains("poll"),
            _ => self.is_anonymous(),
        }
    }

    /// Whether it is an epoll, an eventfd or the like.
    pub(super) fn is_anonymous(&self) -> bool {
        self.kind == WaitKind::File && self.what.starts_with("anon_inode:")
    }
}

impl ThreadStatus {
    /// What it is blocked on, or failing that what the kernel function that it is in suggests.
    pub fn wait(&self) -> Option<Wait> {
        self.waits_on.clone().or_else(|| match self.blocked_in.as_deref()? {
            place if place.contains("futex") => Some(Wait::new(WaitKind::Lock, String::new())),
            place if place.contains("nanosleep") => Some(Wait::new(WaitKind::Sleep, String::new())),
            place => Some(Wait::new(WaitKind::Other, place.into())),
        })
    }
}

impl std::fmt::Display for Wait {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind = match self.kind {
            WaitKind::Lock => "lock",
            WaitKind::File => "file",
            WaitKind::Socket => "socket",
            WaitKind::Pipe => "pipe",
            WaitKind::Child => "child",
            WaitKind::Sleep => "sleep",
            WaitKind::Other => return f.write_str(&self.what),
        };
        match &*self.what {
            "" => write!(f, "a {kind}"),
            what => write!(f, "{kind} {what}"),
        }
    }
}

/// An applied edit.
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Change {
    /// The tunable.
    pub key: String,
    /// Its value before.
    pub old: String,
    /// Its value now.
    pub new: String,
}
