//! Room on the stack where the application's data decides how deep the calls go.
#![allow(unsafe_code)]

use pwqr_agent::sys::thread::DEFAULT_STACK_BYTES;
use std::cell::Cell;

/// The lowest and the highest address of a stack, which grows downwards.
type Bounds = (usize, usize);

thread_local! {
    /// The stack that this thread is on: its own, or the last that [`on_new_stack`] has mapped.
    static CURRENT: Cell<Bounds> = Cell::new(own_stack().unwrap_or_default());
}

/// Drops a job's closure or result. That may own the handle of another job, which owns the next, and so
/// on, so the stack is extended if it runs low.
pub(crate) fn drop_deep<T>(value: T) {
    const LEAST_BYTES: usize = 64 << 10;
    if std::mem::needs_drop::<T>() {
        with_room(LEAST_BYTES, DEFAULT_STACK_BYTES, || drop(value));
    }
}

/// How much stack a job has when its worker starts it.
#[derive(Clone, Copy)]
pub(crate) struct Stack(usize);

impl Stack {
    /// For a worker, before its first job.
    pub fn measure() -> Self {
        Self(remaining().unwrap_or(DEFAULT_STACK_BYTES))
    }

    /// Runs `job` with at least seven eighths of that, on a newly mapped stack if need be. So a
    /// chain of joins can be as long as memory allows.
    #[inline]
    pub fn provide<R>(self, job: impl FnOnce() -> R) -> R {
        with_room(self.0 - self.0 / 8, 2 * self.0, job)
    }
}

/// `None` on a stack that is not known, such as another library's coroutine.
#[inline]
fn remaining() -> Option<usize> {
    let (low, high) = CURRENT.get();
    let here = (&raw const low).addr();
    (low..high).contains(&here).then(|| here - low)
}

/// Calls `f` with at least `least` bytes of stack, on a new one of `bytes` if need be.
#[inline]
fn with_room<R>(least: usize, bytes: usize, f: impl FnOnce() -> R) -> R {
    if remaining() >= Some(least) {
        return f();
    }
    let (mut f, mut result) = (Some(f), None);
    on_new_stack(bytes, &mut || result = f.take().map(|f| f()));
    result.expect("it has been called")
}

/// A panic in `f` goes on in the caller. On a processor that corosensei lacks, `f` runs where it is.
#[cold]
#[allow(unreachable_code, unused_variables, reason = "it depends on the processor")]
fn on_new_stack(bytes: usize, f: &mut dyn FnMut()) {
    // The same condition is in Cargo.toml.
    #[cfg(any(
        target_arch = "x86_64",
        target_arch = "x86",
        target_arch = "arm",
        target_arch = "riscv64",
        target_arch = "loongarch64",
        target_abi = "elfv2",
        all(unix, target_arch = "aarch64")
    ))]
    {
        use corosensei::stack::{DefaultStack, Stack};
        struct Restore(Bounds);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0);
            }
        }
        let stack = DefaultStack::new(bytes).expect("there is no memory for more stack");
        let high = stack.base().get();
        let _outer = Restore(CURRENT.replace((high - bytes, high)));
        return corosensei::on_stack(stack, f);
    }
    f();
}

#[cfg(target_os = "linux")]
fn own_stack() -> Option<Bounds> {
    let (mut attr, mut low, mut bytes) = (std::mem::MaybeUninit::uninit(), std::ptr::null_mut(), 0);
    // SAFETY: the attributes are read and destroyed only once the first call has initialised them.
    unsafe {
        (libc::pthread_getattr_np(libc::pthread_self(), attr.as_mut_ptr()) == 0).then(|| {
            libc::pthread_attr_getstack(attr.as_ptr(), &mut low, &mut bytes);
            libc::pthread_attr_destroy(attr.as_mut_ptr());
            (low.addr(), low.addr() + bytes)
        })
    }
}

#[cfg(target_vendor = "apple")]
fn own_stack() -> Option<Bounds> {
    // SAFETY: the calling thread is alive.
    unsafe {
        let high = libc::pthread_get_stackaddr_np(libc::pthread_self()).addr();
        Some((high - libc::pthread_get_stacksize_np(libc::pthread_self()), high))
    }
}

#[cfg(windows)]
fn own_stack() -> Option<Bounds> {
    #[link(name = "kernel32")]
    unsafe extern "system" {
        // SAFETY: it only writes a word through each reference.
        safe fn GetCurrentThreadStackLimits(low: &mut usize, high: &mut usize);
    }
    let (mut low, mut high) = (0, 0);
    GetCurrentThreadStackLimits(&mut low, &mut high);
    Some((low, high))
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple", windows)))]
fn own_stack() -> Option<Bounds> {
    None
}

#[test]
fn a_panic_unwinds_through_new_stacks_and_leaves_the_thread_on_its_own() {
    let own = CURRENT.get();
    let grown = |f: &dyn Fn()| with_room(usize::MAX, 1 << 20, f);
    let innermost = || {
        assert!(CURRENT.get() != own && remaining() > Some(1 << 19));
        std::panic::resume_unwind(Box::new(7))
    };
    let panic = std::panic::catch_unwind(|| grown(&|| grown(&innermost))).unwrap_err();
    assert_eq!((panic.downcast_ref(), CURRENT.get()), (Some(&7), own));
}
