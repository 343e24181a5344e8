//! The pool: jobs, on threads that a regulator supplies. Each folder uses only those before it:
//! `job`, `order`, `accounting`, `engine`, `threads`, `operations`, `api`.

mod accounting;
mod api;
mod engine;
mod job;
#[cfg(all(test, pwqr_loom))]
mod models;
mod operations;
mod order;
mod threads;

#[cfg(feature = "tokio")]
pub(crate) use api::for_pool_and_handle;
pub use api::{JoinHandle, Pool, PoolHandle, Scope, ScopedJoinHandle, is_abandoned};
pub use job::{Dispatch, Priority};
pub(crate) use threads::worker::leave_cohort;
