//! `libpwqr`: the C interface. The headers in `include/` and the man pages document it.

mod conventions;
mod exports;
mod failure;
mod gate;
mod logger;
mod pool;
mod regulators;
mod stack;
mod symbols;
mod workqueue;
