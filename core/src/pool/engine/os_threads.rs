//! A pool's operating-system threads: starting them as the application would have, and joining them.

use crate::builder::{PoolOptions, ThreadPriority};
use pwqr_agent::lock;
use pwqr_agent::sys::mask::SignalMask;
use pwqr_agent::sys::thread::OsThread;
use pwqr_agent::sys::{Errno, sched};
use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};
use std::{io, mem};

/// A worker's number in its pool, which is in its name.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub(crate) struct Number(u64);

#[derive(Default)]
struct Threads {
    next: Number,
    manager: Option<OsThread>,
    live: HashMap<Number, OsThread>,
    /// The last to retire. Each retiring thread joins the one before, so no other thread waits.
    retired: Option<OsThread>,
}

pub(crate) struct OsThreads {
    name: String,
    priority: ThreadPriority,
    stack_size: Option<usize>,
    /// The signal mask for jobs.
    mask: SignalMask,
    threads: Arc<Mutex<Threads>>,
    /// Apart from the others, which are locked while a thread starts.
    members: Mutex<HashSet<ThreadId>>,
    /// Held while joining, so that a second shutdown also returns only when all have exited.
    joining: Mutex<()>,
    are_joined: AtomicBool,
}

/// Dropping it makes its thread the last to have retired.
pub(crate) struct Retirement(Arc<Mutex<Threads>>, Number);

impl Drop for Retirement {
    fn drop(&mut self) {
        let mut threads = lock(&self.0);
        let Some(me) = threads.live.remove(&self.1) else { return };
        let previous = threads.retired.replace(me);
        drop(threads);
        previous.into_iter().for_each(OsThread::reap);
    }
}

thread_local! {
    /// The pool that this thread is or was a worker of.
    static WORKER_OF: Cell<*const OsThreads> = const { Cell::new(std::ptr::null()) };
}

impl OsThreads {
    pub fn new(name: &str, options: &PoolOptions) -> Self {
        Self {
            name: name.into(),
            priority: options.priority,
            stack_size: options.stack_size,
            mask: if options.blocks_signals {
                SignalMask::asynchronous()
            } else {
                SignalMask::current()
            },
            threads: Arc::default(),
            members: Mutex::default(),
            joining: Mutex::default(),
            are_joined: false.into(),
        }
    }

    pub fn start_manager(&self, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let (priority, mut threads) = (self.priority.above(), lock(&self.threads));
        let manager = OsThread::spawn("pwqr-manager", None, move || {
            // Workers keep a nice value from here even if the privilege to set it is given up.
            let _ = priority.enter();
            sched::ask_for_short_slices(true);
            body();
        })?;
        priority.class().map(|class| manager.set_class(class));
        threads.manager = Some(manager);
        Ok(())
    }

    /// For the manager, which must also join it. `body` must call [`OsThreads::enter`] first.
    pub fn start_timer(&self, body: impl FnOnce() + Send + 'static) -> io::Result<OsThread> {
        OsThread::spawn("pwqr-timer", self.stack_size, body)
    }

    /// `body` must call [`OsThreads::enter`] first, and drop its [`Retirement`] last.
    pub fn start_worker(&self, body: impl FnOnce(Number) + Send + 'static) -> io::Result<()> {
        let mut threads = lock(&self.threads);
        let (number, name) = (threads.next, format!("{}-{}", self.name, threads.next.0));
        let thread = OsThread::spawn(&name, self.stack_size, move || body(number))?;
        // The new thread may get no CPU to raise itself with while its elders run in real time.
        self.priority.class().map(|class| thread.set_class(class));
        threads.next.0 += 1;
        threads.live.insert(number, thread);
        Ok(())
    }

    /// Makes the calling thread fit for jobs. It fails if it is left with the wrong priority.
    pub fn enter(&self) -> Result<(), Errno> {
        WORKER_OF.set(self);
        let prioritised = self.priority.enter();
        self.mask.apply();
        sched::unpin();
        sched::ask_for_short_slices(false);
        lock(&self.members).insert(thread::current().id());
        prioritised
    }

    pub fn contains(&self, thread: ThreadId) -> bool {
        lock(&self.members).contains(&thread)
    }

    /// The calling thread is no longer a member.
    pub fn leave(&self) {
        lock(&self.members).remove(&thread::current().id());
    }

    pub fn retirement(&self, number: Number) -> Retirement {
        Retirement(self.threads.clone(), number)
    }

    /// Whether the caller is one of the threads, in a job, a hook or a thread-local destructor.
    pub fn includes_caller(&self) -> bool {
        std::ptr::eq(WORKER_OF.get(), self)
    }

    /// Whether every thread has exited, its thread-local destructors included.
    pub fn have_exited(&self) -> bool {
        let Ok(_joining) = self.joining.try_lock() else { return false };
        let mut threads = lock(&self.threads);
        // On Windows a join waits for any thread's destructors, and a live one's need this lock.
        if !threads.live.is_empty() {
            return false;
        }
        threads.retired = threads.retired.take().and_then(|last| last.try_join().err());
        threads.manager = threads.manager.take().and_then(|manager| manager.try_join().err());
        threads.retired.is_none() && threads.manager.is_none()
    }

    /// Joins every thread of a pool that has closed. Not for one of them.
    pub fn join(&self) {
        let _joining = lock(&self.joining);
        let manager = lock(&self.threads).manager.take();
        manager.into_iter().for_each(OsThread::join);
        let Threads { live, retired, .. } = mem::take(&mut *lock(&self.threads));
        live.into_values().chain(retired).for_each(OsThread::join);
        self.are_joined.store(true, Ordering::Release);
    }

    /// Whether a [`join`](Self::join) has returned. The load pairs with the store there.
    #[cfg(feature = "internal")]
    pub fn are_joined(&self) -> bool {
        self.are_joined.load(Ordering::Acquire)
    }
}
