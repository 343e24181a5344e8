//! The process's live regulators: which of them are published, and the service threads that they need.

use super::publisher::Publisher;
use super::report::PoolId;
use crate::names::UniqueName;
use crate::regulator::Inspect;
use crate::{Access, BuildError};
use pwqr_agent::fork::PerProcess;
use pwqr_agent::held::Held;
use pwqr_agent::lock;
use pwqr_agent::sys::sched::Class;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, Weak};

#[derive(Default)]
struct Names {
    issued: u64,
    published: BTreeMap<PoolId, Arc<dyn Inspect>>,
    /// The page's descriptor, or why there is no page.
    page: Option<Result<Weak<Held>, String>>,
}

#[derive(Default)]
struct Services {
    publisher: Option<Publisher>,
    /// The class that each real-time pool needs of the service threads.
    classes: HashMap<PoolId, Class>,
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
    name: UniqueName,
}

impl Listing {
    pub fn reserve(name: &str) -> Result<Self, BuildError> {
        let (name, issued) = (UniqueName::reserve(name)?, &mut lock(&REGISTRY.get().names).issued);
        *issued += 1;
        Ok(Self { id: PoolId(*issued), name })
    }

    pub fn label(&self) -> &str {
        self.name.as_str()
    }

    pub fn trouble() -> Option<String> {
        let why = match lock(&REGISTRY.get().names).page.as_ref()? {
            Ok(file) if file.upgrade()?.get().is_some() => return None,
            Ok(_) => "the application has closed its descriptor; a new pool makes a new one".into(),
            Err(error) => error.clone(),
        };
        Some(format!("the shared page cannot be published ({why})"))
    }

    /// Publishes the regulator. A process that cannot publish still regulates.
    pub fn open(
        &self,
        regulator: &Arc<dyn Inspect>,
        access: Access,
        class: Option<Class>,
    ) -> Result<(), BuildError> {
        let registry = REGISTRY.get();
        let mut services = lock(&registry.services);
        if access != Access::Hidden {
            lock(&registry.names).published.insert(self.id, regulator.clone());
            let reachable = services.publisher.take().filter(|it| it.file.get().is_some());
            let publisher = reachable.map_or_else(|| Publisher::start(published), Ok);
            let page = publisher.as_ref().map(|publisher| Arc::downgrade(&publisher.file));
            lock(&registry.names).page = Some(page.map_err(ToString::to_string));
            services.publisher = publisher.inspect(Publisher::refresh).ok();
        }
        services.classes.extend(class.map(|class| (self.id, class)));
        if services.classes.is_empty() {
            return Ok(());
        }
        services.reclass().map_err(|errno| BuildError::Priority(errno.into()))
    }
}

impl Services {
    fn reclass(&self) -> nix::Result<()> {
        let class = self.classes.values().max().copied().unwrap_or(Class::Normal);
        pwqr_agent::thread::set_class(class)?;
        self.publisher.as_ref().map_or(Ok(()), |publisher| publisher.set_class(class))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let registry = REGISTRY.get();
        let mut services = lock(&registry.services);
        let mut names = lock(&registry.names);
        let (_regulator, none_left) =
            (names.published.remove(&self.id), names.published.is_empty());
        drop(names);
        services.publisher.take_if(|_| none_left);
        services.publisher.iter().for_each(Publisher::refresh);
        if services.classes.remove(&self.id).is_some() {
            let _ = services.reclass();
        }
    }
}
