//! The promise of a job's result: the state that its queue entry and its handle share.

use super::closure::Outcome;
use crate::{JoinError, Panic};
use pwqr_agent::shim::{Futex, Mutex, MutexGuard, Ordering};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, PoisonError};
use std::task::Waker;
use std::time::Duration;

/// Not done, and nobody sleeps on it.
const PENDING: u32 = 0;
/// Not done, and finishing must call the kernel.
const AWAITED: u32 = 1;
/// The result is in place, and the closure is gone.
const DONE: u32 = 2;

/// Goes from pending to done, once.
#[derive(Default)]
pub(super) struct Latch(Futex);

impl Latch {
    fn set(&self) {
        // Release pairs with the Acquire in `is_set`.
        if self.0.word.swap(DONE, Ordering::Release) == AWAITED {
            self.0.wake();
        }
    }

    pub fn is_set(&self) -> bool {
        self.0.word.load(Ordering::Acquire) == DONE
    }

    /// May return early.
    pub fn wait(&self, timeout: Option<Duration>) {
        if self.0.word.compare_exchange(PENDING, AWAITED, Ordering::Relaxed, Ordering::Relaxed)
            != Err(DONE)
        {
            self.0.wait(AWAITED, timeout);
        }
    }
}

enum Stage<F, T> {
    Queued(F),
    /// Somebody has the closure, to run or to drop.
    Claimed,
    Done(Result<T, JoinError>),
    Taken,
}

struct Inner<F, T> {
    stage: Stage<F, T>,
    waker: Option<Waker>,
    /// For the queue entry to report, if it was not the one to claim the closure.
    outcome: Outcome,
}

pub(super) struct Promise<F, T> {
    latch: Latch,
    inner: Mutex<Inner<F, T>>,
}

/// The side of a promise that does not depend on its result's type.
pub(super) trait Runnable: Send + Sync {
    /// Runs the closure unless somebody has claimed it.
    fn run(&self) -> Outcome;
    /// Drops the closure unless somebody has claimed it, and says whether it did.
    fn cancel(&self) -> bool;
    fn latch(&self) -> &Latch;
    /// Drops a result that nobody took, and returns it if it is an error.
    fn discard(&self) -> Option<JoinError>;
}

pub(super) trait Joinable<T>: Runnable {
    /// The result if there is one. Otherwise `waker` is woken when there is.
    fn take(&self, waker: Option<&Waker>) -> Option<Result<T, JoinError>>;
}

impl<F, T> Promise<F, T> {
    pub fn new(closure: F) -> Self {
        Self::at(Stage::Queued(closure))
    }

    pub fn failed(error: JoinError) -> Self {
        let promise = Self::at(Stage::Done(Err(error)));
        promise.latch.set();
        promise
    }

    fn at(stage: Stage<F, T>) -> Self {
        Self {
            latch: Latch::default(),
            inner: Mutex::new(Inner { stage, waker: None, outcome: Outcome::Returned }),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Inner<F, T>> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes the closure, or says how it has fared.
    pub fn claim(&self, intent: Outcome) -> Result<F, Outcome> {
        let mut inner = self.lock();
        match mem::replace(&mut inner.stage, Stage::Claimed) {
            Stage::Queued(closure) => {
                inner.outcome = intent;
                Ok(closure)
            }
            other => {
                inner.stage = other;
                Err(inner.outcome)
            }
        }
    }

    fn finish(&self, result: Result<T, JoinError>) -> Outcome {
        let mut inner = self.lock();
        if matches!(result, Err(JoinError::Panicked(_))) {
            inner.outcome = Outcome::Panicked;
        }
        inner.stage = Stage::Done(result);
        let (waker, outcome) = (inner.waker.take(), inner.outcome);
        drop(inner);
        self.latch.set();
        waker.into_iter().for_each(Waker::wake);
        outcome
    }
}

impl<F: FnOnce() -> T + Send, T: Send> Runnable for Promise<F, T> {
    fn run(&self) -> Outcome {
        let call = |closure| {
            catch_unwind(AssertUnwindSafe(closure))
                .map_err(|payload| JoinError::Panicked(Panic::new(payload)))
        };
        self.claim(Outcome::Returned)
            .map_or_else(|outcome| outcome, |closure| self.finish(call(closure)))
    }

    fn cancel(&self) -> bool {
        let Ok(closure) = self.claim(Outcome::Cancelled) else { return false };
        super::backlog::contain(|| drop(closure));
        self.finish(Err(JoinError::Cancelled));
        true
    }

    fn latch(&self) -> &Latch {
        &self.latch
    }

    fn discard(&self) -> Option<JoinError> {
        self.take(None)?.err()
    }
}

impl<F: FnOnce() -> T + Send, T: Send> Joinable<T> for Promise<F, T> {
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

/// The queue's reference to a promise. Dropping it unrun resolves the handle.
pub(super) struct Runner(Option<Arc<dyn Runnable>>);

impl Runner {
    pub fn job(promise: Arc<dyn Runnable>) -> impl FnOnce() -> Outcome + Send + 'static {
        let runner = Self(Some(promise));
        move || runner.run()
    }

    fn run(mut self) -> Outcome {
        self.0.take().map_or(Outcome::Cancelled, |promise| promise.run())
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.0.take().map(|promise| promise.cancel());
    }
}
