//! The input is a `cgroup` file and a `mountinfo` file, with a NUL between them.
#![no_main]

use pwqr_agent::cgroup::{Quota, directories};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (cgroup, mounts) = bytes.split_at(bytes.iter().position(|&byte| byte == 0).unwrap_or(0));
    directories("cpu", cgroup, mounts);
    assert!(Quota::parse(&String::from_utf8_lossy(bytes)).is_none_or(|quota| quota.threads() >= 1));
});
