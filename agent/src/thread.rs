//! The agent thread. There is one per process, alive for as long as anything is attached to it.

use crate::lock;
use crate::parker::Parker;
use crate::sys::clock;
use crate::sys::fork::PerProcess;
use crate::sys::sched::{self, Class};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

/// The shortest that Linux allows, so that the agent preempts workers. If it waited for one to
/// block, it would see too many blocked.
const SLICE: Duration = Duration::from_micros(100);

// Plain statics, because the signal handler uses them.
static PARKER: LazyLock<Parker> = LazyLock::new(Parker::default);
static CHECK_REQUESTED: AtomicBool = AtomicBool::new(false);
static HEARTBEAT: AtomicU32 = AtomicU32::new(0);

static AGENT: PerProcess<Agent> = PerProcess::new();

/// Why a subject is being looked at.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Cause {
    /// It asked to be, by a timer or an [`Alert`].
    Routine,
    /// The signal came from outside: downsize now if there is an excess.
    Signal,
}

/// Something that the agent looks after.
pub trait Subject: Send {
    /// Samples, decides and acts. Returns how long until the next tick, or `None` for no timer.
    fn tick(&mut self, cause: Cause) -> Option<Duration>;
}

/// Asks for an immediate tick of one subject.
#[derive(Clone, Debug, Default)]
pub struct Alert(Arc<AtomicBool>);

impl Alert {
    /// Lock-free.
    pub fn raise(&self) {
        // Release pairs with the Acquire swap in `Agent::run`.
        self.0.store(true, Ordering::Release);
        #[cfg(not(pwqr_loom))]
        PARKER.unpark();
    }
}

struct Entry {
    subject: Box<dyn Subject>,
    alert: Alert,
    /// The next tick. It may come early, along with another subject's, to save a wake-up.
    due: Option<Range<Duration>>,
}

#[derive(Default)]
struct Agent {
    /// Held while the thread starts or ends, so that two never overlap. The thread never takes it.
    thread: Mutex<Option<JoinHandle<()>>>,
    /// Held during ticks, so that no tick outlives its [`Attachment`].
    entries: Mutex<Vec<Entry>>,
}

impl Agent {
    fn run(&self) {
        loop {
            HEARTBEAT.fetch_add(1, Ordering::Relaxed);
            let signalled = CHECK_REQUESTED.swap(false, Ordering::Acquire);
            let cause = if signalled { Cause::Signal } else { Cause::Routine };
            let mut entries = lock(&self.entries);
            if entries.is_empty() {
                return;
            }
            let now = clock::now();
            for entry in entries.iter_mut() {
                let alerted = entry.alert.0.swap(false, Ordering::Acquire);
                if alerted || signalled || entry.due.as_ref().is_some_and(|due| due.start <= now) {
                    let (pause, now) = (entry.subject.tick(cause), clock::now());
                    entry.due = pause.map(|pause| now + pause - pause / 4..now + pause);
                }
            }
            let due = entries.iter().filter_map(|entry| Some(entry.due.as_ref()?.end)).min();
            drop(entries);
            PARKER.park(due.map(|due| due.saturating_sub(clock::now())));
        }
    }
}

/// Keeps a subject under the agent's care. Must not be dropped during a tick or in a forked child.
#[derive(Debug)]
pub struct Attachment {
    alert: Alert,
}

impl Attachment {
    /// Attaches `subject`, starting the agent thread if there is none.
    pub fn new(subject: Box<dyn Subject>, alert: Alert) -> io::Result<Self> {
        let agent = AGENT.get();
        let mut thread = lock(&agent.thread);
        let mut entries = lock(&agent.entries);
        if thread.is_none() {
            *thread = Some(sched::spawn_masked("pwqr-agent", move || {
                sched::share_affinity_of(nix::unistd::getpid());
                let _ = sched::set_slice(sched::gettid(), Some(SLICE));
                agent.run();
            })?);
        }
        entries.push(Entry { subject, alert: alert.clone(), due: None });
        drop(entries);
        alert.raise();
        Ok(Self { alert })
    }
}

/// Moves the agent thread, if there is one, to another scheduling class.
pub fn set_class(class: Class) -> nix::Result<()> {
    lock(&AGENT.get().thread).as_ref().map_or(Ok(()), |thread| class.apply(thread))
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let agent = AGENT.get();
        let mut thread = lock(&agent.thread);
        let mut entries = lock(&agent.entries);
        entries.retain(|entry| !Arc::ptr_eq(&entry.alert.0, &self.alert.0));
        if entries.is_empty() {
            drop(entries);
            PARKER.unpark();
            thread.take().map(JoinHandle::join);
        }
    }
}

/// Initialises what [`request_check`] uses, which a signal handler could not do.
pub(crate) fn prepare_for_signals() {
    LazyLock::force(&PARKER);
}

/// Asks for a downsizing check of every subject. Async-signal-safe.
pub(crate) fn request_check() {
    CHECK_REQUESTED.store(true, Ordering::Release);
    PARKER.unpark();
}

/// A number that changes whenever the agent goes round its loop.
pub(crate) fn heartbeat() -> u32 {
    HEARTBEAT.load(Ordering::Relaxed)
}
