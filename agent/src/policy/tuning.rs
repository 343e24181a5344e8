//! Every tuning constant of the policy.

use std::time::Duration;

/// The time constant of every mean: long enough to even out samples, short enough to follow a load.
pub(super) const SMOOTHING: Duration = Duration::from_millis(25);
/// The time constant of whatever happened "lately".
pub(super) const MEMORY: Duration = Duration::from_millis(100);
/// The time constant of lessons that are costly to learn again.
pub(super) const LONG_MEMORY: Duration = Duration::from_secs(3);
/// Two measurements differ by less than this factor by chance.
pub(super) const NOTABLE: f64 = 1.5;
/// So many events, or so many missed in a row, are not chance.
pub(super) const SEVERAL: f64 = 4.0;

/// Runnable threads beyond the target, over the square root of blocked jobs times CPUs.
pub(super) const SLACK: f64 = 1.25;
/// Each such amount of idle CPU time adds one more, which fades over twice [`STUCK`].
pub(super) const IDLE_PER_THREAD: Duration = Duration::from_millis(5);

/// Jobs in flight for each idle CPU, or overtaken on each busy one, that need no justification.
pub(super) const FREE_PER_CPU: usize = 8;
/// The ceiling is this many times what is known to be useful, so that more can prove useful.
pub(super) const HEADROOM: usize = 2;
/// A pause that a caller would notice, and one that means that something is stuck.
pub(super) const MOMENT: Duration = Duration::from_millis(10);
pub(super) const STUCK: Duration = Duration::from_millis(750);
/// The same, while the blocked jobs are known to be computing elsewhere.
pub(super) const STUCK_ELSEWHERE: Duration = Duration::from_secs(30);

/// Waking a worker for each job would be a burden if a CPU finished one more often than this.
pub(super) const BRIEF_JOB: Duration = Duration::from_micros(50);
/// A job that has used this much CPU time is a long one.
pub const LONG_JOB: Duration = Duration::from_micros(1500);
/// The share of a quota to use. The rest absorbs what is in flight when the pool slows down.
pub(super) const QUOTA_SHARE: f64 = 0.99;
/// So many [`MOMENT`]s ahead of the quota, a closed window has not helped: long jobs or other
/// threads are spending it, and holding on would only starve the queue.
pub(super) const BEYOND_HELP: f64 = 3.0;
/// Pools that must take turns each get one within this time.
pub(super) const ROUND: Duration = Duration::from_millis(40);

/// See [`reads_per_sample`](super::reads_per_sample).
pub(super) const READS_PER_SAMPLE: usize = 16;
/// Sampling may use one part in this many of a CPU, and of one that would otherwise idle.
pub(super) const COST_DIVISOR: u32 = 100;
pub(super) const IDLE_COST_DIVISOR: u32 = 4;
/// Without news, the time between samples stretches up to this many times.
pub(super) const MAX_STRETCH: u32 = 32;
