//! Keeping the application's panics from the pool's own code.

use crate::JoinError;
use crate::builder::PanicHook;
use std::panic::{self, AssertUnwindSafe};

/// Runs the application's code. A panic goes no further, nor does one in its payload's destructor.
#[inline(always)]
pub(crate) fn catch_unwind<R>(body: impl FnOnce() -> R) -> Option<R> {
    let dispose =
        |payload| panic::catch_unwind(AssertUnwindSafe(|| drop(payload))).map_err(std::mem::forget);
    panic::catch_unwind(AssertUnwindSafe(body)).map_err(dispose).ok()
}

pub(crate) fn report(failure: JoinError, handler: &PanicHook) {
    if let JoinError::Panicked(panic) = failure {
        catch_unwind(|| handler.call(panic.into_payload()));
    }
}
