//! `libpwqr`: the C interface. The headers in `include/` and the man pages document it.

mod exports;
mod failure;
mod logger;
mod regulators;
mod symbols;
mod workqueue;
