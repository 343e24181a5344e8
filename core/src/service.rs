//! A regulator in service: known to the agent and to operators from its start until its close.

use crate::kinds::{Allocation, KindId, Kinds, Name, Slip};
use crate::platform::Listing;
use crate::regulator::{Inspect, Setup, Supervised};
use crate::settings::{Access, Key, Knob, Settings, Source, Value};
use crate::{BuildError, Builder, SettingError, Stats};
use pwqr_agent::capacity::Capacity;
use pwqr_agent::fork::Origin;
use pwqr_agent::signal::{Choice, Delivery, Signal, SignalError};
use pwqr_agent::sys::sigrt::RtSignal;
use pwqr_agent::thread::Attachment;
use std::panic::catch_unwind;
use std::sync::{Arc, Mutex};

pub(crate) struct Service<R> {
    pub regulator: R,
    pub origin: Origin,
    inspector: Arc<dyn Inspect>,
    /// The ties to the process's service threads.
    ties: Mutex<Option<(Listing, Attachment)>>,
}

/// The signal that the settings ask for. Failing to find a free one is only a trouble.
fn claim_signal(settings: &Settings) -> Result<Result<Option<Signal>, SignalError>, BuildError> {
    let to_process = settings.get(Key::SignalDelivery).value == Value::Word("process");
    let delivery = if to_process { Delivery::Process } else { Delivery::Agent };
    match settings.get(Key::Signal).value {
        _ if settings.mode.lacks(Key::Signal.row()).is_some() => Ok(Ok(None)),
        Value::Auto if to_process => Err(BuildError::Signal(
            "signal-delivery = process needs the signal's number, so that the application can receive it".into(),
        )),
        Value::Auto => Ok(Signal::find(delivery)),
        Value::Count(number) => {
            let choice = Choice::Exactly(RtSignal::new(number as i32).expect("checked when parsed"));
            let claimed = Signal::claim(choice, delivery).map_err(|error| BuildError::Signal(error.to_string()))?;
            Ok(Ok(Some(claimed)))
        }
        _ => Ok(Ok(None)),
    }
}

impl<R: Supervised> Service<R> {
    pub fn start<T>(
        builder: &Builder<T>,
        make: impl FnOnce(Setup) -> R,
    ) -> Result<Self, BuildError> {
        builder.check_name()?;
        pwqr_agent::sys::library::pin();
        let (listing, priority) = (Listing::reserve(&builder.name)?, builder.pool.priority);
        let settings = builder.settings(listing.label())?;
        let (access, signal) = (settings.access, claim_signal(&settings)?);
        let (label, capacity) = (listing.label().into(), Capacity::current());
        let regulator = make(Setup {
            label,
            settings,
            capacity,
            locking: priority.locking(),
            signal,
            kinds: None,
        });
        let (inspector, (supervisor, alert)) = (regulator.inspector(), regulator.supervisor());
        let attachment = Attachment::new(supervisor, alert).map_err(BuildError::Thread)?;
        listing.open(&inspector, access, priority.above().class())?;
        let ties = Mutex::new(Some((listing, attachment)));
        Ok(Self { regulator, origin: Origin::current(), inspector, ties })
    }

    /// Releases every thread and stops all regulation. Not for the agent's or the publisher's thread.
    pub fn close(&self) {
        if !self.origin.is_inherited() {
            self.regulator.close();
            let mut ties = pwqr_agent::lock(&self.ties);
            if ties.take().is_some() {
                // The application's threads may stay registered for long after.
                let threads = self.inspector.threads();
                threads.iter().filter_map(|view| view.probe()).for_each(|probe| probe.release());
            }
        }
    }

    pub fn label(&self) -> &str {
        self.inspector.label()
    }

    /// Sets a tunable or a limit from its text.
    pub fn set(&self, key: &str, text: &str) -> Result<(), SettingError> {
        let knob = Knob::find(key)?;
        self.edit(&knob, knob.parse(text)).map(drop)
    }

    /// Sets a count, and returns the old target.
    pub fn set_count(&self, key: Key, count: usize) -> Result<usize, SettingError> {
        let knob = Knob::from(key);
        self.edit(&knob, knob.check(Value::Count(count as u64)))
    }

    fn edit(&self, knob: &Knob, value: Result<Value, SettingError>) -> Result<usize, SettingError> {
        if self.origin.is_inherited() {
            let reason = "it was inherited through fork";
            return Err(SettingError::Unavailable { key: knob.title(), reason });
        }
        let (_, target) = self.inspector.set(knob, value?, Source::Application)?;
        if let (Knob::Limit(limit), Some(kinds)) = (knob, self.inspector.kinds()) {
            self.warn_of(kinds.slips(|name| name == limit));
        }
        Ok(target)
    }

    /// [`Kinds::add`], with a warning if a limit seems to have been meant for the new kind.
    pub fn add_kind(&self, kinds: &Kinds, name: &Name, allocation: Allocation) -> Option<KindId> {
        let kind = kinds.add(name, allocation)?;
        if allocation == Allocation::Allowed {
            self.warn_of(kinds.slips_for(kind));
        }
        Some(kind)
    }

    /// The application's logger must not unwind through a submitter that has a claim.
    fn warn_of(&self, slips: Vec<Slip>) {
        let name = self.label();
        slips.iter().for_each(|slip| _ = catch_unwind(|| log::warn!("in {name:?}, {slip}")));
    }

    pub fn concurrency(&self) -> usize {
        if self.origin.is_inherited() { 0 } else { self.inspector.target() }
    }

    pub fn stats(&self) -> Stats {
        if self.origin.is_inherited() {
            return Stats { degraded: vec!["inherited through fork".into()], ..Stats::default() };
        }
        let is_published = self.inspector.settings().access != Access::Hidden;
        let trouble = is_published.then(Listing::trouble).flatten();
        let mut stats = self.inspector.stats();
        stats.degraded.extend(trouble);
        let kinds = self.inspector.kinds().into_iter().flat_map(Kinds::stats);
        stats.kinds = kinds.map(|(_, kind)| kind).collect();
        stats
    }
}

impl<R> Drop for Service<R> {
    fn drop(&mut self) {
        if self.origin.is_inherited() {
            // The ties are to the parent's threads, and undoing them would hit the child's own.
            std::mem::forget(std::mem::take(&mut self.ties));
        }
    }
}
