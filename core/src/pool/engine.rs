//! The one pool engine: jobs, the regulator that supplies threads for them, and the shutdown.

use super::crew::Crew;
use super::jobs::Jobs;
use super::queue::{Local, Queue, Shape};
use super::submit::Submission;
use super::tally::Tally;
use super::timing::Timing;
use super::{Pool, worker};
use crate::lock::Locking;
use crate::regulator::Shared;
use crate::settings::{Key, Mode, Source, Value};
use crate::{BuildError, Builder};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// More stripes than this would cost readers more than they save workers.
const MAX_STRIPES: usize = 32;

pub(super) struct Engine {
    pub regulator: Arc<Shared>,
    pub jobs: Arc<Jobs>,
    pub crew: Crew,
    pub submission: Submission,
    pub mode: Mode,
    /// How many threads may poll for a moment before they sleep.
    pub spinners: usize,
}

/// What becomes of queued jobs at shutdown.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Queued {
    Run,
    Cancel,
}

impl Engine {
    pub fn start(builder: &Builder<Pool>) -> Result<Arc<Self>, BuildError> {
        let (options, mode) = (&builder.pool, builder.mode);
        let locking = options.priority.locking();
        let shape = match mode {
            _ if options.reserve > 0 || locking == Locking::Inheriting => Shape::Locked,
            Mode::Regulated => Shape::Stealing,
            _ => Shape::Ordered,
        };
        let queue = Queue::new(shape, locking, options.reserve).map_err(|error| {
            BuildError::Invalid(format!("cannot prepopulate the queue: {error}"))
        })?;
        let cpus = Capacity::current().threads();
        let stripes = cpus.min(MAX_STRIPES);
        let jobs = Arc::new(Jobs::new(queue, Tally::new(stripes, locking), Timing::new(stripes)));
        let engine = Arc::new(Self {
            regulator: Shared::start(builder, Some(jobs.clone()))?,
            jobs,
            crew: Crew::new(&builder.name, options),
            submission: Submission::new(options.fail_every),
            mode,
            // A real-time spinner could keep the submitter that it waits for off the CPU.
            spinners: if locking == Locking::Plain { cpus / 2 } else { 0 },
        });

        let weak = Arc::downgrade(&engine);
        engine
            .regulator
            .staff(Box::new(move |member| match weak.upgrade() {
                Some(engine) => engine.clone().crew.start(move || worker::run(engine, member)),
                None => Ok(()),
            }))
            .inspect_err(|_| engine.shut_down(Queued::Cancel))
            .map_err(BuildError::Thread)?;
        Ok(engine)
    }

    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.regulator.origin.is_inherited()
    }

    pub fn set_suspended(&self, suspended: bool) {
        if !self.is_inherited() {
            // It fails only once the pool has shut down, when there is nothing to suspend.
            let _ = self.regulator.hub.edit(
                Key::Suspended,
                Value::Switch(suspended),
                Source::Application,
            );
        }
    }

    /// Ends the pool. From one of its own jobs this only begins the end, and the worker that
    /// finishes the last job completes it.
    pub fn shut_down(&self, queued: Queued) {
        if self.is_inherited() {
            return;
        }
        let Jobs { tally, queue, cancelling, .. } = &*self.jobs;
        tally.close();
        cancelling.fetch_or(queued == Queued::Cancel, Ordering::SeqCst);
        self.regulator.hub.drain();
        if queued == Queued::Cancel {
            // Not left to the workers, which may all be waiting for these jobs' handles.
            let local = Local::new();
            std::iter::from_fn(|| queue.pop(&local))
                .for_each(|entry| self.jobs.dispose(entry, tally.stripe(Cpu::current())));
            queue.abandon(&local);
            self.ran_dry();
        }
        if !worker::is_in(self) {
            crate::blocking(|| {
                tally.wait_idle();
                self.regulator.close();
                self.crew.join();
            });
        }
    }

    /// For a thread that has stopped taking jobs: tells whoever waits for the last one.
    pub fn ran_dry(&self) {
        self.jobs.tally.ran_dry();
        if self.jobs.tally.is_drained() {
            self.regulator.close();
        }
    }
}
