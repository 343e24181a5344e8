//! Which regulator the calling thread is under, and the functions that a job calls on it.

use super::monitor::{Monitor, Parts};
use super::role::Role;
use super::threads::{State, Thread};
use crate::kinds::Started;
use pwqr_agent::flag::{Orders, ParkFlag};
use pwqr_agent::fork::Origin;
use pwqr_agent::probe::Probe;
use pwqr_agent::signal::Signal;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

/// What a thread asks of its regulator, whichever role that has.
trait Host {
    fn owns_threads(&self) -> bool;
    /// Returns the state that the thread was in.
    fn set_state(&self, thread: &Thread, state: State) -> State;
    fn give_way(&self, thread: &Thread);
    fn remove(&self, thread: &Thread);
    fn report_overload(&self, thread: &Thread, lap: Option<Started>);
}

impl<R: Role> Host for Monitor<R> {
    fn owns_threads(&self) -> bool {
        R::OWNS_THREADS
    }

    fn set_state(&self, thread: &Thread, state: State) -> State {
        let threads = &mut self.lock().threads;
        let before = threads.state(thread.slot);
        threads.set(thread.slot, state);
        before
    }

    fn give_way(&self, thread: &Thread) {
        let mut parts = self.lock();
        if matches!(parts.threads.state(thread.slot), State::Hinted | State::Overtaken) {
            return;
        }
        parts.threads.set(thread.slot, State::Running);
        let excess = parts.excess();
        let Parts { stops, threads, .. } = &mut *parts;
        stops.offer(threads, thread, excess);
        while parts.threads.state(thread.slot) == State::Stopped {
            parts = parts.unlocked(|| thread.parker.park(None)).0;
        }
    }

    fn remove(&self, thread: &Thread) {
        self.lock().threads.remove(thread);
    }

    fn report_overload(&self, thread: &Thread, lap: Option<Started>) {
        Monitor::report_overload(self, thread, lap);
    }
}

/// The calling thread's place in a regulator.
pub(crate) struct Current {
    host: Arc<dyn Host>,
    thread: Arc<Thread>,
    flag: Arc<ParkFlag>,
    signal: Option<Signal>,
    origin: Origin,
    left: Cell<bool>,
    /// In a job loop, if the thread's job is one of a cohort.
    pub(super) lap: Cell<Option<Started>>,
}

/// Gives the place up when it is replaced, or when the thread exits.
struct LeaveOnDrop(Rc<Current>);

impl Drop for LeaveOnDrop {
    fn drop(&mut self) {
        let Current { host, thread, origin, left, .. } = &*self.0;
        left.set(true);
        if !origin.is_inherited() {
            thread.region.leave();
            host.remove(thread);
        }
    }
}

thread_local! {
    static CURRENT: RefCell<Option<LeaveOnDrop>> = const { RefCell::new(None) };
}

impl Current {
    /// Makes `thread` the caller's, and takes the caller from any other regulator. Returns `None`,
    /// and gives the place up, if the caller is exiting.
    pub(super) fn enter<R: Role>(
        monitor: &Arc<Monitor<R>>,
        thread: Arc<Thread>,
    ) -> Option<Rc<Self>> {
        thread.probe.get_or_init(Probe::current);
        let (flag, signal, origin) = (monitor.flag.clone(), monitor.signal, monitor.origin);
        let (host, left, lap) = (monitor.clone(), Cell::default(), Cell::default());
        let current = Rc::new(Self { host, thread, flag, signal, origin, left, lap });
        let guard = LeaveOnDrop(current.clone());
        CURRENT.try_with(|slot| drop(slot.replace(Some(guard)))).ok().map(|()| current)
    }

    pub fn leave(&self) {
        if !self.left.get() {
            let _ = CURRENT.try_with(RefCell::take);
        }
    }

    /// The thread, unless it has left or this is a forked child.
    #[inline]
    pub(super) fn thread(&self) -> Option<&Thread> {
        (!self.left.get() && !self.origin.is_inherited()).then_some(&self.thread)
    }

    #[inline]
    fn get() -> Option<Rc<Self>> {
        let current = CURRENT.try_with(|slot| slot.borrow().as_ref().map(|guard| guard.0.clone()));
        current.ok().flatten().filter(|current| current.thread().is_some())
    }

    pub fn report_overload() {
        if let Some(me) = Self::get() {
            me.thread.region.suspend(|| me.host.report_overload(&me.thread, me.lap.take()));
        }
    }

    pub(super) fn is_worker() -> bool {
        Self::get().is_some_and(|current| current.host.owns_threads())
    }
}

