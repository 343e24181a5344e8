//! A pool's operating-system threads: starting them as the application would have, and joining them.

use crate::builder::{PoolOptions, ThreadPriority};
use nix::sys::signal::SigSet;
use pwqr_agent::lock;
use pwqr_agent::sys::sched;
use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Mutex;
use std::thread::{self, JoinHandle, ThreadId};
use std::{io, mem};

#[derive(Default)]
struct Threads {
    started: u64,
    live: HashMap<ThreadId, JoinHandle<()>>,
    /// The last to retire. Each retiring thread joins the one before, so no other thread waits.
    retired: Option<JoinHandle<()>>,
}

pub(super) struct OsThreads {
    name: String,
    priority: ThreadPriority,
    stack_size: Option<usize>,
    /// The builder's signal mask. The agent, which starts most workers, blocks everything.
    mask: SigSet,
    threads: Mutex<Threads>,
    /// Held while joining, so that a second shutdown also returns only when all have exited.
    joining: Mutex<()>,
}

thread_local! {
    /// The pool that this thread has retired from.
    static RETIRED_FROM: Cell<*const OsThreads> = const { Cell::new(std::ptr::null()) };
}

impl OsThreads {
    pub fn new(name: &str, options: &PoolOptions) -> Self {
        Self {
            name: name.into(),
            priority: options.priority,
            stack_size: options.stack_size,
            mask: SigSet::thread_get_mask().unwrap_or_else(|_| SigSet::empty()),
            threads: Mutex::default(),
            joining: Mutex::default(),
        }
    }

    pub fn start(&self, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let mut threads = lock(&self.threads);
        let mut builder = thread::Builder::new().name(format!("{}-{}", self.name, threads.started));
        if let Some(bytes) = self.stack_size {
            builder = builder.stack_size(bytes);
        }
        let (mask, priority) = (self.mask, self.priority);
        let handle = builder.spawn(move || {
            // `build` has tried the priority. If it is refused now, running jobs still comes first.
            let _ = priority.enter();
            let _ = mask.thread_set_mask();
            sched::share_affinity_of(nix::unistd::getpid());
            // The agent's short slices are not for jobs.
            let _ = sched::set_slice(sched::gettid(), None);
            body();
        })?;
        // The new thread may get no CPU to raise itself with while its elders run in real time.
        priority.class().map(|class| class.apply(&handle));
        threads.started += 1;
        threads.live.insert(handle.thread().id(), handle);
        Ok(())
    }

    pub fn contains(&self, thread: ThreadId) -> bool {
        lock(&self.threads).live.contains_key(&thread)
    }

    /// The last act of a worker.
    pub fn retire(&self) {
        RETIRED_FROM.set(self);
        let mut threads = lock(&self.threads);
        let Some(me) = threads.live.remove(&thread::current().id()) else { return };
        let previous = threads.retired.replace(me);
        drop(threads);
        previous.map(JoinHandle::join);
    }

    /// Joins every thread. No more may be starting.
    pub fn join(&self) {
        // A thread-local destructor of a retired worker, which one of the others may be joining.
        if std::ptr::eq(RETIRED_FROM.get(), self) {
            return;
        }
        let _joining = lock(&self.joining);
        let Threads { live, retired, .. } = mem::take(&mut *lock(&self.threads));
        live.into_values().chain(retired).for_each(|thread| _ = thread.join());
    }
}
