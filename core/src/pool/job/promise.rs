//! The promise of a job's result: the state that its queue entry and its handle share.
//!
//! Either of the two may claim the job, and whoever does must then run it or cancel it.

use super::deadline::Deadline;
use super::header::Header;
use super::panics::{catch_unwind, report};
use super::receipt::Admission;
use super::running;
use super::stack::drop_deep;
use crate::builder::PanicHook;
use crate::ledger::Outcome;
use crate::{JoinError, Panic, SubmitError};
use pwqr_agent::shim::{Mutex, MutexGuard};
use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::sync::PoisonError;
use std::task::Waker;
#[cfg(feature = "tokio")]
use {crate::tokio::Lease, std::sync::Arc};

/// Why a job is dropped without running.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Dismissal {
    Cancelled,
    Expired,
    Rejected(SubmitError),
}

enum Stage<F, T> {
    Queued(F),
    Running,
    Done(Result<T, JoinError>),
    Taken,
}

struct Inner<F, T> {
    stage: Stage<F, T>,
    waker: Option<Waker>,
    /// Nobody will take a value, so it is dropped at once.
    detached: bool,
    #[cfg(feature = "tokio")]
    lease: Option<Arc<Lease>>,
}

pub(crate) struct Promise<F, T> {
    header: Header,
    inner: Mutex<Inner<F, T>>,
}

/// The side of a promise that does not depend on its result's type.
pub(crate) trait Runnable: Send + Sync {
    fn header(&self) -> &Header;
    /// For the claimer: runs the closure.
    fn run(&self) -> Outcome;
    /// For the claimer: drops the closure.
    fn dismiss(&self, why: Dismissal) -> Outcome;
    /// Drops the job's value, now or when there is one. An error stays.
    fn detach(&self);
    /// Drops a result that nobody took, and returns it if it is a failure.
    fn discard(&self) -> Option<JoinError>;
}

pub(crate) trait Joinable<T>: Runnable {
    /// The result if there is one. Otherwise `waker` is woken when there is.
    fn take(&self, waker: Option<&Waker>) -> Option<Result<T, JoinError>>;
    /// Wakes `waker` when there is a result, which may be at once.
    fn on_end(&self, waker: Waker);
    /// Keeps `lease` until the job is over and its waker has been woken.
    #[cfg(feature = "tokio")]
    fn keep(&self, lease: Arc<Lease>);
}

/// For a job whose handle is gone: if it has panicked, the handler hears of it, once.
#[cold]
pub(crate) fn report_panic(promise: &dyn Runnable, handler: &PanicHook) {
    promise.discard().into_iter().for_each(|failure| report(failure, handler));
}

fn catch<T>(body: impl FnOnce() -> T) -> Result<T, JoinError> {
    panic::catch_unwind(AssertUnwindSafe(body))
        .map_err(|payload| JoinError::Panicked(Panic::new(payload)))
}

impl<F, T> Promise<F, T> {
    pub fn new(closure: F, admission: Admission) -> Self {
        Self::at(Stage::Queued(closure), Header::new(admission, None))
    }

    pub fn with_deadline(closure: F, admission: Admission, deadline: Deadline) -> Self {
        Self::at(Stage::Queued(closure), Header::new(admission, Some(deadline)))
    }

    pub fn failed(error: JoinError) -> Self {
        let promise = Self::at(Stage::Done(Err(error)), Header::default());
        promise.header.claim();
        promise.header.set_done();
        promise
    }

    fn at(stage: Stage<F, T>, header: Header) -> Self {
        let inner = Inner {
            stage,
            waker: None,
            detached: false,
            #[cfg(feature = "tokio")]
            lease: None,
        };
        Self { header, inner: Mutex::new(inner) }
    }

