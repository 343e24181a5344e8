//! Describing each thread to an operator.

use super::Shared;
use super::ledger::State;
use crate::control::ThreadStatus;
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

impl Shared {
    pub fn threads(&self) -> Vec<ThreadStatus> {
        let members: Vec<_> = {
            let desk = self.hub.desk().freshen();
            let ledger = &desk.ledger;
            let surplus = if desk.quarantines() { "quarantined" } else { "parked" };
            let next_to_wake: Vec<_> =
                ledger.newest_first(State::Waiting).take(desk.waiting()).collect();
            let describe = |slot| {
                let (state, busy) = match ledger.state(slot) {
                    State::Running => ("running", true),
                    State::Blocked | State::Hinted => ("blocked", true),
                    State::Stopped => ("stopped", true),
                    State::Waiting if next_to_wake.contains(&slot) => ("waiting", false),
                    State::Waiting => (surplus, false),
                    State::Parked => ("parked", false),
                };
                (ledger[slot].member.clone(), state, busy)
            };
            ledger.slots().map(describe).collect()
        };
        let statuses = members.into_iter().filter_map(|(member, state, busy)| {
            let probe = member.probe.get()?;
            Some(ThreadStatus {
                tid: probe.tid().as_raw() as u32,
                name: text(probe, "comm").unwrap_or_default(),
                state: state.into(),
                cpu: member.cpu().0,
                job_ms: busy.then(|| member.stint_age().as_millis() as u64),
                blocked_in: (state == "blocked").then(|| blocked_in(probe)).flatten(),
            })
        });
        statuses.collect()
    }
}
