//! The regulator's public face for threads that each have work of their own.

mod visitor;

pub(crate) use visitor::report_overload;

use crate::backoff::poll_for;
use crate::kinds::{Allocation, KindId, Label, Name};
use crate::regulator::{Passes, Timeout};
use crate::service::Service;
use crate::settings::{Knob, Mode, Value};
use crate::{BuildError, Builder, SettingError, Stats};
use pwqr_agent::sys::clock;
use pwqr_agent::sys::sched::Cpu;
use std::fmt;
use std::marker::PhantomData;
use std::rc::Rc;
use std::time::Duration;
use visitor::Visitor;

/// A semaphore that sizes itself, for threads that cannot do each other's work, as in a server with a
/// thread for each connection.
///
/// A thread [enters](Gate::enter) before each piece of work, and holds the [`Pass`] until that is
/// done. The gate lets in as many threads as a [`Pool`](crate::Pool) would have jobs in flight: enough
/// to fill the CPUs, and for each label no more than its back end can use. Threads with one label go
/// in the order in which they came, and labels take turns.
///
/// Wait for the next request outside the gate. A thread that holds no pass is idle, whatever it does.
///
/// ```
/// let gate = pwqr_core::Gate::builder().name("requests").limit("db", 10).build()?;
/// std::thread::scope(|scope| {
///     for _connection in 0..100 {
///         scope.spawn(|| {
///             let _pass = gate.enter("request");
///             let _query = gate.enter("db"); // At most ten threads hold one of these.
///         });
///     }
/// });
/// assert_eq!(gate.stats().completed, 100);
/// # Ok::<(), pwqr_core::BuildError>(())
/// ```
///
/// # Entering again
///
/// A thread that holds a pass is in a job, and another pass is part of that job. It gets that pass at
/// once, unless the label has a [named limit](Builder::limit) and the thread holds no pass with that
/// label. Then it waits for a permit, in turn with all who want one.
///
/// That never deadlocks. If threads would wait for each other's permits for good, one of them borrows a permit
/// from a holder that is asleep in `enter` or in a [join](crate::JoinHandle::join). That holder stays asleep
/// while its permit is in use, so no more threads than the limit are ever at work.
///
/// In a forked child, the gate lets every thread through.
pub struct Gate {
    service: Service<Passes>,
}

/// A thread's leave to work. Dropping it gives the next thread its turn.
///
/// The gate watches the thread that entered, so a pass cannot be sent to another.
#[must_use = "the job ends when the pass is dropped"]
pub struct Pass<'gate> {
    /// `None` in a forked child.
    holder: Option<(Rc<Visitor>, KindId)>,
    gate: PhantomData<&'gate Gate>,
}

impl Builder<Gate> {
    /// At most this many threads hold a pass with this label at once. A label without a named limit
    /// gets an automatic one, and `"host/*"` gives each label that begins with `host/` a limit of its own. Operators can change it as the tunable `limit.LABEL`. A limit that is set
    /// later does not count the inner passes that were taken before.
    pub fn limit(self, label: impl Into<String>, threads: usize) -> Self {
        self.with(Knob::Limit(label.into()), Value::Count(threads as u64))
    }

    /// Opens the gate.
    pub fn build(self) -> Result<Gate, BuildError> {
        let gate = Gate { service: Service::start(&self, Passes::new)? };
        crate::settings::log_notices();
        Ok(gate)
    }
}

impl Gate {
    /// A gate with the default settings.
    pub fn new() -> Result<Self, BuildError> {
        Self::builder().build()
    }

    /// A builder with the default settings.
    pub fn builder() -> Builder<Self> {
        Builder::new("gate", Mode::Gate)
    }

    /// Waits for the calling thread's turn. `label` is the job's kind, as a
    /// [dispatch's](crate::Dispatch::label) is.
    pub fn enter(&self, label: &str) -> Pass<'_> {
        self.enter_with(label, Timeout::Never).expect("it does not give up")
    }

    /// Enters only if that takes no wait. Refusals count as demand, so the gate widens for callers
    /// that never wait, too.
    pub fn try_enter(&self, label: &str) -> Option<Pass<'_>> {
        self.enter_with(label, Timeout::Zero)
    }

    /// Waits for at most `timeout`, and then gives up its place in line.
    pub fn enter_timeout(&self, label: &str, timeout: Duration) -> Option<Pass<'_>> {
        self.enter_with(
            label,
            clock::now().checked_add(timeout).map_or(Timeout::Never, Timeout::Until),
        )
    }

    fn enter_with(&self, label: &str, timeout: Timeout) -> Option<Pass<'_>> {
        let passes = &self.service.regulator;
        if passes.is_inherited() {
            return Some(Pass { holder: None, gate: PhantomData });
        }
        let (visitor, kind) =
            (Visitor::at(passes), self.claim(&Name::Label(Label::new(label)), timeout)?);
        visitor
            .enter(kind, timeout)
            .then(|| Pass { holder: Some((visitor, kind)), gate: PhantomData })
    }

    /// If no id is free, the thread waits for one as it would for its turn.
    fn claim(&self, name: &Name, timeout: Timeout) -> Option<KindId> {
        let kinds = self.service.regulator.kinds();
        let mut kind = kinds.claim(name, Cpu(0));
        if kind.is_none() {
            poll_for(timeout.left(), || {
                kind = self.service.add_kind(kinds, name, Allocation::Allowed);
                kind.is_some()
            });
        }
        kind
    }

    /// Sets any live tunable or limit by name, as in `set("limit.db", 20)`.
    pub fn set(&self, key: &str, value: impl ToString) -> Result<(), SettingError> {
        self.service.set(key, &value.to_string())
    }

    /// The counts. Threads that stand in line are `queued`, and those that hold no pass are `waiting`.
    /// A try that fails is `rejected`, and a wait that times out is `cancelled`.
    pub fn stats(&self) -> Stats {
        self.service.stats()
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.service.close();
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.holder.iter().for_each(|(visitor, kind)| visitor.leave(*kind));
    }
}

impl fmt::Debug for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Gate").field(&self.service.label()).finish()
    }
}

impl fmt::Debug for Pass<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pass").finish_non_exhaustive()
    }
}