    fn lock(&self) -> MutexGuard<'_, Inner<F, T>> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Turns the closure into the result, and keeps the lock so that nobody sees that yet.
    fn resolve(&self, call: impl FnOnce(F) -> Result<T, JoinError>) -> MutexGuard<'_, Inner<F, T>> {
        let Stage::Queued(closure) = mem::replace(&mut self.lock().stage, Stage::Running) else {
            unreachable!("a job is claimed once")
        };
        let result = call(closure);
        let mut inner = self.lock();
        if inner.detached && result.is_ok() {
            drop(inner);
            let dropped = catch(|| drop_deep(result));
            inner = self.lock();
            inner.stage = dropped.map_or_else(|error| Stage::Done(Err(error)), |()| Stage::Taken);
        } else {
            inner.stage = Stage::Done(result);
        }
        inner
    }

    /// Lets waiters go, and with them a scope, after which whatever the job borrowed may be freed.
    /// A reference in a function's argument must stay valid until that function returns, so no
    /// frame above this one may ever have held the closure or the result.
    fn release(&self, mut inner: MutexGuard<'_, Inner<F, T>>) -> Outcome {
        let outcome = match inner.stage {
            Stage::Done(Err(JoinError::Panicked(_))) => Outcome::Panicked,
            Stage::Done(Err(_)) => Outcome::Cancelled,
            _ => Outcome::Returned,
        };
        let waker = inner.waker.take();
        #[cfg(feature = "tokio")]
        let _lease = inner.lease.take();
        drop(inner);
        self.header.set_done();
        waker.map(|waker| catch_unwind(|| waker.wake()));
        outcome
    }
}

impl<F, T> Drop for Promise<F, T> {
    fn drop(&mut self) {
        let inner = self.inner.get_mut().unwrap_or_else(PoisonError::into_inner);
        match mem::replace(&mut inner.stage, Stage::Taken) {
            Stage::Queued(closure) => drop_deep(closure),
            Stage::Done(Ok(value)) => drop_deep(value),
            Stage::Done(Err(error)) => drop_deep(error),
            Stage::Running | Stage::Taken => {}
        }
    }
}

impl<F: FnOnce() -> T + Send, T: Send> Runnable for Promise<F, T> {
    fn header(&self) -> &Header {
        &self.header
    }

    fn run(&self) -> Outcome {
        self.release(running::run_as(&self.header, || self.resolve(catch)))
    }

    fn dismiss(&self, why: Dismissal) -> Outcome {
        self.release(self.resolve(|closure| {
            catch_unwind(|| drop_deep(closure));
            Err(match why {
                Dismissal::Cancelled => JoinError::Cancelled,
                Dismissal::Expired => JoinError::Expired,
                Dismissal::Rejected(error) => JoinError::Rejected(error),
            })
        }))
    }

    fn detach(&self) {
        let mut inner = self.lock();
        inner.detached = true;
        let has_value = matches!(inner.stage, Stage::Done(Ok(_)));
        let value = has_value.then(|| mem::replace(&mut inner.stage, Stage::Taken));
        drop(inner);
        value.into_iter().for_each(drop_deep);
    }

    fn discard(&self) -> Option<JoinError> {
        match catch(|| self.take(None)?.map(drop_deep).err()) {
            Ok(Some(JoinError::Taken) | None) => None,
            Ok(Some(JoinError::Cancelled)) if self.header.is_unwanted() => None,
            Ok(Some(error)) | Err(error) => Some(error),
        }
    }
}

impl<F: FnOnce() -> T + Send, T: Send> Joinable<T> for Promise<F, T> {
    #[cfg(feature = "tokio")]
    fn keep(&self, lease: Arc<Lease>) {
        let mut inner = self.lock();
        if matches!(inner.stage, Stage::Queued(_) | Stage::Running) {
            inner.lease = Some(lease);
        }
    }

    fn on_end(&self, waker: Waker) {
        let mut inner = self.lock();
        match inner.stage {
            Stage::Queued(_) | Stage::Running => inner.waker = Some(waker),
            Stage::Done(_) | Stage::Taken => waker.wake(),
        }
    }

    fn take(&self, waker: Option<&Waker>) -> Option<Result<T, JoinError>> {
        // Cloned before the lock and dropped after it: both run the executor's code.
        let mut waker = waker.cloned();
        let mut inner = self.lock();
        match mem::replace(&mut inner.stage, Stage::Taken) {
            Stage::Done(result) => Some(result),
            Stage::Taken => Some(Err(JoinError::Taken)),
            unfinished => {
                inner.stage = unfinished;
                if waker.is_some() {
                    mem::swap(&mut inner.waker, &mut waker);
                }
                None
            }
        }
    }
}
