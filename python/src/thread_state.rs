//! Calling Python from a worker, which keeps one thread state from its start to its end.
//!
//! Before Python 3.14, a thread that takes the GIL while the interpreter finalizes is ended with
//! `pthread_exit`. Unwinding into the pool's frames would abort the process, so the worker sleeps
//! for ever instead, as later versions have it do. The drain at exit normally joins every worker
//! first, but Ctrl-C cuts that short.
#![allow(unsafe_code)]

use pyo3::ffi::{self, PyGILState_STATE, PyObject, PyThreadState};
use pyo3::{Py, PyAny};
use std::cell::Cell;
use std::ffi::c_char;
use std::hint::black_box;
use std::ptr;

// PyO3 declares these as unable to unwind, but each can run Python code. Its declaration can
// replace ours, so those that it also calls are reached through a `black_box`.
unsafe extern "C-unwind" {
    fn PyObject_CallFunction(callable: *mut PyObject, format: *const c_char, ...) -> *mut PyObject;
    fn PyErr_WriteUnraisable(context: *mut PyObject);
    fn PyGILState_Release(state: PyGILState_STATE);
}

#[derive(Clone, Copy)]
enum State {
    Absent,
    /// The thread holds the GIL.
    Attached,
    Saved(*mut PyThreadState),
}

thread_local! {
    static STATE: Cell<State> = const { Cell::new(State::Absent) };
}

/// Runs `python`, and never returns if the interpreter has finalized or ends the thread.
fn or_hang(python: impl FnOnce()) {
    struct Hang;
    impl Drop for Hang {
        fn drop(&mut self) {
            loop {
                std::thread::park();
            }
        }
    }
    let hang = Hang;
    // SAFETY: this may be asked at any time, without the GIL.
    if unsafe { ffi::Py_IsInitialized() } != 0 {
        python();
        std::mem::forget(hang);
    }
}

/// Gives the thread its state, and calls `start`.
pub fn begin(start: &Py<PyAny>) {
    // SAFETY: the interpreter is running. This makes the state, and takes the GIL.
    or_hang(|| _ = unsafe { ffi::PyGILState_Ensure() });
    STATE.set(State::Attached);
    call(start, None);
    release();
}

/// Calls `stop`, and destroys the thread's state with its `threading.local` values.
pub fn end(stop: &Py<PyAny>) {
    call(stop, None);
    STATE.set(State::Absent);
    let destroy = black_box(PyGILState_Release as unsafe extern "C-unwind" fn(_));
    // SAFETY: `call` has left the GIL held. This undoes the `PyGILState_Ensure` in `begin`, before
    // which it was not.
    or_hang(|| unsafe { destroy(PyGILState_STATE::PyGILState_UNLOCKED) });
}

/// Calls a function that returns `None`, between [`begin`] and [`end`].
///
/// The thread keeps the GIL for its next job, as the standard executor's do, until [`release`].
/// Handing it over after each would cost more than a short call does. The interpreter still takes
/// it away when another thread has waited for a switch interval.
pub fn call(function: &Py<PyAny>, argument: Option<Py<PyAny>>) {
    let state = STATE.replace(State::Attached);
    assert!(!matches!(state, State::Absent), "only workers call Python");
    let format = if argument.is_some() { c"(N)" } else { c"" };
    let argument = argument.map_or(ptr::null_mut(), Py::into_ptr);
    let report = black_box(PyErr_WriteUnraisable as unsafe extern "C-unwind" fn(_));
    // SAFETY: a saved state is this thread's own, and with it restored the GIL is held. The format
    // names the argument only if there is one, and takes over its reference.
    or_hang(|| unsafe {
        if let State::Saved(state) = state {
            ffi::PyEval_RestoreThread(state);
        }
        match PyObject_CallFunction(function.as_ptr(), format.as_ptr(), argument) {
            result if result.is_null() => report(function.as_ptr()),
            result => ffi::Py_DECREF(result),
        }
    });
}

/// Lets go of the GIL, if the thread has kept it.
pub fn release() {
    if let State::Attached = STATE.get() {
        // SAFETY: the thread holds the GIL.
        STATE.set(State::Saved(unsafe { ffi::PyEval_SaveThread() }));
    }
}
