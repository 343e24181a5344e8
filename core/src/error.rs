//! What can go wrong, by the call that it goes wrong in.

use std::any::Any;
use std::sync::Mutex;
use std::{fmt, io};

/// A pool or regulator could not be built. Nothing was left running.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// A tunable was refused.
    #[error("{origin}: {error}")]
    #[non_exhaustive]
    Setting {
        /// Where it was given: the builder, a file or a variable.
        origin: String,
        /// What is wrong with it.
        error: SettingError,
    },
    /// The file named by `PWQR_CONFIG` could not be read or parsed.
    #[error("{0}")]
    Config(String),
    /// An option is out of range, or two options exclude each other.
    #[error("{0}")]
    Invalid(String),
    /// The signal that was asked for cannot be used.
    #[error("{0}")]
    Signal(String),
    /// The thread priority needs a privilege that the process lacks.
    #[error(
        "cannot set the thread priority: {0}; it takes CAP_SYS_NICE, an RLIMIT_RTPRIO above a \
         real-time priority, or an RLIMIT_NICE that covers a negative nice value"
    )]
    Priority(io::Error),
    /// A thread could not be started.
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    /// The process has as many pools and regulators as it may.
    #[error("a process may have at most {0} pools and regulators at once")]
    TooMany(usize),
}

