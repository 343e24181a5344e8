//! The state that a pool's submitters and threads share.

mod jobs;
mod os_threads;
mod state;
mod warnings;

pub(super) use jobs::{Fate, Jobs};
pub(super) use os_threads::{Number, Retirement};
pub(super) use state::{Engine, PoolRef};
