//! Describing each thread to an operator.

use super::report::ThreadStatus;
use crate::regulator::{Inspect, ThreadView};
use pwqr_agent::probe::Probe;

fn text(probe: &Probe, file: &str) -> Option<String> {
    let bytes = probe.read(file)?;
    Some(String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(&bytes)).into())
}

/// The kernel function that a thread sleeps in, or failing that its system call.
fn blocked_in(probe: &Probe) -> Option<String> {
    text(probe, "wchan").filter(|name| name != "0").or_else(|| {
        let number: u32 = text(probe, "syscall")?.split(' ').next()?.parse().ok()?;
        Some(format!("syscall {number}"))
    })
}

pub(super) fn describe(regulator: &dyn Inspect) -> Vec<ThreadStatus> {
    let status = |view: &ThreadView| {
        let probe = view.probe()?;
        Some(ThreadStatus {
            tid: probe.tid().as_raw() as u32,
            name: text(probe, "comm").unwrap_or_default(),
            state: view.state.into(),
            cpu: view.thread.cpu().0,
            job_ms: view.is_busy.then(|| view.thread.job_age().as_millis() as u64),
            blocked_in: (view.state == "blocked").then(|| blocked_in(probe)).flatten(),
        })
    };
    regulator.threads().iter().filter_map(status).collect()
}
