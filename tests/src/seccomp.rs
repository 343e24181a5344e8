//! Denying system calls to this process, as a sandbox would.

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

/// From now on these calls fail with `EPERM` in every thread.
pub fn deny(calls: &[i64]) {
    let rules = calls.iter().map(|&call| (call, Vec::new())).collect();
    let refuse = SeccompAction::Errno(libc::EPERM as u32);
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        refuse,
        std::env::consts::ARCH.try_into().unwrap(),
    );
    seccompiler::apply_filter_all_threads(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}
