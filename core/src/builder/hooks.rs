//! The application's code that a pool calls, other than its jobs.

use std::any::Any;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

type Call<A> = Arc<dyn Fn(A) + Send + Sync>;

/// The wrapper keeps builders unwind-safe: a pool never looks at a hook's state.
pub(crate) struct Hook<A>(Option<AssertUnwindSafe<Call<A>>>);

pub(crate) type PanicHook = Hook<Box<dyn Any + Send>>;

impl<A> Hook<A> {
    pub fn new(hook: impl Fn(A) + Send + Sync + 'static) -> Self {
        Self(Some(AssertUnwindSafe(Arc::new(hook))))
    }

    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }

    /// It may panic, as may dropping `argument`.
    pub fn call(&self, argument: A) {
        if let Some(AssertUnwindSafe(hook)) = &self.0 {
            hook(argument);
        }
    }
}

impl<A> Default for Hook<A> {
    fn default() -> Self {
        Self(None)
    }
}

impl<A> Clone for Hook<A> {
    fn clone(&self) -> Self {
        Self(self.0.as_ref().map(|hook| AssertUnwindSafe(Arc::clone(hook))))
    }
}

impl<A> fmt::Debug for Hook<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_set() { "set" } else { "unset" })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Hooks {
    pub thread_start: Hook<()>,
    pub thread_idle: Hook<()>,
    pub thread_stop: Hook<()>,
    pub panic: PanicHook,
}