/// Runs `wait`, telling the regulator first that it will block, so that a spare thread takes over
/// at once and not at the next sample. It is only a hint: blocking without it is fine.
///
/// The thread does not count against the target until `wait` returns. On a thread that is not
/// regulated this only calls `wait`.
///
/// ```
/// let pool = pwqr_core::Pool::new()?;
/// let job = pool.spawn(|| pwqr_core::blocking(|| std::fs::read("/proc/version")));
/// assert!(job.join()??.starts_with(b"Linux"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn blocking<R>(wait: impl FnOnce() -> R) -> R {
    struct Hint<'a>(&'a Current);
    impl Drop for Hint<'_> {
        fn drop(&mut self) {
            self.0.thread().map(|thread| self.0.host.set_state(thread, State::Running));
        }
    }
    let Some(me) = Current::get() else { return wait() };
    me.thread.region.suspend(|| {
        let outermost = me.host.set_state(&me.thread, State::Hinted) != State::Hinted;
        let _hint = outermost.then(|| Hint(&me));
        wait()
    })
}

/// Has the calling thread count as runnable whenever it is asleep and `test` returns true.
///
/// It is for a runtime whose threads sleep while they wait for their turn to compute, as under an
/// interpreter's global lock. They would look blocked, and the pool would add more of them.
///
/// Samples call `test` from another thread, so it must be quick, and must neither block nor use the
/// pool. A panic counts as false. A worker keeps its first test for life. On a thread that is not
/// regulated, as a worker in its start hook is not, this does nothing.
///
/// ```
/// use std::sync::mpsc::channel;
///
/// let (pool, (end, ended)) = (pwqr_core::Pool::new()?, channel::<()>());
/// let (ask, asked) = channel();
/// pool.execute(move || {
///     pwqr_core::count_as_runnable_if(move || ask.send(()).is_ok());
///     _ = ended.recv();
/// })?;
/// // Each reading of the counts takes a sample, unless there is a recent one.
/// std::iter::repeat_with(|| pool.stats()).filter(|_| asked.try_recv().is_ok()).nth(3);
/// let stats = pool.stats();
/// assert_eq!((stats.running, stats.blocked), (1, 0));
/// drop(end);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn count_as_runnable_if(test: impl Fn() -> bool + Send + Sync + 'static) {
    if let Some(me) = Current::get() {
        me.thread.awaits_turn.get_or_init(|| Box::new(test));
    }
}

/// Lets a long job give way: if too many threads are running, this one parks here until it is its
/// turn. Otherwise it costs a few loads, and on a thread that is not regulated it does nothing.
///
/// A thread parked here resumes before any new job starts. It may hold locks: stopped threads take
/// turns with running ones, so with `n` of them stopped it resumes within about `2 * n` times the
/// `turn` tunable (10 ms).
///
/// ```
/// let pool = pwqr_core::Pool::new()?;
/// let sum = pool.spawn(|| (0..1_000_000u64).inspect(|_| pwqr_core::checkpoint()).sum::<u64>());
/// assert_eq!(sum.join()?, 499_999_500_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[inline]
pub fn checkpoint() {
    let Some(me) = Current::get() else { return };
    let thread = &*me.thread;
    let must_ask = |orders: Orders| match thread.excuse() {
        None => orders.stop && !thread.is_protected(),
        Some(excuse) => excuse == State::Excused,
    };
    if me.flag.orders().is_some_and(must_ask) {
        thread.region.suspend(|| thread.unobserved(|| me.host.give_way(thread)));
    }
}

/// Runs `compute` so that it can be stopped at any instruction, for code that cannot call
/// [`checkpoint`]. When too many threads run, the real-time signal is sent to this thread, and it
/// parks in the handler. It takes turns as at a checkpoint.
///
/// # The region's contract
///
/// - To the code inside, a stop is a long preemption, so this function is safe. The handler takes
///   no lock and keeps `errno`. It needs a few kilobytes of the thread's stack.
/// - System calls that `SA_RESTART` does not restart, such as `poll` and `nanosleep`, may fail
///   with `EINTR` inside. Wrap them in [`blocking`], which suspends the region. No signal arrives
///   after the region ends.
/// - Any lock that the thread holds, the allocator's included, stays held until its next turn. If
///   that stalls the agent itself, the thread resumes by itself within 100 ms.
/// - The signal is unblocked inside, and a process spawned there inherits that.
///
/// With no signal, with `signal-delivery` set to `process`, or on a thread that is not regulated,
/// this only calls `compute`.
pub fn preemptible<R>(compute: impl FnOnce() -> R) -> R {
    match Current::get().and_then(|me| Some((me.signal?, me))) {
        Some((signal, me)) => signal.preemptible(&me.thread.region, compute),
        None => compute(),
    }
}
