//! The agent thread. There is one per process, alive for as long as anything is attached to it.

use crate::bell::Bell;
use crate::lock;
use crate::sys::clock;
use crate::sys::fork::PerProcess;
use crate::sys::sched::{self, Class};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

// Plain statics, because the signal handler uses them.
static BELL: LazyLock<Bell> = LazyLock::new(Bell::default);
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
pub trait Subject: Send + Sync {
    /// Samples, decides and acts. Returns how long until the next tick, or `None` for no timer.
    fn tick(&self, cause: Cause) -> Option<Duration>;
}

/// Asks for an immediate tick of one subject.
#[derive(Clone, Debug, Default)]
pub struct Alert(Arc<AtomicBool>);

impl Alert {
    /// Lock-free, so a sentinel may call it.
    pub fn raise(&self) {
        // Release pairs with the Acquire swap in `Agent::run`.
        self.0.store(true, Ordering::Release);
        #[cfg(not(pwqr_loom))]
        BELL.ring();
    }
}

struct Entry {
    subject: Arc<dyn Subject>,
    alert: Alert,
    due: Option<Duration>,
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
                if alerted || signalled || entry.due.is_some_and(|due| due <= now) {
                    entry.due = entry.subject.tick(cause).map(|pause| clock::now() + pause);
                }
            }
            let due = entries.iter().filter_map(|entry| entry.due).min();
            drop(entries);
            BELL.wait(due.map(|due| due.saturating_sub(clock::now())));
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
    pub fn new(subject: Arc<dyn Subject>, alert: Alert) -> io::Result<Self> {
        let agent = AGENT.get();
        let mut thread = lock(&agent.thread);
        let mut entries = lock(&agent.entries);
        if thread.is_none() {
            *thread = Some(sched::spawn_masked("pwqr-agent", move || {
                sched::share_affinity_of(nix::unistd::getpid());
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
            BELL.ring();
            thread.take().map(JoinHandle::join);
        }
    }
}

/// Initialises what [`request_check`] uses, which a signal handler could not do.
pub(crate) fn prepare_for_signals() {
    LazyLock::force(&BELL);
}

/// Asks for a downsizing check of every subject. Async-signal-safe.
pub(crate) fn request_check() {
    CHECK_REQUESTED.store(true, Ordering::Release);
    BELL.ring();
}

/// A number that changes whenever the agent goes round its loop.
pub(crate) fn heartbeat() -> u32 {
    HEARTBEAT.load(Ordering::Relaxed)
}
