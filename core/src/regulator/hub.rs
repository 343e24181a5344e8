//! The regulator's lock, and what happens each time it is released.

use super::book::Book;
use super::gate::Gate;
use super::ledger::State;
use crate::lock::{Guard, Lock, Locking};
use crate::settings::{Key, Mode, Settings, Source, Value};
use crate::{SettingError, Stats};
use pwqr_agent::bell::{Bells, Slot};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::flag::{Orders, ParkFlag};
use pwqr_agent::sentinel::Sentinels;
use pwqr_agent::thread::Alert;
use smallvec::SmallVec;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

/// All that a regulator knows of a pool's jobs. It is called under the regulator's lock.
pub(crate) trait Work: Send + Sync {
    /// Whether any job is queued.
    fn any(&self) -> bool;
    /// How many have finished.
    fn finished(&self) -> u64;
    /// The tunables have changed.
    fn retune(&self, settings: &Settings);
    /// Fills in the job counts.
    fn report(&self, stats: &mut Stats);
}

pub(crate) struct Hub {
    pub flag: ParkFlag,
    pub(super) gate: Gate,
    book: Lock<Book>,
    pub(super) bells: Arc<Bells>,
    pub(super) sentinels: Arc<Sentinels>,
    pub(super) agent: Alert,
    /// `None` if the threads, and the work, are the application's own.
    pub(super) work: Option<Arc<dyn Work>>,
}

impl Hub {
    pub fn new(
        settings: Settings,
        capacity: Capacity,
        locking: Locking,
        work: Option<Arc<dyn Work>>,
    ) -> Self {
        work.iter().for_each(|work| work.retune(&settings));
        let (bells, agent) = (Arc::<Bells>::default(), Alert::default());
        Self {
            flag: ParkFlag::default(),
            gate: Gate::default(),
            book: Lock::new(locking, Book::new(settings, capacity)),
            sentinels: Sentinels::new(bells.clone(), agent.clone()),
            bells,
            agent,
            work,
        }
    }

    /// Locks the book in order to change it.
    pub(super) fn desk(&self) -> Desk<'_> {
        Desk {
            hub: self,
            book: self.book.lock(),
            calls: Calls { hub: self, bells: SmallVec::new(), agent: false },
        }
    }

    pub fn read<R>(&self, read: impl FnOnce(&Book) -> R) -> R {
        read(&self.book.lock())
    }

    /// Changes a tunable. Returns its old value and the old target.
    pub fn edit(
        &self,
        key: Key,
        value: Value,
        source: Source,
    ) -> Result<(Value, usize), SettingError> {
        let mut desk = self.desk();
        if desk.closed || (desk.draining && key == Key::Suspended) {
            return Err(SettingError::Unavailable {
                key: key.row().name,
                reason: "it has shut down",
            });
        }
        let (old, capacity) =
            ((desk.settings.get(key).value, desk.target), desk.capacity.threads());
        desk.settings.edit(key, value, source, capacity)?;
        desk.retune();
        Ok(old)
    }

    pub fn set_capacity(&self, capacity: Capacity) {
        let mut desk = self.desk();
        if std::mem::replace(&mut desk.capacity, capacity) != capacity {
            desk.retune();
        }
    }

    /// Resumes a pool for good, so that its last jobs can run.
    pub fn drain(&self) {
        let mut desk = self.desk();
        desk.draining = true;
        if desk.is_suspended() {
            desk.settings
                .assign(Key::Suspended, Value::Switch(false), Source::Application)
                .expect("it is a pool");
            desk.retune();
        }
    }

    /// Releases every thread, now and from now on.
    pub fn close(&self) {
        let mut desk = self.desk();
        desk.closed = true;
        desk.ring_all(State::Waiting);
        desk.ring_all(State::Parked);
    }
}

/// System calls that were decided under the lock, and are made once it is released.
struct Calls<'a> {
    hub: &'a Hub,
    bells: SmallVec<[Slot; 4]>,
    agent: bool,
}

impl Drop for Calls<'_> {
    fn drop(&mut self) {
        self.bells.iter().for_each(|&slot| self.hub.bells.get(slot).ring());
        if self.agent {
            self.hub.agent.raise();
        }
    }
}

/// The locked book. Dropping it *settles*: whatever the changes call for is done, so no caller can
/// make room and forget to fill it.
pub(super) struct Desk<'a> {
    pub hub: &'a Hub,
    // Fields drop in this order: unlock, then call the kernel.
    book: Guard<'a, Book>,
    calls: Calls<'a>,
}

impl Desk<'_> {
    /// The only way to change a thread's state, since other things mirror it.
    pub fn set_state(&mut self, slot: Slot, state: State) {
        let before = self.ledger.state(slot);
        self.ledger.set(slot, state);
        self.ledger[slot].member.set_marked(state == State::Blocked);
        if matches!(state, State::Blocked | State::Hinted) {
            let stint = Some(self.ledger[slot].member.latest_stint());
            let earlier = std::mem::replace(&mut self.ledger[slot].blocked_in, stint);
            self.blocks += u64::from(earlier != stint);
        }
        if before == State::Waiting {
            self.relieve_deputy(slot);
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.set_state(slot, State::Running);
        self.ledger.remove(slot);
    }

    /// Counts a sleeping thread as running, and wakes it.
    pub fn release(&mut self, slot: Slot) {
        self.set_state(slot, State::Running);
        self.ring(slot);
    }

    pub fn ring(&mut self, slot: Slot) {
        self.calls.bells.push(slot);
    }

    pub fn alert_agent(&mut self) {
        self.calls.agent = true;
    }

    fn ring_all(&mut self, state: State) {
        self.calls.bells.extend(self.book.ledger.oldest_first(state));
    }

    fn retune(&mut self) {
        self.target = self.settings.target(self.capacity.threads());
        if let Some(work) = &self.hub.work {
            work.retune(&self.settings);
            // Idle workers reconsider when to retire.
            self.ring_all(State::Waiting);
        }
        self.alert_agent();
    }

    fn orders(&self) -> Orders {
        let load = self.load();
        let patient = self.mode() == Mode::Regulator && !self.overcommitted;
        Orders {
            park: (load.excess() > 0 && !patient) || self.rotation > 0,
            hold: !self.is_open()
                || self.ledger.len() > self.max_threads()
                || self.busy() > load.ceiling,
            recount: self.count(State::Blocked) > 0,
        }
    }
}

impl Drop for Desk<'_> {
    fn drop(&mut self) {
        self.resume_stopped();
        match &self.hub.work {
            Some(work) => self.supply(&**work),
            None => self.release_stale_waiters(),
        }
        self.hub.flag.post(self.orders());
        self.totals.peak_busy = self.totals.peak_busy.max(self.busy());
        self.saw_waiting |= self.count(State::Waiting) > 0;
        let needed = self.watch_needed();
        self.needed = self.needed.max(needed);
        if needed > self.watch {
            self.watch = needed;
            self.alert_agent();
        }
    }
}

impl Deref for Desk<'_> {
    type Target = Book;

    fn deref(&self) -> &Book {
        &self.book
    }
}

impl DerefMut for Desk<'_> {
    fn deref_mut(&mut self) -> &mut Book {
        &mut self.book
    }
}
