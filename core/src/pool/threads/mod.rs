//! What a pool's own threads do.

pub(super) mod manager;
mod run;
mod spin;
mod timer;
mod withdraw;
pub(super) mod worker;

pub(super) use run::cancel;
pub(super) use spin::Spinner;
pub(super) use withdraw::{needs_permit, run_in_place, run_nested, withdraw_anywhere};
pub(super) use worker::Worker;
