//! Options for submitting one job.

use crate::kinds::{Label, Name};
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A job's class. A queued job starts only when no job of a higher class is queued, or when a
/// running job [joins](crate::JoinHandle::join) it. A job that is waiting for its kind's
/// [limit](crate::Builder::limit) does not hold up the lower classes of other kinds.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Priority {
    /// Before all others.
    High,
    /// The class of [`Pool::execute`](crate::Pool::execute).
    #[default]
    Default,
    /// After the default class.
    Low,
    /// When nothing else is queued.
    Background,
}

/// How [`Pool::execute_with`](crate::Pool::execute_with) and
/// [`Pool::spawn_with`](crate::Pool::spawn_with) submit a job. By default it goes to the back of
/// the default class, and the caller waits while the queue is full.
///
/// ```
/// use pwqr_core::{Dispatch, Pool, Priority};
///
/// let urgent = Dispatch::new().priority(Priority::High).no_sleep();
/// assert_eq!(Pool::new()?.spawn_with(urgent, || 1)?.join()?, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Dispatch {
    priority: Option<Priority>,
    /// How long to wait for room; `None` is for ever.
    pub(crate) timeout: Option<Duration>,
    pub(crate) delay: Duration,
    pub(crate) deadline: Option<Duration>,
    pub(crate) name: Option<Name>,
    pub(crate) unbounded: bool,
    /// If the queue is full, the job waits for room and the caller goes on.
    pub(crate) awaits_admission: bool,
    pub(crate) front: bool,
    pub(crate) no_alloc: bool,
    pub(crate) no_queue: bool,
    #[cfg(feature = "tracing")]
    pub(crate) keeps_span: Option<bool>,
}

impl Dispatch {
    /// The defaults.
    #[inline]
    pub const fn new() -> Self {
        Self {
            priority: None,
            timeout: None,
            delay: Duration::ZERO,
            deadline: None,
            name: None,
            unbounded: false,
            awaits_admission: false,
            front: false,
            no_alloc: false,
            no_queue: false,
            #[cfg(feature = "tracing")]
            keeps_span: None,
        }
    }

    /// The job's class.
    pub const fn priority(self, priority: Priority) -> Self {
        Self { priority: Some(priority), ..self }
    }

    /// Fail at once if the queue is full.
    pub const fn no_sleep(self) -> Self {
        self.timeout(Duration::ZERO)
    }

