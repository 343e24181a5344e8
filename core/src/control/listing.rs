//! The process's live regulators: their unique names, and the service threads that they need.

use super::publisher::Publisher;
use super::report::PoolId;
use crate::regulator::Inspect;
use crate::{Access, BuildError};
use pwqr_agent::lock;
use pwqr_agent::sys::fork::PerProcess;
use pwqr_agent::sys::sched::Class;
use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};

/// All of them fit on one board of the page.
const MAX_LIVE: usize = 1024;

#[derive(Default)]
struct Names {
    issued: u64,
    labels: HashSet<String>,
    published: BTreeMap<PoolId, Arc<dyn Inspect>>,
    /// Why there is no page.
    trouble: Option<String>,
}

#[derive(Default)]
struct Services {
    publisher: Option<Publisher>,
    /// The real-time priority that each real-time pool needs of the service threads.
    priorities: BTreeMap<PoolId, u8>,
}

#[derive(Default)]
struct Registry {
    /// Taken first. Held while the publisher starts and stops, and so never by its thread.
    services: Mutex<Services>,
    names: Mutex<Names>,
}

static REGISTRY: PerProcess<Registry> = PerProcess::new();

/// What the publisher shows, oldest first.
fn published() -> BTreeMap<PoolId, Arc<dyn Inspect>> {
    lock(&REGISTRY.get().names).published.clone()
}

/// One regulator's entry, which it holds from before its start until its close.
pub(crate) struct Listing {
    id: PoolId,
    label: String,
}

impl Listing {
    pub fn reserve(name: &str) -> Result<Self, BuildError> {
        let mut names = lock(&REGISTRY.get().names);
        if names.labels.len() >= MAX_LIVE {
            return Err(BuildError::TooMany(MAX_LIVE));
        }
        let mut candidates =
            std::iter::once(name.to_owned()).chain((2..).map(|n| format!("{name}-{n}")));
        let label =
            candidates.find(|label| !names.labels.contains(label)).expect("the series is endless");
        names.labels.insert(label.clone());
        names.issued += 1;
        Ok(Self { id: PoolId(names.issued), label })
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    pub fn trouble() -> Option<String> {
        lock(&REGISTRY.get().names).trouble.clone()
    }

    /// Publishes the regulator. A process that cannot publish still regulates.
    pub fn open(
        &self,
        regulator: &Arc<dyn Inspect>,
        access: Access,
        priority: Option<u8>,
    ) -> Result<(), BuildError> {
        let registry = REGISTRY.get();
        let mut services = lock(&registry.services);
        if access != Access::Hidden {
            lock(&registry.names).published.insert(self.id, regulator.clone());
            let publisher =
                services.publisher.take().map_or_else(|| Publisher::start(published), Ok);
            let trouble = publisher
                .as_ref()
                .err()
                .map(|error| format!("the shared page cannot be published ({error})"));
            lock(&registry.names).trouble = trouble;
            services.publisher = publisher.inspect(Publisher::refresh).ok();
        }
        services.priorities.extend(priority.map(|priority| (self.id, priority)));
        if services.priorities.is_empty() {
            return Ok(());
        }
        services.reclass().map_err(|errno| BuildError::Priority(errno.into()))
    }
}

impl Services {
    fn reclass(&self) -> nix::Result<()> {
        let class =
            self.priorities.values().max().map_or(Class::Normal, |&priority| Class::Fifo(priority));
        pwqr_agent::thread::set_class(class)?;
        self.publisher.as_ref().map_or(Ok(()), |publisher| publisher.set_class(class))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let registry = REGISTRY.get();
        let mut services = lock(&registry.services);
        let mut names = lock(&registry.names);
        names.labels.remove(&self.label);
        let (_regulator, none_left) =
            (names.published.remove(&self.id), names.published.is_empty());
        drop(names);
        services.publisher.take_if(|_| none_left);
        services.publisher.iter().for_each(Publisher::refresh);
        if services.priorities.remove(&self.id).is_some() {
            let _ = services.reclass();
        }
    }
}
