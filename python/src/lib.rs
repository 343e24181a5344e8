//! `pwqr._native`: a pool whose jobs are futures. The calls that they stand for stay in Python.

mod gil;
mod sys;
mod thread_state;

use pwqr_core::{Builder, Dispatch, JoinHandle};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyString;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// The most workers that the standard executor would choose by itself.
const SMALL: usize = 32;

fn capped(builder: Builder<pwqr_core::Pool>, workers: usize) -> Builder<pwqr_core::Pool> {
    // A program that asks for a few workers counts on all of them, and on one to keep the order. A
    // pool that sizes itself would keep a fifth of them for other kinds, and let kinds take turns.
    let builder =
        if workers <= SMALL { builder.dynamic(workers) } else { builder.max_threads(workers) };
    // It also counts on the initializer to run at most so many times, so no worker retires.
    builder.cap("max-threads", workers).set("idle-timeout", "365d")
}

fn runtime_error(error: impl ToString) -> PyErr {
    PyRuntimeError::new_err(error.to_string())
}

#[pyclass(frozen, module = "pwqr._native")]
struct Pool {
    pool: pwqr_core::Pool,
    run: Arc<Py<PyAny>>,
}

#[pymethods]
impl Pool {
    /// Each worker calls `crew.start()`, then `crew.run(future)` for each job, then `crew.stop()`.
    #[new]
    fn new(
        crew: &Bound<'_, PyAny>,
        name: String,
        max_workers: Option<usize>,
        limits: Vec<(String, usize)>,
        stack_size: usize,
    ) -> PyResult<Self> {
        let method = |name| crew.getattr(name).map(Bound::unbind);
        let (start, run, stop) = (method("start")?, method("run")?, method("stop")?);
        let builder = pwqr_core::Pool::builder()
            .name(name)
            .stack_size(stack_size)
            .signal(None)
            .on_thread_start(move || thread_state::begin(&start))
            .on_thread_idle(thread_state::release)
            .on_thread_stop(move || thread_state::end(&stop));
        let builder = max_workers.into_iter().fold(builder, capped);
        let builder = limits.into_iter().fold(builder, |it, (kind, jobs)| it.limit(kind, jobs));
        Ok(Self { pool: builder.build().map_err(runtime_error)?, run: Arc::new(run) })
    }

    /// Never waits, since the caller may be an event loop.
    fn submit(&self, job: &Job, kind: &Bound<'_, PyString>, future: Py<PyAny>) -> PyResult<()> {
        let (how, run) = (Dispatch::new().label(&kind.to_string_lossy()), self.run.clone());
        let body = move || {
            gil::count_waits_as_runnable();
            thread_state::call(&run, Some(future));
        };
        let handle = self.pool.spawn_with(how.unbounded(), body).map_err(runtime_error)?;
        job.0.set(handle).map_err(|_| runtime_error("the job was submitted twice"))
    }

    /// Refuses new jobs. The workers exit once the others have run.
    fn close(&self) {
        self.pool.shutdown_background();
    }

    /// For a closed pool: whether all its threads have exited.
    fn has_ended(&self) -> bool {
        self.ends_within(Duration::ZERO)
    }

    /// The same, waiting for at most `seconds`.
    fn join(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        if self.pool.includes_caller() {
            return Err(runtime_error("cannot join current thread"));
        }
        let limit = Duration::try_from_secs_f64(seconds).map_err(runtime_error)?;
        Ok(py.detach(|| self.ends_within(limit)))
    }
}

impl Pool {
    fn ends_within(&self, limit: Duration) -> bool {
        self.pool.shutdown_timeout(limit).is_ok() && self.pool.is_joined()
    }
}

impl Drop for Pool {
    /// The core's drop would otherwise wait for workers that need the GIL, which this thread holds.
    fn drop(&mut self) {
        self.close();
    }
}

/// It is made before it is submitted, so that it can be filed where a worker will look for it.
#[pyclass(frozen, module = "pwqr._native")]
struct Job(OnceLock<JoinHandle<()>>);

#[pymethods]
impl Job {
    #[new]
    fn new() -> Self {
        Self(OnceLock::new())
    }

    /// Takes the job out of the queue, if it is still there.
    fn cancel(&self) {
        self.0.get().map(JoinHandle::cancel);
    }
}

/// Tell the executor that the back end has refused the current call, or that the call timed out.
///
/// Fewer calls of the same kind then run at once, and their number creeps back up as they go well.
/// The call itself goes on. Outside an executor's call, this does nothing.
#[pyfunction]
fn report_overload() {
    pwqr_core::report_overload();
}

#[pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use super::{Job, Pool, report_overload};
}
