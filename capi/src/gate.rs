//! The C symbols of the gate. A thread's passes are kept for it, so C has none to lose or to pass on.
#![allow(unsafe_code)]

use crate::conventions::{configure, given, or_minus_one, or_null, setting, text, timeout};
use crate::failure::Failure;
use libc::{c_char, c_int, c_long};
use nix::errno::Errno;
use pwqr_core::{Builder, Gate, Pass};
use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

/// `pwqr_gate`. Each thread that is inside shares it.
struct Shared(Arc<Gate>);

/// The pass comes first, so that it is dropped before the gate that it borrows.
struct Held {
    _pass: Pass<'static>,
    gate: Arc<Gate>,
}

/// The calling thread's passes, oldest first. A thread that exits leaves its gates.
struct Passes(Vec<Held>);

impl Drop for Passes {
    fn drop(&mut self) {
        self.0.drain(..).rev().for_each(drop);
    }
}

thread_local!(static PASSES: RefCell<Passes> = const { RefCell::new(Passes(Vec::new())) });

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_gate_create(
    name: *const c_char,
    settings: *const *const c_char,
) -> Option<Box<Shared>> {
    let set = |builder: Builder<Gate>, key: &str, value: &str| Ok(builder.set(key, value));
    or_null(|| {
        // SAFETY: the caller passes null or valid strings.
        let gate = unsafe { configure(Gate::builder(), name, settings, set) }?.build()?;
        crate::logger::report_degraded(|| gate.stats());
        Ok(Shared(gate.into()))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_gate_set(
    gate: Option<&Shared>,
    key: *const c_char,
    value: *const c_char,
) -> c_int {
    or_minus_one(|| {
        // SAFETY: the caller passes null or valid strings.
        let [key, value] = unsafe { setting(key, value) }?;
        Ok(given(gate, "the gate")?.0.set(&key, value).map(|()| 0)?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwqr_gate_enter(
    gate: *const Shared,
    label: *const c_char,
    timeout_ms: c_long,
) -> c_int {
    or_minus_one(|| {
        // SAFETY: the caller passes null or valid pointers.
        let (gate, label) = unsafe { (gate.as_ref().map(|it| it.0.clone()), text(label)) };
        let (gate, label) = (given(gate, "the gate")?, given(label, "the label")?);
        // SAFETY: only the pass keeps this reference, and `Held` keeps the gate for longer than that.
        let lasting: &'static Gate = unsafe { &*Arc::as_ptr(&gate) };
        let pass = match timeout(timeout_ms)? {
            None => Some(lasting.enter(&label)),
            Some(Duration::ZERO) => lasting.try_enter(&label),
            Some(time) => lasting.enter_timeout(&label, time),
        };
        let pass = pass.ok_or(Failure::new(Errno::ETIMEDOUT, "the thread's turn has not come"))?;
        let held = Held { _pass: pass, gate };
        let kept = PASSES.try_with(|passes| passes.borrow_mut().0.push(held));
        kept.map(|()| 0).map_err(|_| Failure::new(Errno::EPERM, "the thread is exiting"))
    })
}

#[unsafe(no_mangle)]
extern "C" fn pwqr_gate_leave(gate: Option<&Shared>) -> c_int {
    or_minus_one(|| {
        let Shared(gate) = given(gate, "the gate")?;
        let take = |passes: &RefCell<Passes>| {
            let Passes(passes) = &mut *passes.borrow_mut();
            Some(passes.remove(passes.iter().rposition(|held| Arc::ptr_eq(&held.gate, gate))?))
        };
        let held = PASSES.try_with(take).ok().flatten();
        held.map(|_| 0).ok_or(Failure::new(Errno::EPERM, "the thread has not entered this gate"))
    })
}

#[unsafe(no_mangle)]
extern "C" fn pwqr_gate_destroy(gate: Option<Box<Shared>>) -> c_int {
    or_minus_one(|| given(gate, "the gate").map(|_| 0))
}
