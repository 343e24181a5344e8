//! What a job takes along from its submitter: with the feature `tracing`, its span.

#[cfg(feature = "tracing")]
pub(super) struct Context(tracing::Span);

#[cfg(not(feature = "tracing"))]
pub(super) enum Context {}

/// `None` if there is nothing to take along, or it is not `wanted`. It runs the subscriber, so no
/// lock may be held.
#[cfg(feature = "tracing")]
#[inline(always)]
pub(super) fn capture(wanted: bool) -> Option<Context> {
    wanted.then(tracing::Span::current).filter(|span| !span.is_disabled()).map(Context)
}

#[cfg(not(feature = "tracing"))]
#[inline(always)]
pub(super) fn capture(_wanted: bool) -> Option<Context> {
    None
}

pub(super) fn run_in<T>(context: Option<Context>, job: impl FnOnce() -> T) -> T {
    match context {
        Some(context) => context.run(job),
        None => job(),
    }
}

impl Context {
    #[cfg(feature = "tracing")]
    pub fn run<T>(self, job: impl FnOnce() -> T) -> T {
        let _entered = self.0.enter();
        // A subscriber that was set for the submitter's thread alone must come along too.
        let is_unseen = tracing::Span::current() != self.0;
        let _subscriber = is_unseen
            .then(|| self.0.with_subscriber(|(_, it)| tracing::dispatcher::set_default(it)));
        job()
    }

    #[cfg(not(feature = "tracing"))]
    pub fn run<T>(self, _job: impl FnOnce() -> T) -> T {
        match self {}
    }
}
