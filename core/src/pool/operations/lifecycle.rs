//! Starting an engine, and shutting it down.

use crate::backoff::poll_for;
use crate::kinds::Kinds;
use crate::lock::Locking;
use crate::pool::engine::{Engine, Fate, Jobs, OsThreads, PoolRef};
use crate::pool::job::{Dismissal, InducedFailures};
use crate::pool::order::{Lanes, Local, Queue, Shape};
use crate::pool::threads::manager;
use crate::regulator::{Setup, Workers};
use crate::service::Service;
use crate::settings::Mode;
use crate::{BuildError, Builder, SubmitError, ThreadPriority};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

/// More shards than this would cost readers more than they save workers.
const MAX_SHARDS: usize = 32;

pub(crate) fn start<T>(builder: &Builder<T>) -> Result<Arc<Engine>, BuildError> {
    let (options, mode) = (&builder.pool, builder.mode);
    let locking = options.priority.locking();
    let shape = match mode {
        _ if options.reserve > 0 || locking == Locking::Inheriting => Shape::Locked,
        Mode::Regulated => Shape::Stealing,
        _ => Shape::Ordered,
    };
    let lanes = Lanes::new(locking, options.reserve)
        .map_err(|error| BuildError::Invalid(format!("cannot prepopulate the queue: {error}")))?;
    let cpus = Capacity::current().threads();
    let shards = cpus.min(MAX_SHARDS);
    let kinds = Arc::new(Kinds::new(shards, locking));
    let queue = Queue::new(shape, lanes, kinds.clone(), locking);
    let jobs = Arc::new(Jobs::new(queue, kinds, shards, locking, options.hooks.panic.clone()));
    // Between threads of different priorities, the kernel decides.
    let shares_cpus = options.priority == ThreadPriority::Inherit;
    let service = Service::start(builder, |setup| {
        let setup = Setup { kinds: Some(jobs.kinds.clone()), ..setup };
        Workers::new(setup, jobs.clone(), shares_cpus)
    })?;
    // A real-time spinner could keep the submitter that it waits for off the CPU.
    let spinners = if locking == Locking::Plain { cpus / 2 } else { 0 };
    let engine = Arc::new_cyclic(|engine| Engine {
        service,
        timer: Default::default(),
        jobs,
        threads: OsThreads::new(&builder.name, options),
        induced: InducedFailures::new(options.fail_every),
        hooks: options.hooks.clone(),
        warnings: Default::default(),
        refs: (0..shards)
            .map(|_| PoolRef::new(engine.clone(), spinners > 0, options.hooks.panic.clone()))
            .collect(),
        mode,
        spinners,
    });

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
    if !engine.threads.includes_caller() {
        crate::blocking(|| {
            engine.jobs.timers.flush();
            engine.jobs.counters.wait_idle();
            engine.service.close();
            engine.threads.join();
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
    let has_ended = || engine.jobs.jobs_left() == 0 && engine.threads.have_exited();
    if !engine.threads.includes_caller() && crate::blocking(|| poll_for(limit, has_ended)) {
        shut_down(engine, Fate::Run);
        return Ok(true);
    }
    match engine.jobs.jobs_left() {
        0 => Ok(false),
        left => Err(left),
    }
}

/// For a caller that must not wait, not even for the destructors of the jobs that will not run.
pub(crate) fn begin_shutdown(engine: &Arc<Engine>, queued: Fate) {
    close_intake(engine, queued);
    let theirs = engine.clone();
    let helper = move |number| {
        let _retirement = theirs.threads.retirement(number);
        let _ = theirs.threads.enter();
        drop_leftovers(&theirs, queued);
        theirs.threads.leave();
    };
    // If no helper can be started, the caller does the work after all.
    if !has_leftovers(engine, queued) || engine.threads.start_worker(helper).is_err() {
        drop_leftovers(engine, queued);
    }
}

/// Refuses outside jobs. That comes first, or a destructor that submits one might wait for room for ever.
fn close_intake(engine: &Engine, queued: Fate) {
    engine.jobs.timers.close();
    engine.jobs.admission.close();
    engine.jobs.counters.close();
    engine.jobs.cancelling.fetch_or(queued == Fate::Cancel, Ordering::SeqCst);
    engine.workers().drain();
}

fn has_leftovers(engine: &Engine, queued: Fate) -> bool {
    let any_waiting = || engine.jobs.timers.has_delayed() || engine.jobs.counters.queued() > 0;
    (queued == Fate::Cancel && any_waiting()) || engine.jobs.admission.first().is_some()
}

/// Drops the jobs that will not run. Each stays where it is until its turn, so that a destructor can still
/// cancel it, and a second shutdown finds it. Whoever finishes the last job, which may be the caller, closes
/// the pool.
fn drop_leftovers(engine: &Engine, queued: Fate) {
    if queued == Fate::Cancel {
        for timer in engine.jobs.timers.delayed() {
            engine.jobs.cancel_delayed(timer, Dismissal::Cancelled);
        }
    }
    while let Some((kind, timer)) = engine.jobs.admission.first() {
        engine.jobs.turn_away(kind, timer, Dismissal::Rejected(SubmitError::ShutDown));
    }
    if queued == Fate::Cancel {
        // Not left to the workers, which may all be waiting for these jobs' handles.
        let (queue, local) = (&engine.jobs.queue, Local::new());
        let queued = std::iter::from_fn(|| queue.pop(&local, Duration::ZERO));
        let queued = queued.inspect(|entry| queue.return_permit(entry, &local));
        let cancel = |entry| engine.jobs.cancel(entry, Cpu::current());
        queued.for_each(cancel);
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
    let counters = &engine.jobs.counters;
    loop {
        let finished = counters.finished();
        if shut_down_within(engine, Fate::Run, STALL) == Ok(true) {
            return;
        }
        if counters.finished() == finished {
            let engine = engine.clone();
            return finish(Box::new(move || shut_down(&engine, Fate::Run)));
        }
    }
}
