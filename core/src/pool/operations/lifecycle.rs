//! Starting an engine, and shutting it down.

use crate::backoff::poll_for;
use crate::pool::engine::{Engine, Fate};
use crate::pool::order::{Local, Popped};
use crate::pool::threads::{cancel, manager};
use crate::{BuildError, Builder};
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::time::Duration;

pub(crate) fn start<T>(builder: &Builder<T>) -> Result<Arc<Engine>, BuildError> {
    let engine = Engine::new(builder)?;
    let started = manager::start(&engine);
    started.inspect_err(|_| shut_down(&engine, Fate::Cancel)).map_err(BuildError::Thread)?;
    Ok(engine)
}

/// Ends the pool. From one of its own threads this only begins the end.
pub(crate) fn shut_down(engine: &Engine, queued: Fate) {
    if engine.is_inherited() {
        return;
    }
    close_intake(engine, queued);
    drop_leftovers(engine, queued);
    if !engine.threads().includes_caller() {
        crate::blocking(|| {
            engine.jobs().timers().flush();
            engine.jobs().waits().wait_idle();
            engine.service().close();
            engine.threads().join();
        });
    }
}

/// Returns whether the threads have been joined, or else how many jobs are left.
pub(crate) fn shut_down_within(
    engine: &Arc<Engine>,
    queued: Fate,
    limit: Duration,
) -> Result<bool, usize> {
    begin_shutdown(engine, queued);
    let has_ended = || engine.jobs().jobs_left() == 0 && engine.threads().have_exited();
    if !engine.threads().includes_caller() && crate::blocking(|| poll_for(limit, has_ended)) {
        shut_down(engine, Fate::Run);
        return Ok(true);
    }
    match engine.jobs().jobs_left() {
        0 => Ok(false),
        left => Err(left),
    }
}

/// For a caller that must not wait, not even for the destructors of the jobs that will not run.
pub(crate) fn begin_shutdown(engine: &Arc<Engine>, queued: Fate) {
    close_intake(engine, queued);
    let theirs = engine.clone();
    let helper = move |number| {
        let _retirement = theirs.threads().retirement(number);
        let _ = theirs.threads().enter();
        drop_leftovers(&theirs, queued);
        theirs.threads().leave();
    };
    // If no helper can be started, the caller does the work after all.
    if !engine.jobs().has_leftovers(queued) || engine.threads().start_worker(helper).is_err() {
        drop_leftovers(engine, queued);
    }
}

/// Refuses outside jobs. That comes first, or a destructor that submits one might wait for room for ever.
fn close_intake(engine: &Engine, queued: Fate) {
    engine.jobs().close(queued);
    engine.workers().drain();
}

/// Drops the jobs that will not run. Whoever finishes the last job, which may be the caller, closes the pool.
fn drop_leftovers(engine: &Engine, queued: Fate) {
    engine.jobs().drop_pending(queued);
    if queued == Fate::Cancel {
        // Not left to the workers, which may all be waiting for these jobs' handles.
        let (queue, local) = (engine.jobs().queue(), Local::new());
        let cancel = |entry| cancel(engine, entry, Cpu::current());
        let queued = std::iter::from_fn(|| queue.pop(&local, Duration::ZERO));
        queued.map(Popped::without_permit).for_each(cancel);
        queue.take_lines().into_iter().for_each(cancel);
        queue.abandon(&local);
        // A worker may have looked in vain while some of the jobs were on their way here.
        engine.workers().notify();
    }
    engine.ran_dry();
}

/// For a drop on the thread of an async executor, which the jobs may be waiting for. Waits only while
/// they keep ending, and then gives `finish` the rest of the wait, to run on another thread.
#[cfg(feature = "tokio")]
pub(crate) fn shut_down_unless_stalled(
    engine: &Arc<Engine>,
    finish: impl FnOnce(Box<dyn FnOnce() + Send>),
) {
    const STALL: Duration = Duration::from_secs(1);
    let ledger = engine.jobs().ledger();
    loop {
        let finished = ledger.finished();
        if shut_down_within(engine, Fate::Run, STALL) == Ok(true) {
            return;
        }
        if ledger.finished() == finished {
            let engine = engine.clone();
            return finish(Box::new(move || shut_down(&engine, Fate::Run)));
        }
    }
}
