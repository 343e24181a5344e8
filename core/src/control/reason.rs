//! The reasons for which jobs wait.

use serde::{Deserialize, Serialize};

/// What holds a pool or a kind.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// Nothing: it has no jobs.
    Idle,
    /// Nothing: no job waits.
    KeepingUp,
    /// The pool is suspended.
    Suspended,
    /// The pool has all the threads that it may.
    MaxThreads,
    /// The pool's threads are in the application's hooks.
    Hooks,
    /// The pool has room, but every queued job waits for its kind's limit.
    Limits,
    /// The pool keeps as many jobs in flight as fill the CPUs.
    Cpus,
    /// The pool's concurrency is a number.
    Concurrency,
    /// The pool keeps to its cgroup's quota.
    Quota,
    /// The pool shares the CPUs with the process's other pools.
    OtherPools,
    /// The kind waits for whatever holds the pool.
    Pool,
    /// The kind is at a limit that the application or an operator has set.
    Named,
    /// The kind's limit is rising.
    Climbing,
    /// The kind's limit is lower for the moment, to test whether that does as well.
    Dipping,
    /// The kind has as many callers as its back end can use.
    BackEnd,
    /// None of the kind's jobs has ended for a while.
    Silent,
    /// The kind's jobs have been taking longer than their deadlines allow.
    Late,
    /// The kind's jobs have reported that their back end is overloaded.
    Refused,
    /// The process is near its limit of open descriptors.
    Descriptors,
    /// The process is near the memory limit of its cgroup or machine.
    Memory,
    /// The kind has all the threads but those that are kept for others.
    Bulkhead,
    /// The kind leaves a part of the CPUs to others.
    Rivals,
    /// The pool leaves CPU time to the async tasks that await its jobs, because they are behind.
    Awaiters,
    /// Something that only a later release knows.
    #[default]
    #[serde(other)]
    Other,
}
