//! Letting a running job find out that nobody wants its result.

use crate::pool::engine::Fate;
use crate::pool::job::{Deadline, Header, ask};
use crate::pool::threads::worker;

/// Whether nobody wants the current job's result any more, so that it may as well stop early.
///
/// That is so once its [deadline](crate::Dispatch::deadline) has passed, its handle has
/// [cancelled](crate::JoinHandle::cancel) it, or its pool is in [`shutdown_now`](crate::Pool::shutdown_now).
/// Dropping a handle counts only after [`cancel_on_drop`](crate::JoinHandle::cancel_on_drop). Outside a
/// job it is false. Whatever the job returns is still its result.
///
/// ```
/// let pool = pwqr_core::Pool::new()?;
/// let (started, has_started) = std::sync::mpsc::channel();
/// let search = pool.spawn(move || {
///     started.send(()).unwrap();
///     (0u64..).find(|_| pwqr_core::is_abandoned())
/// });
/// has_started.recv()?;
/// assert!(!search.cancel()); // Too late to keep it from starting.
/// assert!(search.join()?.is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn is_abandoned() -> bool {
    let is_unwanted = |header: &Header| {
        header.is_unwanted() || header.deadline().is_some_and(Deadline::has_passed)
    };
    ask(is_unwanted)
        || worker::with_engine(|engine| engine.jobs().fate() == Fate::Cancel).unwrap_or(false)
}
