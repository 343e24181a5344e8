//! [`Pool`] is a thread pool for Linux that keeps a target number of threads *runnable*, whether or not
//! its jobs block. It grows while CPUs would idle and shrinks while too many threads run, so it needs
//! no sizing, and jobs need no annotations. Each kind of job gets a [limit](Builder::limit) of its
//! own, so a slow back end is not drowned and holds up no other work.
//!
//! ```
//! use pwqr_core::Pool;
//!
//! let pool = Pool::builder().name("img").build()?;
//! pool.execute(|| std::thread::sleep(std::time::Duration::from_millis(5)))?;
//! assert_eq!(pool.spawn(|| 6 * 7).join()?, 42);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | you have | use |
//! |---|---|
//! | closures to run | [`Pool`] |
//! | threads that each have work of their own, such as a connection | [`Gate`] |
//! | threads and a job loop of your own | [`Regulator`] |
//! | callers that give up | [`Dispatch::deadline`], [`is_abandoned`] |
//! | a back end that turns callers away | [`report_overload`] |
//! | long jobs that should give way | [`checkpoint`], [`preemptible`] |
//! | real-time threads that share data | [`sync`] |
//! | another process to watch or retune | [`control`], or the `pwqrctl` command |
//!
//! Three features are off by default. `tokio` adds `tokio::spawn_blocking`, and `serde_json` adds
//! `PoolStatus::to_json`. With `tracing`, a job runs in the span that submitted it.
#![cfg_attr(not(native), allow(unused, reason = "only operators, job loops and signals need it"))]

mod backoff;
mod builder;
#[cfg(native)]
pub mod control;
mod error;
mod gate;
mod histogram;
#[cfg(native)]
mod job_loop;
mod kinds;
mod ledger;
mod lending;
mod lock;
mod names;
mod overload;
mod platform;
mod pool;
mod regulator;
mod service;
mod settings;
mod spelling;
mod stats;
#[cfg(native)]
pub mod sync;
mod timing;
#[cfg(feature = "tokio")]
pub mod tokio;

pub use builder::{Builder, ThreadPriority};
pub use error::{
    BuildError, JoinError, Panic, Rejected, SettingError, ShutdownTimeout, SubmitError, WaitError,
};
pub use gate::{Gate, Pass};
pub use histogram::Histogram;
#[cfg(native)]
pub use job_loop::{Pace, Pacer, Registration, Regulator, SignalDelivery};
pub use overload::report_overload;
pub use pool::{
    Dispatch, JoinHandle, Pool, PoolHandle, Priority, Scope, ScopedJoinHandle, is_abandoned,
};
#[cfg(native)]
pub use regulator::{RegisterError, Wakeup};
pub use regulator::{blocking, checkpoint, count_as_runnable_if, preemptible};
pub use settings::Access;
pub use stats::{KindStats, Stats};

/// Entry points for the fuzz targets.
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz {
    pub use crate::control::fuzz_page as page;
    pub use crate::settings::fuzz_settings as settings;
}