/// A tunable was refused, and nothing changed.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are those of the message")]
pub enum SettingError {
    /// No tunable has this name.
    #[error("unknown key {key:?}; did you mean {nearest:?}?")]
    UnknownKey { key: String, nearest: &'static str },
    /// The pool has had no job of this kind, so an operator has probably mistyped it.
    #[error("the pool has no kind of job called {kind:?}{}", suggestion(nearest))]
    UnknownKind { kind: String, nearest: Option<String> },
    /// The value is malformed or out of range.
    #[error("{key} cannot be {value:?}: expected {allowed}")]
    Invalid { key: &'static str, value: String, allowed: String },
    /// The tunable cannot be set here or now.
    #[error("{key} cannot be set: {reason}")]
    Unavailable { key: &'static str, reason: &'static str },
    /// The application does not let operators make this change.
    #[error("{key} cannot be set to {value:?}: {reason}")]
    Forbidden { key: &'static str, value: String, reason: String },
}

fn suggestion(nearest: &Option<String>) -> String {
    nearest.as_ref().map(|name| format!("; did you mean {name:?}?")).unwrap_or_default()
}

/// A job was not accepted, and will not run.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum SubmitError {
    /// The queue is at `max-queued`, and the caller would not wait.
    #[error("the queue is full")]
    Full,
    /// The queue stayed at `max-queued` for as long as the caller would wait.
    #[error("timed out waiting for room in the queue")]
    TimedOut,
    /// [`Dispatch::no_queue`](crate::Dispatch::no_queue) found no thread.
    #[error("no thread is free to start the job at once")]
    NoThread,
    /// [`Dispatch::no_alloc`](crate::Dispatch::no_alloc) would have had to allocate.
    #[error("no preallocated queue entry is free, or the job is too large for one")]
    NoEntry,
    /// The job's kind has a named limit, and the pool already has as many kinds with jobs as it can tell apart.
    /// A caller that waits for room in the queue waits for this too.
    #[error("over 16,000 kinds have jobs, so the pool cannot keep to the limit of another")]
    TooManyKinds,
    /// The dispatch flags do not suit this pool.
    #[error("{0}")]
    Unsupported(&'static str),
    /// [`Builder::fail_every`](crate::Builder::fail_every) picked this call.
    #[error("induced dispatch failure")]
    Induced,
    /// The pool is shutting down or has shut down.
    #[error("the pool has shut down")]
    ShutDown,
    /// The pool's threads are in the parent process.
    #[error("the pool was inherited through fork; build a new one in this process")]
    Inherited,
}

/// A [`SubmitError`] with the job that was not accepted.
pub struct Rejected<F> {
    pub(crate) error: SubmitError,
    pub(crate) job: F,
}

impl<F> Rejected<F> {
    /// Why the job was not accepted.
    pub fn error(&self) -> SubmitError {
        self.error
    }

    /// The job, to run or submit again.
    pub fn into_job(self) -> F {
        self.job
    }
}

impl<F> fmt::Debug for Rejected<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rejected").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<F> fmt::Display for Rejected<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<F> std::error::Error for Rejected<F> {}

impl<F> From<Rejected<F>> for SubmitError {
    fn from(rejected: Rejected<F>) -> Self {
        rejected.error
    }
}

/// A job gave no value.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// It panicked.
    #[error("the job panicked: {}", .0.message().unwrap_or("(not a string)"))]
    Panicked(Panic),
    /// It was cancelled before it started.
    #[error("the job was cancelled")]
    Cancelled,
    /// It was not started, because it could not have ended by its [deadline](crate::Dispatch::deadline).
    #[error("the job could not have ended by its deadline")]
    Expired,
    /// The pool did not accept it.
    #[error("the job was not accepted: {0}")]
    Rejected(SubmitError),
    /// This handle has given its result already.
    #[error("the job's result was already taken")]
    Taken,
    /// The job belongs to the parent process.
    #[error("the handle was inherited through fork; its job runs in the parent")]
    Inherited,
    /// It was meant for the global pool, which could not be built.
    #[error("the global pool could not be built: {0}")]
    NoPool(String),
}

impl JoinError {
    /// Whether the job panicked.
    pub fn is_panic(&self) -> bool {
        matches!(self, Self::Panicked(_))
    }

    /// Whether it was cancelled, or as with tokio's error, never ran because the pool has shut down.
    pub fn is_cancelled(&self) -> bool {
        matches!(self, Self::Cancelled | Self::Rejected(SubmitError::ShutDown))
    }

    /// Whether it was dropped for its [deadline](crate::Dispatch::deadline).
    pub fn is_expired(&self) -> bool {
        matches!(self, Self::Expired)
    }

    /// What the job panicked with, as [`std::panic::resume_unwind`] takes it.
    ///
    /// # Panics
    ///
    /// If it did not panic.
    #[track_caller]
    pub fn into_panic(self) -> Box<dyn Any + Send> {
        self.try_into_panic().expect("the job did not panic")
    }

    /// The same, or else the error as it was.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send>, Self> {
        match self {
            Self::Panicked(panic) => Ok(panic.into_payload()),
            other => Err(other),
        }
    }
}

/// The kind is `TimedOut` for a job that expired or found no room in time, and otherwise `Other`.
impl From<JoinError> for io::Error {
    fn from(error: JoinError) -> Self {
        let is_late =
            matches!(error, JoinError::Expired | JoinError::Rejected(SubmitError::TimedOut));
        Self::new(if is_late { io::ErrorKind::TimedOut } else { io::ErrorKind::Other }, error)
    }
}

/// What a job panicked with.
#[derive(Debug)]
pub struct Panic {
    message: Option<String>,
    /// The mutex only makes the error `Sync`.
    payload: Mutex<Box<dyn Any + Send>>,
}

impl Panic {
    pub(crate) fn new(payload: Box<dyn Any + Send>) -> Self {
        let literal = payload.downcast_ref::<&str>().map(|text| text.to_string());
        let message = literal.or_else(|| payload.downcast_ref::<String>().cloned());
        Self { message, payload: Mutex::new(payload) }
    }

    /// The panic's message, if it was a string.
    pub fn message(&self) -> Option<&str> {
        self.message.as_deref()
    }

    /// The payload, as [`std::panic::resume_unwind`] takes it.
    pub fn into_payload(self) -> Box<dyn Any + Send> {
        self.payload.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

/// [`Pool::shutdown_timeout`](crate::Pool::shutdown_timeout) stopped waiting.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("the pool has not shut down yet: {jobs_left} of its jobs had not ended")]
pub struct ShutdownTimeout {
    pub(crate) jobs_left: usize,
}

impl ShutdownTimeout {
    /// How many jobs were still running, queued or delayed.
    pub fn jobs_left(&self) -> usize {
        self.jobs_left
    }
}

/// A wait on a pool could never have ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum WaitError {
    /// The caller is one of the jobs that it would wait for.
    #[error("a job cannot wait for its own pool")]
    FromOwnJob,
    /// The pool's threads are in the parent process.
    #[error("the pool was inherited through fork")]
    Inherited,
}
