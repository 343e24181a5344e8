//! Turning C's arguments into Rust's, and Rust's results into C's.
#![allow(unsafe_code)]

use crate::failure::{Failure, Result};
use libc::{c_char, c_int, c_long};
use nix::errno::Errno;
use pwqr_core::Builder;
use std::borrow::Cow;
use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::time::Duration;

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

/// Runs a call so that neither a panic nor a cancellation unwinds through it, and keeps `errno`.
pub fn guarded<T>(call: impl FnOnce() -> Result<T>) -> nix::Result<T> {
    const PTHREAD_CANCEL_DISABLE: c_int = 1;
    let (errno, mut state) = (Errno::last_raw(), 0);
    // SAFETY: `state` is valid for a write.
    unsafe { pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut state) };
    let panicked = |_| Err(Failure::new(Errno::ENOTRECOVERABLE, "the library has a bug"));
    let result =
        catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(panicked).map_err(Failure::record);
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(state, &mut state) };
    Errno::set_raw(errno);
    result
}

/// The convention of system calls.
pub fn or_minus_one(call: impl FnOnce() -> Result<c_int>) -> c_int {
    guarded(call).inspect_err(|errno| errno.set()).unwrap_or(-1)
}

/// The convention of pthreads.
pub fn or_error_number(call: impl FnOnce() -> Result<()>) -> c_int {
    guarded(call).map_or_else(|errno| errno as c_int, |()| 0)
}

/// Writes to a result parameter, which need not be initialised.
///
/// # Safety
///
/// `out` is null or valid for a write.
pub unsafe fn put<T>(out: *mut T, value: impl FnOnce() -> Result<T>) -> Result<()> {
    let out = ptr::NonNull::new(out).ok_or(Failure::invalid("a result parameter is null"))?;
    // SAFETY: as the caller promises.
    value().map(|value| unsafe { out.write(value) })
}

/// The convention of `fopen`.
pub fn or_null<T>(call: impl FnOnce() -> Result<T>) -> Option<Box<T>> {
    guarded(call).inspect_err(|errno| errno.set()).ok().map(Box::new)
}

/// `what` names the argument that must not be null.
pub fn given<T>(pointer: Option<T>, what: &str) -> Result<T> {
    pointer.ok_or_else(|| Failure::invalid(format!("{what} is null")))
}

/// # Safety
///
/// `text` is null, or a C string that outlives the result.
pub unsafe fn text<'a>(text: *const c_char) -> Option<Cow<'a, str>> {
    // SAFETY: as the caller promises.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy())
}

pub fn millis(time: c_long, what: &str) -> Result<Duration> {
    let negative = |_| Failure::invalid(format!("{what} cannot be {time}"));
    time.try_into().map(Duration::from_millis).map_err(negative)
}

/// `None` is endless.
pub fn timeout(time: c_long) -> Result<Option<Duration>> {
    (time != -1).then(|| millis(time, "timeout_ms")).transpose()
}

/// Gives `builder` a name, and through `set` the settings in a list of keys and values.
///
/// # Safety
///
/// `name` is null or a C string. `settings` is null, or an array of C strings that ends in a null.
pub unsafe fn configure<T>(
    builder: Builder<T>,
    name: *const c_char,
    settings: *const *const c_char,
    set: impl Fn(Builder<T>, &str, &str) -> Result<Builder<T>>,
) -> Result<Builder<T>> {
    // SAFETY: as the caller promises, since the array is read only as far as its first null.
    let (name, words) = unsafe {
        let word = |index| (!settings.is_null()).then(|| text(*settings.add(index)))?;
        (text(name), Vec::from_iter((0..).map_while(word)))
    };
    words.chunks(2).try_fold(builder.name(given(name, "the name")?), |builder, pair| match pair {
        [key, value] => set(builder, key, value),
        _ => Err(Failure::invalid(format!("the setting {:?} has no value", pair[0]))),
    })
}

/// # Safety
///
/// Each is null or a C string, and outlives the result.
pub unsafe fn setting<'a>(key: *const c_char, value: *const c_char) -> Result<[Cow<'a, str>; 2]> {
    // SAFETY: as the caller promises.
    let (key, value) = unsafe { (text(key), text(value)) };
    Ok([given(key, "the key")?, given(value, "the value")?])
}
