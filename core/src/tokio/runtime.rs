//! Making a tokio runtime wait for jobs that run elsewhere.
//!
//! A runtime's shutdown waits for its own blocking tasks, and its paused clock stands still for them. So
//! while a runtime has jobs in pools, one such task, the *anchor*, waits for those. At a shutdown tokio
//! drops the blocking tasks that have not started, on a thread that it also waits for. So the waiting
//! is done in destructors.

use pwqr_agent::fork::PerProcess;
use pwqr_agent::lock;
use std::pin::pin;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use tokio::runtime::{Handle, Id};
use tokio::task::{JoinHandle, unconstrained};

/// A lease lasts for at least this long, so that a stream of short jobs does not need an anchor for each.
const LINGER: Duration = Duration::from_millis(2);
/// An anchor goes to the back of tokio's queue this often, since tokio may have only one blocking thread.
const TURN: Duration = Duration::from_millis(100);

/// Keeps a runtime from finishing its shutdown. All of its jobs share one.
pub(crate) struct Lease {
    /// Nothing is sent. The anchor waits for this to be dropped.
    _held: Sender<()>,
    /// An empty blocking task, which tokio cancels if the runtime has shut down.
    probe: Mutex<Option<JoinHandle<()>>>,
}

struct Anchor {
    runtime: Handle,
    released: Mutex<Receiver<()>>,
}

impl Lease {
    /// `None` if the runtime has shut down.
    pub fn on(runtime: &Handle) -> Option<Arc<Self>> {
        type ByRuntime = Vec<(Id, Weak<Lease>)>;
        static LEASES: PerProcess<Mutex<ByRuntime>> = PerProcess::new();
        let (mut leases, id) = (lock(LEASES.get()), runtime.id());
        if let Some(lease) = leases.iter().filter(|it| it.0 == id).find_map(|it| it.1.upgrade()) {
            drop(leases);
            // A task that is running shows that the runtime is, which spares the usual caller a probe.
            return (tokio::task::try_id().is_some() || lease.probe(runtime)).then_some(lease);
        }
        drop(leases);
        let lease = Self::new(runtime)?;
        leases = lock(LEASES.get());
        leases.retain(|(_, lease)| lease.strong_count() > 0);
        leases.push((id, Arc::downgrade(&lease)));
        Some(lease)
    }

    fn new(runtime: &Handle) -> Option<Arc<Self>> {
        let (held, released) = channel();
        let anchor = Arc::new(Anchor { runtime: runtime.clone(), released: released.into() });
        // Declared second, so that it is dropped before an anchor that would wait for it here.
        let lease = Arc::new(Self { _held: held, probe: Mutex::default() });
        let (theirs, lingering) = (anchor.clone(), Arc::downgrade(&lease));
        runtime.spawn_blocking(move || {
            lingering.upgrade().inspect(|_| std::thread::sleep(LINGER));
            theirs.take_turn();
        });
        match Arc::into_inner(anchor) {
            Some(_refused) => {
                drop(lease);
                None
            }
            None => Some(lease),
        }
    }

    /// Returns whether the runtime still takes blocking tasks.
    fn probe(&self, runtime: &Handle) -> bool {
        let mut probe = lock(&self.probe);
        // One at a time, or a loop of submissions would make tokio start threads.
        if probe.as_ref().is_some_and(|last| !last.is_finished()) {
            return true;
        }
        let mut task = runtime.spawn_blocking(|| ());
        let outcome = pin!(unconstrained(&mut task)).poll(&mut Context::from_waker(Waker::noop()));
        *probe = Some(task);
        !matches!(outcome, Poll::Ready(Err(_)))
    }
}

impl Anchor {
    fn take_turn(self: Arc<Self>) {
        if lock(&self.released).recv_timeout(TURN) == Err(RecvTimeoutError::Timeout) {
            let next = self.clone();
            self.runtime.spawn_blocking(move || next.take_turn());
        }
    }
}

impl Drop for Anchor {
    fn drop(&mut self) {
        let _ = lock(&self.released).recv();
    }
}

/// Runs `work` on one of the runtime's blocking threads, or here if the runtime has shut down.
pub(crate) fn run_before_exit(runtime: &Handle, work: Box<dyn FnOnce() + Send>) {
    struct OnDrop(Option<Box<dyn FnOnce() + Send>>);
    impl Drop for OnDrop {
        fn drop(&mut self) {
            self.0.take().into_iter().for_each(|work| work());
        }
    }
    let work = OnDrop(Some(work));
    runtime.spawn_blocking(move || drop(work));
}

/// The runtime whose tasks cannot run while the calling thread blocks, if there is one.
pub(crate) fn driven_by_this_thread() -> Option<Handle> {
    struct Unheard;
    impl Wake for Unheard {
        fn wake(self: Arc<Self>) {}
    }
    let runtime = Handle::try_current().ok()?;
    // A yield leaves its waker with the scheduler that is running on this thread, if any is.
    let wake = Arc::new(Unheard);
    let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&wake.clone().into()));
    (Arc::strong_count(&wake) > 1).then_some(runtime)
}
