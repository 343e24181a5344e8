//! The `events` file: a line for each change since it was opened.

use crate::tree::Located;
use fuser::{PollEvents, PollNotifier};
use pwqr_agent::lock;
use pwqr_core::control::{ControlError, PoolStatus, printable};
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const PERIOD: Duration = Duration::from_millis(50);
/// A reader this far behind misses lines.
const MAX_UNREAD: usize = 64 << 10;

#[derive(Default)]
struct State {
    unread: VecDeque<u8>,
    gone: bool,
    poller: Option<PollNotifier>,
}

pub(crate) struct Events(Arc<Mutex<State>>);

/// The values whose changes are events. Counts that move with every job are not.
fn watched(pool: &PoolStatus) -> BTreeMap<String, String> {
    let names = pool.tunables.keys().map(String::as_str).chain(["capacity"]);
    let mut values: BTreeMap<_, _> =
        names.filter_map(|name| Some((printable(name), pool.value(name)?))).collect();
    let degraded =
        if pool.degraded.is_empty() { "no".into() } else { printable(&pool.degraded.join("; ")) };
    values.insert("degraded".into(), degraded);
    values
}

impl Events {
    /// Starts a thread that watches the pool until the file is closed or the pool is gone.
    pub fn watch(file: Located) -> std::io::Result<Self> {
        let state = Arc::<Mutex<State>>::default();
        let weak = Arc::downgrade(&state);
        let mut known = watched(file.status().as_ref().unwrap_or(&file.pool));
        std::thread::Builder::new().spawn(move || {
            let mut gone = false;
            while !gone {
                std::thread::sleep(PERIOD);
                let Some(state) = weak.upgrade() else { return };
                let mut lines = String::new();
                match file.status().map(|pool| watched(&pool)) {
                    Ok(now) if file.process.owner().is_ok_and(|owner| owner == file.owner) => {
                        let changed =
                            now.iter().filter(|(name, value)| known.get(*name) != Some(value));
                        lines.extend(changed.map(|(name, value)| format!("{name} {value}\n")));
                        known = now;
                    }
                    Ok(_) | Err(ControlError::NoProcess(_) | ControlError::NoPool(_)) => {
                        (gone, lines) = (true, "gone\n".into())
                    }
                    Err(_) => {}
                }
                let mut state = lock(&state);
                if gone || (!lines.is_empty() && state.unread.len() < MAX_UNREAD) {
                    state.gone = gone;
                    state.unread.extend(lines.bytes());
                    state.poller.clone().map(PollNotifier::notify);
                }
            }
        })?;
        Ok(Self(state))
    }

    /// Never blocks, so that `cat` and `grep -r` end.
    pub fn read(&self, size: usize) -> Vec<u8> {
        let unread = &mut lock(&self.0).unread;
        unread.drain(..size.min(unread.len())).collect()
    }

    pub fn poll(&self, poller: PollNotifier) -> PollEvents {
        let mut state = lock(&self.0);
        state.poller = Some(poller);
        let mut ready = PollEvents::empty();
        ready.set(PollEvents::POLLIN | PollEvents::POLLPRI, !state.unread.is_empty());
        ready.set(PollEvents::POLLHUP, state.gone);
        ready
    }
}
