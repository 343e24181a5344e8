//! Starting an engine, and shutting it down.

use super::backlog::{Backlog, Fate};
use super::counters::Counters;
use super::dispatch::InducedFailures;
use super::engine::Engine;
use super::join::PoolRef;
use super::lanes::Lanes;
use super::local::Local;
use super::os_threads::OsThreads;
use super::queue::{Queue, Shape};
use super::timing::Timing;
use super::{manager, worker};
use crate::lock::Locking;
use crate::regulator::Workers;
use crate::service::Service;
use crate::settings::Mode;
use crate::{BuildError, Builder, ThreadPriority};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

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
    let queue = Queue::new(shape, lanes);
    let cpus = Capacity::current().threads();
    let shards = cpus.min(MAX_SHARDS);
    let backlog =
        Arc::new(Backlog::new(queue, Counters::new(shards, locking), Timing::new(shards)));
    // Between threads of different priorities, the kernel decides.
    let shares_cpus = options.priority == ThreadPriority::Inherit;
    let service =
        Service::start(builder, |setup| Workers::new(setup, backlog.clone(), shares_cpus))?;
    // A real-time spinner could keep the submitter that it waits for off the CPU.
    let spinners = if locking == Locking::Plain { cpus / 2 } else { 0 };
    let engine = Arc::new_cyclic(|engine| Engine {
        service,
        backlog,
        threads: OsThreads::new(&builder.name, options),
        induced: InducedFailures::new(options.fail_every),
        warnings: Default::default(),
        refs: (0..shards).map(|_| PoolRef::new(engine.clone(), spinners > 0)).collect(),
        mode,
        spinners,
    });

    let started = manager::start(&engine);
    started.inspect_err(|_| shut_down(&engine, Fate::Cancel)).map_err(BuildError::Thread)?;
    Ok(engine)
}

/// Ends the pool. From one of its own jobs this only begins the end, and the worker that finishes
/// the last job completes it.
pub(super) fn shut_down(engine: &Engine, queued: Fate) {
    if engine.is_inherited() {
        return;
    }
    let Backlog { counters, queue, cancelling, .. } = &*engine.backlog;
    counters.close();
    cancelling.fetch_or(queued == Fate::Cancel, Ordering::SeqCst);
    engine.workers().drain();
    if queued == Fate::Cancel {
        // Not left to the workers, which may all be waiting for these jobs' handles.
        let local = Local::new();
        std::iter::from_fn(|| queue.pop(&local, Duration::ZERO))
            .for_each(|entry| engine.backlog.dispose(entry, counters.shard(Cpu::current())));
        queue.abandon(&local);
        // A worker may have looked in vain while some of the jobs were on their way here.
        engine.workers().notify();
        engine.ran_dry();
    }
    if !worker::is_in(engine) {
        crate::blocking(|| {
            counters.wait_idle();
            engine.service.close();
            engine.threads.join();
        });
    }
}
