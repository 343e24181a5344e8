//! Watching and retuning the pools of another process, as `pwqrctl` does.
//!
//! An application publishes its pools in a sealed memfd, the *shared page*. A client needs the
//! permission to read that process's `/proc/<pid>/fd`: the same user, or root.
//!
//! ```
//! use pwqr_core::control::{Pid, Process};
//!
//! let pool = pwqr_core::Pool::builder().name("img").build()?;
//! let process = Process::open(Pid(std::process::id()))?;
//! let status = process.pool(Some("img"))?;
//! process.set(status.id, "concurrency", "3")?;
//! assert_eq!(pool.concurrency(), 3);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod answers;
mod client;
mod crowd;
mod describe;
mod discover;
mod error;
mod explain;
#[cfg(feature = "internal")]
mod internal;
mod json;
mod listing;
mod mapping;
mod page;
mod publisher;
mod questions;
mod reason;
mod report;
mod request;
mod scan;
mod socket;
mod text;
mod waits;
mod why;

pub use crate::settings::{Applies, TUNABLES, Tunable, check_file, find_value};
pub use crate::stats::{GAUGES, Gauge, GaugeKind};
pub use client::Process;
pub use crowd::Crowd;
pub use error::ControlError;
#[cfg(feature = "internal")]
#[doc(hidden)]
pub use internal::{CheckedSection, Json, check_sections, labelling_hint, limited_kind, span};
pub(crate) use listing::Listing;
#[cfg(fuzzing)]
pub use page::fuzz_page;
pub use reason::Reason;
pub use report::{
    Change, Ignored, JobStatus, Pid, PoolId, PoolStatus, Setting, ThreadStatus, Wait, WaitKind,
};
pub use scan::scan;
pub use text::printable;
pub use why::{KindWhy, PastChange, Why};
