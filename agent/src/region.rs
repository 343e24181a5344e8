//! Stopping a thread in the middle of its work, from a signal handler.
//!
//! Two promises shape the protocol. No signal is in flight once the thread has left the region, so
//! code outside never sees `EINTR`. And a stopped thread resumes by itself if the agent goes quiet,
//! since it may hold a lock, such as the allocator's, that the agent is waiting for.

use crate::shim::{Futex, Ordering};
use crate::sys::futex::Wait;
use crate::thread::heartbeat;
use std::time::Duration;

/// The thread may not be signalled.
const OUTSIDE: u32 = 0;
/// It may be, and no signal is in flight.
const INSIDE: u32 = 1;
/// A signal is in flight, and the handler will stop the thread.
const STOPPING: u32 = 2;
/// The thread sleeps in the handler.
const STOPPED: u32 = 3;
/// A signal is in flight, but the thread has been resumed already.
const REPRIEVED: u32 = 4;

/// A stopped thread resumes after this long without a beat from the agent, which must therefore
/// beat well within it.
pub const AGENT_STALL: Duration = Duration::from_millis(50);
/// How long a leaving thread waits for a signal that the code inside may have blocked or ignored.
const LOST_SIGNAL: Duration = Duration::from_secs(1);

/// One thread's preemptible region.
#[derive(Debug, Default)]
pub struct Region(Futex);

impl Region {
    #[inline]
    fn state(&self) -> u32 {
        self.0.word.load(Ordering::Acquire)
    }

    fn step(&self, from: u32, to: u32) -> bool {
        self.0.word.compare_exchange(from, to, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }

    /// Whether the thread is in the region, stopped or not.
    #[inline]
    pub fn is_inside(&self) -> bool {
        self.state() != OUTSIDE
    }

    /// Whether the thread is stopped or about to be.
    pub fn is_stopped(&self) -> bool {
        matches!(self.state(), STOPPING | STOPPED)
    }

    pub(crate) fn enter(&self) {
        self.step(OUTSIDE, INSIDE);
    }

    /// Leaves, on the region's own thread, once any signal in flight has arrived.
    pub fn leave(&self) {
        while !self.step(INSIDE, OUTSIDE) {
            let seen = self.state();
            match seen {
                OUTSIDE => return,
                INSIDE => {}
                _ if self.0.wait(seen, Some(LOST_SIGNAL)) == Wait::TimedOut => {
                    _ = self.step(seen, OUTSIDE)
                }
                _ => {}
            }
        }
    }

    /// Runs `body` on the region's own thread, outside the region.
    #[inline]
    pub fn suspend<R>(&self, body: impl FnOnce() -> R) -> R {
        struct Reenter<'a>(&'a Region);
        impl Drop for Reenter<'_> {
            fn drop(&mut self) {
                self.0.enter();
            }
        }
        let _reenter = self.is_inside().then(|| {
            self.leave();
            Reenter(self)
        });
        body()
    }

    /// Stops the thread if it is inside, and says whether it was. `send` sends it the signal.
    pub(crate) fn stop<E>(&self, send: impl FnOnce() -> Result<(), E>) -> Result<bool, E> {
        if !self.step(INSIDE, STOPPING) {
            return Ok(false);
        }
        send().map(|()| true).inspect_err(|_| {
            self.step(STOPPING, INSIDE);
            self.0.wake();
        })
    }

    /// Undoes a stop, whether or not the signal has arrived.
    pub fn resume(&self) {
        // In this order: the handler moves from the first state to the second, and never back.
        if !self.step(STOPPING, REPRIEVED) && self.step(STOPPED, INSIDE) {
            self.0.wake();
        }
    }

    /// The handler's part. Async-signal-safe.
    pub(crate) fn on_signal(&self) {
        if !self.step(STOPPING, STOPPED) {
            self.step(REPRIEVED, INSIDE);
            return;
        }
        while self.state() == STOPPED {
            let beat = heartbeat();
            if self.0.wait(STOPPED, Some(AGENT_STALL)) == Wait::TimedOut && heartbeat() == beat {
                self.step(STOPPED, INSIDE);
            }
        }
    }
}

#[cfg(all(test, pwqr_loom))]
mod models {
    use super::*;
    use loom::sync::Arc;
    use loom::thread;

    /// The handler is modelled as a thread, which covers every moment at which it could run.
    #[test]
    fn a_resumed_thread_leaves_with_no_signal_in_flight() {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound.get_or_insert(3);
        builder.check(|| {
            let region = Arc::new(Region::default());
            region.enter();
            let theirs = region.clone();
            let agent = thread::spawn(move || {
                let region = theirs.clone();
                let deliver = move || {
                    assert!(region.is_inside(), "signalled outside the region");
                    region.on_signal();
                    region.0.wake(); // A real signal restarts the wait that it interrupts.
                };
                let mut handler = None;
                let send = || Ok::<_, ()>(handler = Some(thread::spawn(deliver)));
                theirs.stop(send).unwrap();
                theirs.resume();
                handler.map(|handler| handler.join().unwrap());
            });
            region.leave();
            agent.join().unwrap();
            assert!(!region.is_inside());
        });
    }
}
