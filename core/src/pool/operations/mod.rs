//! What callers do to a pool: start it, submit to it, wait for a job, and shut it down.

mod delay;
mod join;
pub(super) mod lifecycle;
mod submit;

pub(super) use join::Help;
pub(super) use submit::submit;
