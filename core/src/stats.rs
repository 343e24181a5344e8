//! The one table of gauges. [`Stats`], the shared page, the file tree, the metrics and the man
//! pages all come from it.

use crate::Histogram;

/// How a gauge's value moves.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum GaugeKind {
    /// Up and down.
    Level,
    /// Only up.
    Counter,
}

/// The description of one number that a pool reports.
#[derive(Debug)]
#[non_exhaustive]
pub struct Gauge {
    /// Its name in files and commands.
    pub name: &'static str,
    /// How it moves.
    pub kind: GaugeKind,
    /// What it counts.
    pub meaning: &'static str,
    pub(crate) read: fn(&Stats) -> u64,
}

/// A snapshot of one kind of job: those with one label, or from one closure and call.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct KindStats {
    /// The label, or the closure's type and the place where it was submitted.
    pub name: String,
    /// How many of its jobs may be in flight now. A kind that never blocks may have no limit.
    pub limit: Option<usize>,
    /// Whether the application or an operator has set that limit. Otherwise it is automatic.
    pub is_named: bool,
    /// How many have started and not ended. One that runs inside its joiner is not counted.
    pub in_flight: usize,
    /// How many are due and have not started.
    pub queued: usize,
    /// How many have started.
    pub started: u64,
    /// How many have been dropped for their [deadlines](crate::Dispatch::deadline).
    pub expired: u64,
    /// How many ended each second, over about the last one.
    pub rate: f64,
    /// How many expired each second, over the same time.
    pub expiry_rate: f64,
}

macro_rules! gauges {
    ($($field:ident: $type:ty, $name:literal, $kind:ident, $meaning:literal;)*) => {
        /// A snapshot of a pool, gate or regulator. A regulator has no jobs, so its job counts are zero.
        #[derive(Clone, Debug, Default)]
        #[non_exhaustive]
        pub struct Stats {
            $(#[doc = $meaning] pub $field: $type,)*
            /// How long sampled jobs waited in the queue.
            pub queue_wait: Histogram,
            /// How long sampled jobs ran.
            pub run_time: Histogram,
            /// Each kind of job, in the order in which they first came. Of the labels that have no job now, only
            /// the 256 that were used last are kept.
            pub kinds: Vec<KindStats>,
            /// The real-time signal in use, if any.
            pub signal: Option<i32>,
            /// Each reason for which regulation or publishing works less well than it should.
            pub degraded: Vec<String>,
        }

        /// Every gauge.
        pub static GAUGES: &[Gauge] = &[$(Gauge {
            name: $name,
            kind: GaugeKind::$kind,
            meaning: $meaning,
            read: |stats| stats.$field as u64,
        },)*];
    };
}

gauges! {
    concurrency: usize, "concurrency", Level, "The target number of runnable threads, with auto and percentages worked out.";
    running: usize, "running", Level, "Threads on a CPU or waiting for one.";
    blocked: usize, "blocked", Level, "Threads asleep in the middle of their work.";
    waiting: usize, "waiting", Level, "Idle threads that new work would wake.";
    quarantined: usize, "quarantined", Level, "Waiting threads that would exceed the target if woken. A pool parks these instead.";
    parked: usize, "parked", Level, "Spare threads, which the regulator releases when there is room.";
    stopped: usize, "stopped", Level, "Those of the parked threads that were stopped in the middle of a job.";
    threads: usize, "total-threads", Level, "Threads in any state.";
    busy: usize, "busy", Level, "Threads that are running, blocked or stopped.";
    peak_busy: usize, "peak-busy", Level, "The most threads that were ever busy at once.";
    oldest_job_ms: u64, "oldest-job-ms", Level, "How long the oldest running job has run, or a job loop's thread since it last called its regulator.";
    window: usize, "window", Level, "How many jobs may be in flight now, not counting those that are overtaken or long blocked. Jobs that have said that they block do count, but leave a place for each CPU.";
    ceiling: usize, "ceiling", Level, "The most threads that may be busy now: the sum of the limits of the kinds that have jobs, or less if max-threads, the descriptors or the memory allow no more.";
    capacity: usize, "capacity", Level, "The CPUs that the affinity mask and cgroup quota allow.";
    descriptors: u64, "descriptors", Level, "The process's open file descriptors, or 0 if they cannot be counted.";
    descriptor_limit: u64, "descriptor-limit", Level, "The most that it may have open.";
    memory_bytes: u64, "memory-bytes", Level, "The memory in use, less reclaimable cache, in the cgroup or machine that is nearest its limit, or 0 if that cannot be read.";
    memory_limit_bytes: u64, "memory-limit-bytes", Level, "That limit.";
    queued: usize, "queued", Level, "Jobs that are due and not yet started, those that wait for their kind's limit included.";
    delayed: usize, "delayed", Level, "Jobs accepted and not yet due.";
    peak_queued: usize, "peak-queued", Level, "The longest that the queue has been, to within 64 jobs, or 512 for each CPU where jobs submit jobs.";
    submitted: u64, "submitted", Counter, "Jobs accepted.";
    completed: u64, "completed", Counter, "Jobs that ran to their end or panicked.";
    panicked: u64, "panicked", Counter, "Jobs that panicked.";
    cancelled: u64, "cancelled", Counter, "Jobs that left the queue without running.";
    expired: u64, "expired", Counter, "Jobs that were dropped because they could not have ended by their deadlines. Each is also among the cancelled, or among the rejected if it never found room in the queue.";
    rejected: u64, "rejected", Counter, "Jobs that were not accepted.";
    overloads: u64, "overloads", Counter, "Jobs that have reported that their back end refused them or timed out.";
    threads_started: u64, "threads-started", Counter, "Threads started or registered.";
    threads_retired: u64, "threads-retired", Counter, "Threads that exited or unregistered.";
    spawn_failures: u64, "spawn-failures", Counter, "Attempts to start a thread that failed. Each is retried.";
    lock_acquisitions: u64, "lock-acquisitions", Counter, "Times that any thread took one of the locks that the whole pool shares.";
    signals: u64, "signals", Counter, "Real-time signals raised.";
    checks: u64, "checks", Counter, "Downsizing checks asked for by sending the signal from outside.";
}
