//! The regulator: it knows what each thread is doing, and decides which may run. `README.md` in
//! this folder is the map, and explains the sleep and wake protocol.

mod config;
mod current;
mod inspect;
mod journal;
mod kind_sampler;
mod monitor;
mod passes;
mod refusals;
#[cfg(native)]
mod registered;
mod role;
mod signals;
mod steering;
mod stops;
mod supervisor;
mod threads;
mod watch;
mod window;
mod workers;

pub(crate) use current::Current;
pub use current::{blocking, checkpoint, count_as_runnable_if, preemptible};
pub(crate) use inspect::{Inspect, ThreadView};
pub(crate) use journal::{Event, Journal};
pub(crate) use monitor::Setup;
pub(crate) use passes::{Borrow, Held, Passes, Timeout};
#[cfg(native)]
pub(crate) use registered::Registered;
#[cfg(native)]
pub use registered::{RegisterError, Wakeup};
pub(crate) use supervisor::Supervised;
pub(crate) use threads::Thread;
pub(crate) use workers::{Departure, JobSource, Searching, Workers};
