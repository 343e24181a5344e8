//! Starting an engine, and shutting it down.

use super::backlog::{Backlog, Fate};
use super::counters::Counters;
use super::deadline::Deadlines;
use super::dispatch::InducedFailures;
use super::engine::Engine;
use super::join::PoolRef;
use super::lanes::Lanes;
use super::lobby::Lobby;
use super::local::Local;
use super::manager;
use super::os_threads::OsThreads;
use super::promise::Dismissal;
use super::queue::{Queue, Shape};
use super::timers::Timers;
use super::timing::Timing;
use crate::kinds::Kinds;
use crate::lock::Locking;
use crate::regulator::{Setup, Workers};
use crate::service::Service;
use crate::settings::Mode;
use crate::{BuildError, Builder, SubmitError, ThreadPriority};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// More shards than this would cost readers more than they save workers.
const MAX_SHARDS: usize = 32;

pub(super) fn start<T>(builder: &Builder<T>) -> Result<Arc<Engine>, BuildError> {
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
    let (counters, timers) = (Counters::new(shards, locking), Timers::new(locking));
    let on_panic = options.hooks.panic.clone();
    let backlog =
        Arc::new(Backlog::new(queue, counters, timers, Timing::new(shards), kinds, on_panic));
    // Between threads of different priorities, the kernel decides.
    let shares_cpus = options.priority == ThreadPriority::Inherit;
    let service = Service::start(builder, |setup| {
        let setup = Setup { kinds: Some(backlog.kinds.clone()), ..setup };
        Workers::new(setup, backlog.clone(), shares_cpus)
    })?;
    // A real-time spinner could keep the submitter that it waits for off the CPU.
    let spinners = if locking == Locking::Plain { cpus / 2 } else { 0 };
    let engine = Arc::new_cyclic(|engine| Engine {
        service,
        deadlines: Arc::new(Deadlines::new(backlog.kinds.clone(), locking)),
        lobby: Lobby::new(locking),
        clerk: Default::default(),
        backlog,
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
pub(super) fn shut_down(engine: &Engine, queued: Fate) {
    if begin_shutdown(engine, queued) {
        crate::blocking(|| {
            engine.backlog.counters.wait_idle();
            engine.service.close();
            engine.threads.join();
        });
    }
}

/// Returns whether the threads have been joined, or else how many jobs are left.
pub(super) fn shut_down_within(
    engine: &Engine,
    queued: Fate,
    limit: Duration,
) -> Result<bool, usize> {
    let (began, counters) = (Instant::now(), &engine.backlog.counters);
    let may_wait = begin_shutdown(engine, queued);
    if may_wait {
        let has_ended = || counters.unfinished() == 0 && engine.threads.have_exited();
        crate::blocking(|| poll_until(|| has_ended() || began.elapsed() >= limit));
        if has_ended() {
            shut_down(engine, Fate::Run);
            return Ok(true);
        }
    }
    match if engine.is_inherited() { 0 } else { counters.unfinished() } {
        0 => Ok(false),
        left => Err(left as usize),
    }
}

/// For waits that are too rare to be worth a notification from the job loop.
pub(super) fn poll_until(done: impl Fn() -> bool) {
    let mut pause = Duration::from_micros(50);
    while !done() {
        std::thread::sleep(pause);
        pause = (2 * pause).min(Duration::from_millis(5));
    }
}

/// Refuses outside jobs. Whoever finishes the last job, which may be the caller, closes the pool.
/// Returns whether the caller could wait for that.
pub(super) fn begin_shutdown(engine: &Engine, queued: Fate) -> bool {
    if engine.is_inherited() {
        return false;
    }
    engine.release_due();
    let (delayed, in_lobby) = (engine.backlog.timers.close(), engine.lobby.close());
    let Backlog { counters, queue, cancelling, .. } = &*engine.backlog;
    counters.close();
    cancelling.fetch_or(queued == Fate::Cancel, Ordering::SeqCst);
    engine.workers().drain();
    // Only now, or a destructor that submits a job might wait for room for ever.
    delayed.for_each(|job| job.dismiss(Dismissal::Cancelled));
    in_lobby.for_each(|job| engine.turn_away(job, Dismissal::Rejected(SubmitError::ShutDown)));
    if queued == Fate::Cancel {
        // Not left to the workers, which may all be waiting for these jobs' handles.
        let local = Local::new();
        let queued = std::iter::from_fn(|| queue.pop(&local, Duration::ZERO));
        let queued = queued.inspect(|entry| queue.unseat(entry, &local));
        let cancel = |entry| engine.backlog.cancel(entry, Cpu::current());
        queued.for_each(cancel);
        queue.take_lines().into_iter().for_each(cancel);
        queue.abandon(&local);
        // A worker may have looked in vain while some of the jobs were on their way here.
        engine.workers().notify();
    }
    engine.ran_dry();
    !engine.threads.includes_caller()
}
