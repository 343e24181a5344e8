//! The two calls to the C library that nix does not wrap.
#![allow(unsafe_code)]

use nix::time::ClockId;
use std::ops::Range;

/// The calling thread's CPU clock, which any thread may read.
pub fn thread_clock() -> Option<ClockId> {
    let mut clock = 0;
    // SAFETY: the thread is alive, and the call writes one clock id.
    let status = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    (status == 0).then(|| ClockId::from_raw(clock))
}

/// Where `_PyRuntime` is. Its layout differs between versions, but its symbol gives its size.
#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
pub fn runtime_addresses() -> Option<Range<usize>> {
    use std::mem::MaybeUninit;
    const RTLD_DL_SYMENT: libc::c_int = 1;
    let (mut info, mut symbol) = (MaybeUninit::uninit(), std::ptr::null_mut());
    // SAFETY: with this flag `dladdr1` fills `info` in, and leaves `symbol` null or pointing into
    // the interpreter's symbol table, which is never unloaded.
    unsafe {
        let start = libc::dlsym(libc::RTLD_DEFAULT, c"_PyRuntime".as_ptr());
        libc::dladdr1(start, info.as_mut_ptr(), &mut symbol, RTLD_DL_SYMENT);
        let size = symbol.cast::<libc::Elf64_Sym>().as_ref()?.st_size;
        Some(start.addr()..start.addr() + size as usize)
    }
}

#[cfg(not(all(target_env = "gnu", target_pointer_width = "64")))]
pub fn runtime_addresses() -> Option<Range<usize>> {
    None
}
