//! The controller on a pool of two CPUs whose jobs are only numbers.

mod awaiters;
mod back_ends;
mod backoff;
mod cpus;
mod model;
mod resources;
mod rivals;
mod timing;
mod traffic;

use super::{Firmness, Limits};
use std::time::Duration;

const MS: Duration = Duration::from_millis(1);
const AUTO: Limits = Limits {
    target: 2,
    cpus: 2,
    max_threads: 512,
    share: 2,
    firmness: Firmness::Auto,
    overtaking: true,
    quota: None,
};
