//! Lending permits, so that a named limit cannot deadlock threads that only join jobs and enter gates.
//!
//! A thread that sleeps in a join or at a gate does no work of its own, so another could use its permits
//! meanwhile. But it may also hold what its limit protects, such as a connection, and a borrower that waited
//! for that would keep it from going on. So a permit is lent only if its holder cannot go on anyway:
//!
//! - The holder is waiting for the borrower, through a chain of joins.
//! - The borrower is one of some threads that wait for each other, and always would.
//!
//! A borrowed permit counts as in flight, beyond the limit, so no other job starts in it. If a holder wakes
//! while its permit is in use, it waits for the borrower to end or to sleep. So no more jobs than the limit are
//! ever at their own work.
//!
//! One [`WaitGraph`] lists the sleepers of the whole process, since they may be waiting across pools and gates.
//! A thread that wants a permit keeps asking it for a loan, so there is no wake-up to lose.

mod graph;
mod holder;

pub(crate) use holder::{Holder, Holding, JobKey, is_in_a_job};

use crate::backoff::poll_until;
use crate::kinds::{KindId, Kinds, Permit};
use crate::lock::{Guard, Lock, Locking};
use graph::{Limited, Sleeper, SleeperId, WaitGraph};
use pwqr_agent::fork::PerProcess;
use std::sync::Arc;

fn graph() -> Guard<'static, WaitGraph<Kind>> {
    struct Shared(Lock<WaitGraph<Kind>>);
    impl Default for Shared {
        fn default() -> Self {
            // Real-time threads may be among those that take it.
            Self(Lock::new(Locking::Inheriting, WaitGraph::default()))
        }
    }
    static GRAPH: PerProcess<Shared> = PerProcess::new();
    GRAPH.get().0.lock()
}

/// A kind of one pool or gate.
#[derive(Clone)]
pub(crate) struct Kind(pub Arc<Kinds>, pub KindId);

impl PartialEq for Kind {
    fn eq(&self, other: &Self) -> bool {
        self.1 == other.1 && Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Limited for Kind {
    fn in_flight(&self) -> usize {
        self.0.permits.in_flight(self.1)
    }

    fn limit(&self) -> usize {
        self.0.permits.named_limit(self.1).unwrap_or(usize::MAX)
    }
}

/// The calling thread's sleep, with no timeout. Dropping it ends the sleep, which may mean waiting for permits that
/// were lent, so no lock may be held then.
pub(crate) struct Sleep(SleeperId);

impl Sleep {
    /// Until `job` has ended, or until there is a `permit`, for the thread or for that job. Returns `None` if
    /// the thread is not in a job, since then it has nothing to lend and nobody waits for it.
    pub fn begin(job: Option<JobKey>, permit: Option<Kind>) -> Option<Self> {
        let (holds, jobs) = is_in_a_job().then(holder::holdings)?;
        Some(Self(graph().add(Sleeper { holds, jobs, awaits: job, wants: permit })))
    }

    /// Acquires the permit that the thread wants, if it may borrow one. Its sleep is then over.
    pub fn borrow(&self) -> Option<Loan> {
        let mut graph = graph();
        let kind = graph.lend_to(self.0)?;
        kind.0.permits.acquire_regardless(kind.1);
        Some(Loan(kind))
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if !graph().wake(self.0) {
            // It may have been given a permit in its sleep, which it will not use either until it is awake.
            let (holds, _) = holder::holdings();
            graph().set_holds(self.0, holds);
            poll_until(|| graph().wake(self.0));
        }
    }
}

/// Lasts until its permit has been left.
pub(crate) struct Loan(Kind);

impl Loan {
    pub fn permit(&self) -> Permit<'_> {
        self.0.0.permits.acquired(self.0.1)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        graph().repay(&self.0);
    }
}
