//! The park flag: the one word that a worker loads between jobs.

use crate::shim::{AtomicU32, Ordering};

/// Too many threads run. The one that takes this bit parks.
const PARK: u32 = 1;
/// Every worker must ask before its next job. No exchange lowers this bit.
const HOLD: u32 = 1 << 1;
/// Some job is excused from the count, and its worker must say when it ends.
const RECOUNT: u32 = 1 << 2;
/// A thread that reaches a checkpoint should ask whether to stop there.
const STOP: u32 = 1 << 3;

/// What the flag asks of workers.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Orders {
    /// One worker should park.
    pub park: bool,
    /// Every worker should ask whether it may go on.
    pub hold: bool,
    /// Each worker should check whether its job was excused.
    pub recount: bool,
    /// Some job should stop at a checkpoint.
    pub stop: bool,
}

/// The flag only says "come and look". The facts are under the regulator's lock, so every access
/// is `Relaxed`.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct ParkFlag(AtomicU32);

impl ParkFlag {
    /// The current orders, if there are any.
    #[inline]
    pub fn orders(&self) -> Option<Orders> {
        let bits = self.0.load(Ordering::Relaxed);
        (bits != 0).then_some(Orders {
            park: bits & PARK != 0,
            hold: bits & HOLD != 0,
            recount: bits & RECOUNT != 0,
            stop: bits & STOP != 0,
        })
    }

    /// Replaces the orders, leaving the cache line shared if they are the same.
    pub fn post(&self, orders: Orders) {
        let bit = |on: bool, bit: u32| if on { bit } else { 0 };
        let bits = bit(orders.park, PARK)
            | bit(orders.hold, HOLD)
            | bit(orders.recount, RECOUNT)
            | bit(orders.stop, STOP);
        if self.0.load(Ordering::Relaxed) != bits {
            self.0.store(bits, Ordering::Relaxed);
        }
    }

    /// Asks one worker to park. Async-signal-safe.
    pub fn raise(&self) {
        self.0.fetch_or(PARK, Ordering::Relaxed);
    }

    /// The exchange: true for exactly one caller each time the flag goes up.
    #[inline]
    pub fn take(&self) -> bool {
        self.0.load(Ordering::Relaxed) & PARK != 0
            && self.0.fetch_and(!PARK, Ordering::Relaxed) & PARK != 0
    }
}
