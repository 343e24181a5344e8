//! Whether the pool is suspended, and the jobs that wait for children meanwhile.

use crate::lock::{Lock, Locking};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(crate) struct Suspension {
    /// Checked after a pop. Whatever was pushed after it was set is popped by a worker that sees it,
    /// through the queue's own ordering.
    is_on: AtomicBool,
    /// How many callers are waiting for the running jobs to end. Each change is announced on its lock.
    winding_down: Lock<usize>,
}

impl Suspension {
    pub fn new(locking: Locking) -> Self {
        Self { is_on: false.into(), winding_down: Lock::new(locking, 0) }
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn set(&self, on: bool) {
        if self.is_on.swap(on, Relaxed) {
            self.announce();
        }
    }

    /// Whoever waits for the running jobs to end waits for their children too, so those may run.
    pub fn wind_down(&self, wait: impl FnOnce()) {
        *self.winding_down.lock() += 1;
        self.winding_down.notify_all();
        wait();
        *self.winding_down.lock() -= 1;
    }

    /// Whether not even a child that is being joined may start.
    #[inline]
    pub fn holds_children(&self) -> bool {
        self.is_on() && *self.winding_down.lock() == 0
    }

    /// Sleeps for as long as that is so and `is_queued`. Whatever ends the latter must be announced.
    /// Returns whether it slept.
    pub fn wait(&self, is_queued: impl Fn() -> bool) -> bool {
        let (mut winding_down, mut has_slept) = (self.winding_down.lock(), false);
        while self.is_on() && *winding_down == 0 && is_queued() {
            (winding_down, has_slept) = (winding_down.wait(), true);
        }
        has_slept
    }

    pub fn announce(&self) {
        drop(self.winding_down.lock());
        self.winding_down.notify_all();
    }
}
