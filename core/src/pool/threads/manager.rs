//! The thread that starts a pool's other threads.
//!
//! A thread inherits much from the one that starts it: its nice value, its affinity, seccomp
//! filters, Landlock rules and `no_new_privs`. So every worker descends from the pool's builder,
//! through this thread, on which no job ever runs.

use super::{timer, worker};
use crate::pool::engine::Engine;
use pwqr_agent::sys::thread::OsThread;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// The pause before trying again to start a thread.
const RETRY: Duration = Duration::from_millis(10);

/// Starts the first workers from the calling thread, and then the manager.
pub(crate) fn start(engine: &Arc<Engine>) -> io::Result<()> {
    start_workers(engine)?;
    let theirs = engine.clone();
    engine.threads().start_manager(move || manage(&theirs))
}

fn start_workers(engine: &Arc<Engine>) -> io::Result<()> {
    engine.workers().start_threads(|thread| {
        let theirs = engine.clone();
        engine.threads().start_worker(move |os_thread| worker::main(theirs, thread, os_thread))
    })
}

fn manage(engine: &Arc<Engine>) {
    let mut timer = None;
    loop {
        let mut has_failed = start_workers(engine).is_err();
        if timer.is_none() && engine.jobs().timers().has_issued() {
            let theirs = engine.clone();
            timer = engine.threads().start_timer(move || timer::run(&theirs)).ok();
            // Delayed jobs have been accepted, and must not depend on a thread that may never come.
            if timer.is_none() {
                timer::serve(engine);
                has_failed = true;
            }
        }
        if !engine.workers().await_demand(has_failed.then_some(RETRY)) {
            break;
        }
    }
    engine.jobs().timers().stop();
    timer.into_iter().for_each(OsThread::join);
}
