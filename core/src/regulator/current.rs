//! Which regulator the calling thread is under, and the functions that a job calls on it.

use super::Shared;
use super::ledger::State;
use super::member::Member;
use pwqr_agent::probe::Probe;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// A thread's place in a regulator. One of the application's threads gives it up on drop; a pool's
/// worker has left the ledger by then.
pub(crate) struct Membership {
    pub shared: Arc<Shared>,
    pub member: Arc<Member>,
    left: std::cell::Cell<bool>,
}

/// The thread-local's value, whose drop at thread exit unregisters.
struct Current(Rc<Membership>);

impl Drop for Current {
    fn drop(&mut self) {
        let Membership { shared, member, left } = &*self.0;
        left.set(true);
        if shared.hub.work.is_none() && !shared.origin.is_inherited() {
            member.region.leave();
            shared.hub.desk().remove(member.slot);
        }
    }
}

thread_local! {
    static CURRENT: RefCell<Option<Current>> = const { RefCell::new(None) };
}

impl Membership {
    /// Makes `member` the calling thread's, and unregisters it from any other regulator. Returns
    /// `None`, and gives the place up, if the thread is exiting.
    pub fn begin(shared: Arc<Shared>, member: Arc<Member>) -> Option<Rc<Self>> {
        member.probe.get_or_init(Probe::current);
        let current = Current(Rc::new(Self { shared, member, left: false.into() }));
        let membership = current.0.clone();
        CURRENT.try_with(|slot| drop(slot.replace(Some(current)))).ok().map(|()| membership)
    }

    pub fn end(&self) {
        if !self.left.get() {
            let _ = CURRENT.try_with(RefCell::take);
        }
    }

    pub fn is_valid(&self) -> bool {
        !self.left.get() && !self.shared.origin.is_inherited()
    }

    #[inline]
    pub fn current() -> Option<Rc<Self>> {
        let current =
            CURRENT.try_with(|slot| slot.borrow().as_ref().map(|current| current.0.clone()));
        current.ok().flatten().filter(|membership| membership.is_valid())
    }
}

/// Runs `wait`, telling the regulator first that it will block, so that a spare thread takes over
/// at once and not some tens of microseconds later. It is only a hint: blocking without it is fine.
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
    struct Hint<'a>(&'a Membership);
    impl Drop for Hint<'_> {
        fn drop(&mut self) {
            if self.0.is_valid() {
                self.0.shared.hub.desk().set_state(self.0.member.slot, State::Running);
            }
        }
    }
    let Some(me) = Membership::current() else { return wait() };
    me.member.region.suspend(|| {
        let mut desk = me.shared.hub.desk();
        let outermost = desk.ledger.state(me.member.slot) != State::Hinted;
        desk.set_state(me.member.slot, State::Hinted);
        drop(desk);
        let _hint = outermost.then(|| Hint(&me));
        wait()
    })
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
    if let Some(me) = Membership::current() {
        me.shared.hub.checkpoint(&me.member);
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
    match Membership::current().and_then(|me| Some((me.shared.signal?, me))) {
        Some((signal, me)) => signal.preemptible(&me.member.region, compute),
        None => compute(),
    }
}
