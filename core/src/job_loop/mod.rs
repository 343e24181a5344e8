//! The regulator's public face, for threads and a job loop that are the application's own.

mod pacer;
mod registration;

pub use pacer::{Pace, Pacer};
pub use registration::Registration;

use crate::regulator::Registered;
use crate::service::Service;
use crate::settings::{Key, Mode, Value};
use crate::{BuildError, Builder, RegisterError, SettingError, Stats};
use std::io::{self, PipeReader};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

/// Who receives a [`Regulator`]'s real-time signal.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub enum SignalDelivery {
    /// pwqr's own thread, so that no system call of the application is interrupted.
    #[default]
    Agent,
    /// The process, with the excess in `si_value.sival_int`. Name the signal with
    /// [`Builder::signal`], and either handle it or block it in every thread and read a signalfd.
    Process,
}

/// Regulates threads and a job loop that are the application's own.
///
/// The threads must be interchangeable, as they are when they serve one queue. If each has work of its
/// own, use a [`Gate`](crate::Gate).
///
/// Each registered thread is *running*, *blocked*, *waiting* for work, *quarantined* (waiting, but
/// with no room to run) or *parked* as a spare. Start as many as you would ever want. Call
/// [`wake`](Regulator::wake) for each job that you queue, and [`Registration::should_park`] after each
/// job that you run. With automatic concurrency the loop is then steered as a [`Pool`](crate::Pool) is:
/// the CPUs stay full, and the back end gets no more callers than it can use.
///
/// # The classic rule
///
/// With a numbered concurrency, or with [`classic`](Builder::classic), the regulator keeps running +
/// waiting at the target instead. It releases a parked thread when too few run and none waits. So it does
/// for a loop that learns of an excess only from [`Regulator::overcommit_fd`], [`Regulator::excess`] or
/// a signal of its own, since it cannot see where such a loop's jobs end.
///
/// ```
/// use pwqr_core::{Regulator, Wakeup};
/// use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
///
/// let regulator = Regulator::builder().build()?;
/// let ticket = AtomicU32::new(0);
/// std::thread::scope(|scope| {
///     scope.spawn(|| {
///         let me = regulator.register().unwrap();
///         while ticket.load(SeqCst) == 0 {
///             if me.should_park() || me.wait(&ticket, 0) == Wakeup::Overcommitted {
///                 me.park();
///             }
///         }
///     });
///     ticket.fetch_add(1, SeqCst); // Publish work, change the ticket, then wake.
///     regulator.wake(1);
/// });
/// # Ok::<(), pwqr_core::BuildError>(())
/// ```
pub struct Regulator {
    service: Arc<Service<Registered>>,
}

impl Builder<Regulator> {
    /// How long an excess must last before it is reported, and the pause between reports.
    pub fn overcommit_delay(self, delay: Duration) -> Self {
        self.with(Key::OvercommitDelay, Value::Time(delay))
    }

    /// How long too few threads must run, with none waiting, before a parked one is released.
    pub fn undercommit_delay(self, delay: Duration) -> Self {
        self.with(Key::UndercommitDelay, Value::Time(delay))
    }

    /// The [rule](Regulator#the-classic-rule) and the delays of the original kernel regulator: 50 ms for
    /// overcommit, 100 ms for undercommit.
    pub fn classic(self) -> Self {
        self.with(Key::Classic, Value::Switch(true))
            .overcommit_delay(Duration::from_millis(50))
            .undercommit_delay(Duration::from_millis(100))
    }

    /// Who receives the signal.
    pub fn signal_delivery(self, delivery: SignalDelivery) -> Self {
        let word = match delivery {
            SignalDelivery::Agent => "agent",
            SignalDelivery::Process => "process",
        };
        self.with(Key::SignalDelivery, Value::Word(word))
    }

    /// Starts the regulator.
    pub fn build(self) -> Result<Regulator, BuildError> {
        let regulator = Regulator { service: Service::start(&self, Registered::new)?.into() };
        crate::settings::log_notices();
        Ok(regulator)
    }
}

