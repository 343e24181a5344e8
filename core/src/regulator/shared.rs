//! One live regulator, from its start to its close.

use super::hub::{Hub, Work};
use super::member::Member;
use super::tick::Watcher;
use crate::control::Listing;
use crate::lock::{Lock, Locking};
use crate::settings::{Key, Settings, Source, Tunable, Value};
use crate::{BuildError, Builder, SettingError, Stats};
use nix::errno::Errno;
use pwqr_agent::capacity::Capacity;
use pwqr_agent::probe::Probe;
use pwqr_agent::signal::{Choice, Delivery, Signal, SignalError};
use pwqr_agent::sys::fork::Origin;
use pwqr_agent::sys::sigrt::RtSignal;
use pwqr_agent::thread::Attachment;
use std::io;
use std::sync::{Arc, Mutex, OnceLock};

/// Starts the thread of a newly hired worker.
pub(crate) type Spawner = Box<dyn Fn(Arc<Member>) -> io::Result<()> + Send + Sync>;

pub(crate) struct Shared {
    pub hub: Hub,
    /// The name, made unique within the process.
    pub label: String,
    pub origin: Origin,
    spawner: OnceLock<Spawner>,
    pub(super) signal: Option<Signal>,
    pub(super) watcher: Lock<Watcher>,
    /// The ties to the process's service threads, which hold `self` until [`Shared::close`].
    ties: Mutex<Option<(Listing, Attachment)>>,
}

/// The signal that the settings ask for. Failing to find a free one is only a trouble.
fn claim_signal(settings: &Settings) -> Result<Result<Option<Signal>, SignalError>, BuildError> {
    let to_process = settings.get(Key::SignalDelivery).value == Value::Word("process");
    let delivery = if to_process { Delivery::Process } else { Delivery::Agent };
    match settings.get(Key::Signal).value {
        Value::Auto if to_process => Err(BuildError::Signal(
            "signal-delivery = process needs the signal's number, so that the application can receive it".into(),
        )),
        Value::Auto => Ok(Signal::claim(Choice::Free, delivery).map(Some)),
        Value::Count(number) => {
            let choice = Choice::Exactly(RtSignal::new(number as i32).expect("checked when parsed"));
            let claimed = Signal::claim(choice, delivery).map_err(|error| BuildError::Signal(error.to_string()))?;
            Ok(Ok(Some(claimed)))
        }
        _ => Ok(Ok(None)),
    }
}

impl Shared {
    pub fn start<T>(
        builder: &Builder<T>,
        work: Option<Arc<dyn Work>>,
    ) -> Result<Arc<Self>, BuildError> {
        builder.check_name()?;
        let priority = builder.pool.priority;
        let listing = Listing::reserve(&builder.name)?;
        let settings = builder.settings(listing.label())?;
        let (access, signal) = (settings.access, claim_signal(&settings)?);
        let locking: Locking = priority.locking();
        let shared = Arc::new(Self {
            hub: Hub::new(settings, Capacity::current(), locking, work),
            label: listing.label().into(),
            origin: Origin::current(),
            spawner: OnceLock::new(),
            signal: signal.unwrap_or(None),
            watcher: Lock::new(locking, Watcher::default()),
            ties: Mutex::new(None),
        });
        shared.hub.desk().troubles.signal = signal.err();
        let attachment = Attachment::new(shared.clone(), shared.hub.agent.clone())
            .map_err(BuildError::Thread)?;
        listing.open(&shared, access, priority.for_services())?;
        *pwqr_agent::lock(&shared.ties) = Some((listing, attachment));
        Ok(shared)
    }

    /// Releases every thread and stops all regulation. Not for the agent's or the publisher's thread.
    pub fn close(&self) {
        if self.origin.is_inherited() {
            return;
        }
        self.hub.close();
        let mut ties = pwqr_agent::lock(&self.ties);
        if ties.take().is_some() {
            self.hub.sentinels.close();
            self.watcher.lock().outlets.clear();
            // The application's threads may stay registered for long after.
            let members: Vec<_> = self.hub.read(|book| {
                book.ledger.slots().map(|slot| book.ledger[slot].member.clone()).collect()
            });
            members.iter().filter_map(|member| member.probe.get()).for_each(Probe::release);
        }
    }

    /// Starts a pool's first threads on the calling thread, and leaves later ones to the agent.
    pub fn staff(&self, spawner: Spawner) -> io::Result<()> {
        self.hire_with(&spawner, usize::MAX)?;
        self.spawner.get_or_init(|| spawner);
        self.hub.agent.raise();
        Ok(())
    }

    /// Starts up to `limit` threads that the pool needs, and says how many.
    pub(super) fn hire(&self, limit: usize) -> io::Result<usize> {
        self.spawner.get().map_or(Ok(0), |spawner| self.hire_with(spawner, limit))
    }

    fn hire_with(&self, spawn: &Spawner, limit: usize) -> io::Result<usize> {
        for hired in 0..limit {
            let Some(member) = self.hub.hire() else { return Ok(hired) };
            let spawned = spawn(member.clone());
            let errno =
                |error: &io::Error| Errno::from_raw(error.raw_os_error().unwrap_or(libc::EAGAIN));
            self.hub.hired(&member, spawned.as_ref().copied().map_err(errno));
            spawned?;
        }
        Ok(limit)
    }

    /// Sets a tunable from its text. Returns its old value and the old target.
    pub fn set(
        &self,
        key: &str,
        text: &str,
        source: Source,
    ) -> Result<(Value, usize), SettingError> {
        let row = Tunable::find(key)?;
        if self.origin.is_inherited() {
            return Err(SettingError::Unavailable {
                key: row.name,
                reason: "it was inherited through fork",
            });
        }
        let value = row.parse(text)?;
        self.hub.set_capacity(Capacity::current());
        self.hub.edit(row.key, value, source)
    }

    pub fn set_concurrency(&self, threads: usize) -> Result<usize, SettingError> {
        Ok(self.set(Key::Concurrency.row().name, &threads.to_string(), Source::Application)?.1)
    }

    pub fn concurrency(&self) -> usize {
        if self.origin.is_inherited() {
            return 0;
        }
        self.hub.set_capacity(Capacity::current());
        self.hub.read(|book| book.target)
    }

    /// Takes a sample if need be, so that the counts are fresh even while the agent has no reason to look.
    pub fn stats(&self) -> Stats {
        if self.origin.is_inherited() {
            return Stats { degraded: vec!["inherited through fork".into()], ..Stats::default() };
        }
        self.hub.set_capacity(Capacity::current());
        let mut stats = self.hub.desk().freshen().stats();
        self.hub.work.iter().for_each(|work| work.report(&mut stats));
        stats.signal = self.signal.map(Signal::number);
        let denied = self.hub.sentinels.denied();
        stats.degraded.extend(denied.map(|why| {
            format!("sentinels are denied ({why}), so only timed samples find blocked threads")
        }));
        if self.hub.read(|book| book.settings.access) != crate::Access::Hidden {
            stats.degraded.extend(Listing::trouble());
        }
        stats
    }
}
