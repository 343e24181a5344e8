//! What every trial is given.

use std::sync::OnceLock;
use std::time::Duration;

/// From the command line.
pub static LENGTH: OnceLock<Duration> = OnceLock::new();

/// The CPUs in the affinity mask, whatever the quota.
pub fn cpus() -> usize {
    pwqr_agent::capacity::Capacity::current().cpus
}
