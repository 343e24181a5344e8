//! One job: its closure, how it was dispatched, and the promise of its result.

mod closure;
pub(super) mod context;
mod deadline;
mod dispatch;
mod entry;
mod header;
mod panics;
mod promise;
mod receipt;
mod running;
mod stack;

pub(super) use closure::Closure;
pub(super) use context::Context;
pub(super) use deadline::Deadline;
pub use dispatch::{Dispatch, Priority};
pub(super) use dispatch::{InducedFailures, Position};
pub(super) use entry::{Entry, Job};
pub(super) use header::Header;
pub(super) use panics::{catch_unwind, report};
pub(super) use promise::{Dismissal, Joinable, Promise, Runnable, report_panic};
pub(super) use receipt::{Admission, FlushId, Receipt, Timer};
pub(super) use running::ask;
pub(super) use stack::Stack;
