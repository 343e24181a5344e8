//! The size of the stacks on which C's jobs run. C code expects more than Rust's threads get.
#![allow(unsafe_code)]

use crate::failure::{Failure, Result};
use std::mem::MaybeUninit;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// At least what glibc usually gives, since it gives only 2 MiB under `ulimit -s unlimited`.
pub fn default_size() -> usize {
    let (mut attr, mut pthreads) = (MaybeUninit::uninit(), 0);
    // SAFETY: the attributes are used only once they are initialised, and `pthreads` is valid for a write.
    unsafe {
        if libc::pthread_attr_init(attr.as_mut_ptr()) == 0 {
            libc::pthread_attr_getstacksize(attr.as_ptr(), &mut pthreads);
            libc::pthread_attr_destroy(attr.as_mut_ptr());
        }
    }
    pthreads.max(8 * MIB)
}

/// Whether this is the key of the setting, in any spelling that a tunable's may have.
pub fn is_key(key: &str) -> bool {
    key.trim().replace('_', "-").eq_ignore_ascii_case("stack-size")
}

pub fn parse_size(text: &str) -> Result<usize> {
    let number = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit = match &*text[number.len()..].trim().to_ascii_lowercase() {
        "" => Some(1),
        "k" | "kb" | "kib" => Some(KIB),
        "m" | "mb" | "mib" => Some(MIB),
        _ => None,
    };
    let bytes = unit.and_then(|unit| unit.checked_mul(number.trim().parse().ok()?));
    bytes.filter(|bytes| (256 * KIB..=1024 * MIB).contains(bytes)).ok_or_else(|| {
        let expected = "a whole number of bytes, K or M, from 256K to 1024M";
        Failure::invalid(format!("stack-size cannot be {text:?}: expected {expected}"))
    })
}
