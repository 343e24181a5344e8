//! Room on the stack for jobs that run inside the jobs that join them.

use pwqr_agent::sys::thread::DEFAULT_STACK_BYTES;

/// How much stack a job has when its worker starts it.
#[derive(Clone, Copy)]
pub(super) struct Stack(usize);

impl Stack {
    /// For a worker, before its first job.
    pub fn measure() -> Self {
        Self(stacker::remaining_stack().unwrap_or(DEFAULT_STACK_BYTES))
    }

    /// Runs `job` with at least seven eighths of that, on a newly mapped stack if need be. So a
    /// chain of joins can be as long as memory allows.
    #[inline]
    pub fn provide<R>(self, job: impl FnOnce() -> R) -> R {
        stacker::maybe_grow(self.0 - self.0 / 8, 2 * self.0, job)
    }
}