impl Regulator {
    /// A builder with the default settings.
    pub fn builder() -> Builder<Self> {
        Builder::new("regulator", Mode::Regulator)
    }

    /// Puts the calling thread under this regulator, and takes it from any other. It stays until
    /// the guard is dropped, the thread registers again, or it exits.
    pub fn register(&self) -> Result<Registration, RegisterError> {
        Registration::new(&self.service)
    }

    /// The target number of runnable threads.
    pub fn concurrency(&self) -> usize {
        self.service.concurrency()
    }

    /// Sets the target, with 0 for automatic, and returns the old one.
    pub fn set_concurrency(&self, threads: usize) -> Result<usize, SettingError> {
        self.service.set_count(Key::Concurrency, threads)
    }

    /// Sets any live tunable by name, as in `set("overcommit-delay", "5ms")`.
    pub fn set(&self, key: &str, value: impl ToString) -> Result<(), SettingError> {
        self.service.set(key, &value.to_string())
    }

    /// Wakes up to `count` idle threads, as far as there is room, and returns how many. The rest are
    /// woken once there is room for them, unless some thread finds the queue empty first.
    ///
    /// The [classic rule](Regulator#the-classic-rule) wakes only waiting threads. If all the waiters are quarantined, one is released with [`Wakeup::Overcommitted`](crate::Wakeup::Overcommitted) so that
    /// it can park, and the result is 0. A wake that falls short is then not remembered:
    /// if running threads may block on the new work, wake again later or use `wake_overcommit`.
    pub fn wake(&self, count: usize) -> usize {
        self.live().map_or(0, |threads| threads.wake(count))
    }

    /// Wakes up to `count` threads whatever the target, waiting ones before parked ones, and
    /// returns how many. Those beyond the target see [`Wakeup::Overcommitted`](crate::Wakeup::Overcommitted).
    pub fn wake_overcommit(&self, count: usize) -> usize {
        self.live().map_or(0, |threads| threads.wake_overcommit(count))
    }

    /// How many threads should park: the excess, once it has outlasted the overcommit delay.
    /// This never blocks. [`Pacer`] decides how often to ask.
    pub fn excess(&self) -> usize {
        self.live().map_or(0, Registered::excess)
    }

    /// A new descriptor that is readable while there is an excess, for `poll`, `epoll` or a
    /// blocking read. A read gives the excess as a native-endian `i32`, and the next one is ready
    /// an overcommit delay later. A value that is no longer true is withdrawn at the next sample.
    /// When the regulator closes, reads give end of file, once any forked child has exited or called exec.
    pub fn overcommit_fd(&self) -> io::Result<PipeReader> {
        let (reader, writer) = io::pipe()?;
        self.report_to(writer.into())?;
        self.service.regulator.note_probe();
        Ok(reader)
    }

    /// [`Regulator::overcommit_fd`] on a given pipe.
    pub(crate) fn report_to(&self, write_end: OwnedFd) -> io::Result<()> {
        let inherited = || io::Error::other("the regulator was inherited through fork");
        self.live().ok_or_else(inherited)?.report_to(write_end)
    }

    /// The counts, from a sample at most 20 ms old.
    pub fn stats(&self) -> Stats {
        self.service.stats()
    }

    /// Releases every waiting and parked thread with [`Wakeup::Closed`](crate::Wakeup::Closed), and stops regulating.
    /// Dropping the regulator does the same.
    pub fn close(&self) {
        self.service.close();
    }

    /// `None` in a forked child.
    fn live(&self) -> Option<&Registered> {
        (!self.service.origin.is_inherited()).then_some(&self.service.regulator)
    }
}

impl Drop for Regulator {
    fn drop(&mut self) {
        self.close();
    }
}

impl std::fmt::Debug for Regulator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Regulator").field(&self.service.label()).finish()
    }
}