    /// Fail if the queue stays full for this long.
    pub const fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Queue the job only after `delay`, on the monotonic clock. Until then it has no thread, wakes
    /// nobody and does not count against `max-queued`, and its handle can cancel it.
    ///
    /// [`wait_idle`](crate::Pool::wait_idle) and the other waits pass over a job that is not due.
    /// But [`shutdown`](crate::Pool::shutdown) and a drop of the pool wait until it is due and has run,
    /// so cancel a distant one first, or use [`shutdown_now`](crate::Pool::shutdown_now). Once either has
    /// begun, further delayed jobs are refused, so a job that schedules itself again cannot keep the pool alive.
    ///
    /// ```
    /// use pwqr_core::{Dispatch, Pool};
    /// use std::time::{Duration, Instant};
    ///
    /// let (pool, delay, began) = (Pool::new()?, Duration::from_millis(20), Instant::now());
    /// let job = pool.spawn_with(Dispatch::new().after(delay), move || began.elapsed())?;
    /// assert!(job.join()? >= delay);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub const fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// The job is of use only if it ends within `time` from when it is submitted.
    ///
    /// A job that can start at once starts. One that is still queued at its deadline is dropped, even if
    /// the queue is not moving, and its handle says [`is_expired`](crate::JoinError::is_expired). A job
    /// that has started is not interrupted, but it can ask whether it [`is_abandoned`](crate::is_abandoned).
    ///
    /// While other jobs of its kind are missing their deadlines, a job that has had to wait expires
    /// sooner, so that the pool spends its time on answers that will come in time. Its *spare time* is
    /// `time` less what those jobs have lately taken, and at least a quarter of `time`. It expires when
    /// that is used up, or half of it if more jobs are queued than have ended meanwhile.
    ///
    /// A kind whose jobs are in flight for longer than their `time` gets a lower automatic limit.
    ///
    /// The time includes any [delay](Self::after), and any wait for room in the queue.
    ///
    /// ```
    /// use pwqr_core::{Dispatch, Pool};
    /// use std::time::Duration;
    ///
    /// let pool = Pool::new()?;
    /// pool.suspend(); // So that the job cannot start.
    /// let job = pool.spawn_with(Dispatch::new().deadline(Duration::from_millis(5)), || ())?;
    /// assert!(job.join().unwrap_err().is_expired());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub const fn deadline(self, time: Duration) -> Self {
        Self { deadline: Some(time), ..self }
    }

    /// Whether the job runs in the `tracing` span that submits it, which then stays open until the job
    /// has ended. By default it does, unless it is [delayed](Self::after) for 100 ms or more.
    ///
    /// Pass `false` for background work that outlives the request that began it. Where each job opens a
    /// span and submits the next from inside it, every sixteenth job starts afresh regardless.
    #[cfg(feature = "tracing")]
    pub const fn keep_span(self, keep: bool) -> Self {
        Self { keeps_span: Some(keep), ..self }
    }

    /// For callers that must not block, and can have a refusal through the job's handle.
    #[cfg(feature = "tokio")]
    pub(crate) fn awaiting_admission(self) -> Self {
        Self { awaits_admission: self.timeout != Some(Duration::ZERO), ..self }
    }

    /// The job's *kind*, in place of its closure and the call that submitted it. Each kind has a
    /// [limit](crate::Builder::limit) of its own, and operators see the label as the job's name.
    ///
    /// The text is copied, so it may be made at run time. A label costs nothing once its jobs have
    /// ended, and over 16,000 may have jobs at once. One of more than 160 bytes is shown abbreviated.
    ///
    /// ```
    /// use pwqr_core::{Dispatch, Pool};
    ///
    /// let pool = Pool::new()?;
    /// for host in ["a.example", "b.example"] {
    ///     pool.execute_with(Dispatch::new().label(&format!("fetch {host}")), || ())?;
    /// }
    /// pool.wait_idle();
    /// assert_eq!(pool.stats().kinds[1].name, "fetch b.example");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub const fn label(self, label: &str) -> Self {
        Self { name: Some(Name::Label(Label::new(label))), ..self }
    }

    /// For the C API: the job's name is `symbol(address)`, which is called when a limit or an operator
    /// needs it, and again later if it gives `None`.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub const fn function(self, address: usize, symbol: fn(usize) -> Option<String>) -> Self {
        use crate::kinds::{Code, Function};
        Self { name: Some(Name::Code(Code::Function(Function { address, symbol }))), ..self }
    }

    /// These options, and for each that is not set, that of `defaults`.
    pub(crate) fn or(self, defaults: &Self) -> Self {
        Self {
            priority: self.priority.or(defaults.priority),
            timeout: self.timeout.or(defaults.timeout),
            delay: if self.delay.is_zero() { defaults.delay } else { self.delay },
            deadline: self.deadline.or(defaults.deadline),
            name: self.name.or(defaults.name),
            unbounded: self.unbounded || defaults.unbounded,
            awaits_admission: self.awaits_admission || defaults.awaits_admission,
            front: self.front || defaults.front,
            no_alloc: self.no_alloc || defaults.no_alloc,
            no_queue: self.no_queue || defaults.no_queue,
            #[cfg(feature = "tracing")]
            keeps_span: self.keeps_span.or(defaults.keeps_span),
        }
    }

    /// Unless the job has a name, calls it after `F` and the application's call.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn or_named_after<F>(self) -> Self {
        Self { name: self.name.or(Some(Name::of::<F>())), ..self }
    }

    /// Accept the job even if the queue is full, for callers that can neither wait nor be refused.
    pub const fn unbounded(self) -> Self {
        Self { unbounded: true, ..self }
    }

    /// Go ahead of the queued jobs of the same class.
    ///
    /// So that the others cannot starve, a worker that has run eight such jobs in a row puts any more
    /// that the last one submits at the back.
    pub const fn front(self) -> Self {
        Self { front: true, ..self }
    }

    /// Neither allocate nor wait: fail unless an entry from
    /// [`prepopulate`](crate::Builder::prepopulate) is free and the closure is at most three words.
    /// Dynamic pools, `spawn_with` and deadlines refuse this.
    pub const fn no_alloc(self) -> Self {
        Self { no_alloc: true, ..self }.no_sleep()
    }

    /// Fail unless the job gets a thread of its own at once, as jobs that wait for each other
    /// need. Only [`dynamic`](crate::Builder::dynamic) pools accept this.
    pub const fn no_queue(self) -> Self {
        Self { no_queue: true, ..self }
    }

    #[inline(always)]
    pub(crate) fn position(&self) -> Position {
        Position { priority: self.priority.unwrap_or_default(), front: self.front }
    }
}

/// Where in the queue a job goes.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub priority: Priority,
    pub front: bool,
}

/// Picks the dispatches that [`fail_every`](crate::Builder::fail_every) fails.
pub(crate) struct InducedFailures {
    every: Option<NonZeroU64>,
    calls: AtomicU64,
}

impl InducedFailures {
    pub fn new(every: Option<NonZeroU64>) -> Self {
        Self { every, calls: AtomicU64::new(0) }
    }

    pub fn hits(&self) -> bool {
        self.every.is_some_and(|every| (self.calls.fetch_add(1, Relaxed) + 1) % every == 0)
    }
}
