//! Loom models of the waits for room and for jobs' ends, a kind's permits, the roster and a promise's hand-over. No timer
//! ever fires, so a lost wake-up is a deadlock.

use crate::kinds::{KindId, Limit, Permit, Permits};
use crate::ledger::{Ledger, Outcome, Taken};
use crate::lock::Locking;
use crate::pool::accounting::{AdmissionQueue, Bound, Need, Request, Submitter, Ticket, Waits};
use crate::pool::job::{Dismissal, Joinable, Promise, Runnable};
use crate::pool::order::Roster;
use crate::{JoinError, SubmitError};
use loom::thread::{self, JoinHandle};
use pwqr_agent::shim::{AtomicU32, Ordering::Relaxed};
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;

/// A pool's accounting, without its queue.
struct Jobs {
    ledger: Arc<Ledger>,
    bound: Bound,
    waits: Waits,
    admission: AdmissionQueue,
}

impl Jobs {
    fn new(max_queued: usize) -> Arc<Self> {
        let (ledger, plain) = (Arc::new(Ledger::new(1, Locking::Plain)), Locking::Plain);
        let (bound, waits) = (Bound::new(ledger.clone(), plain), Waits::new(ledger.clone(), plain));
        bound.set(max_queued, 1);
        Arc::new(Self { ledger, bound, waits, admission: AdmissionQueue::new(plain) })
    }

    fn try_accept(&self, kind: KindId) -> Result<Ticket, SubmitError> {
        let request = Request { kind, need: Need::Room, by: Submitter::Outsider, cpu: Cpu(0) };
        self.waits.accept(|| self.bound.accept(request))
    }

    fn accept(&self) -> Result<Ticket, SubmitError> {
        match self.try_accept(KindId::OTHER) {
            Err(SubmitError::Full) => self.admission.wait(
                KindId::OTHER,
                None,
                |kind| self.try_accept(kind),
                || self.let_in(),
            ),
            answer => answer,
        }
    }

    fn let_in(&self) {
        self.admission.let_in(&self.bound, |kind| self.try_accept(kind), |_, _| unreachable!());
    }

    fn start(&self, ticket: Ticket) -> Taken {
        let job = self.ledger.start(ticket.receipt.accepted(), Cpu(0));
        if self.admission.wants_room() {
            self.let_in();
        }
        job
    }

    fn run(&self, ticket: Ticket) {
        self.waits.finish(self.start(ticket), Outcome::Returned, ticket.receipt.after());
    }
}

fn beside<T: 'static>(jobs: &Arc<Jobs>, body: impl FnOnce(&Jobs) -> T + 'static) -> JoinHandle<T> {
    let jobs = jobs.clone();
    thread::spawn(move || body(&jobs))
}

#[test]
fn a_submitter_at_the_bound_sees_room_appear() {
    loom::model(|| {
        let jobs = Jobs::new(1);
        let ticket = jobs.accept().unwrap();
        let worker = beside(&jobs, move |jobs| drop(jobs.start(ticket)));
        jobs.accept().unwrap();
        assert_eq!(jobs.ledger.queued(), 1);
        worker.join().unwrap();
    });
}

#[test]
fn room_for_two_reaches_both_submitters() {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(|| {
        let jobs = Jobs::new(2);
        let tickets = [(); 2].map(|()| jobs.accept().unwrap());
        let submitters = [(); 2].map(|()| beside(&jobs, |jobs| jobs.accept().is_ok()));
        tickets.into_iter().for_each(|ticket| drop(jobs.start(ticket)));
        assert_eq!(submitters.map(|it| it.join().unwrap()), [true; 2]);
    });
}

#[test]
fn closing_refuses_a_submitter_that_waits_for_room() {
    loom::model(|| {
        let jobs = Jobs::new(1);
        jobs.accept().unwrap();
        let submitter = beside(&jobs, |jobs| jobs.accept().err());
        jobs.admission.close();
        assert_eq!(submitter.join().unwrap(), Some(SubmitError::ShutDown));
    });
}

#[test]
fn wait_idle_sees_the_last_job_end() {
    loom::model(|| {
        let jobs = Jobs::new(1);
        let ticket = jobs.accept().unwrap();
        let worker = beside(&jobs, move |jobs| {
            jobs.run(ticket);
            jobs.waits.ran_dry();
        });
        jobs.waits.wait_idle();
        assert_eq!(jobs.ledger.finished(), 1);
        worker.join().unwrap();
    });
}

#[test]
fn an_idle_moment_releases_every_waiter() {
    loom::model(|| {
        let jobs = Jobs::new(1);
        let ticket = jobs.accept().unwrap();
        let other = beside(&jobs, |jobs| jobs.waits.wait_idle());
        while !jobs.waits.is_awaited() {
            thread::yield_now();
        }
        jobs.run(ticket);
        jobs.waits.wait_idle();
        jobs.accept().unwrap();
        other.join().unwrap();
    });
}

#[test]
fn a_flush_is_not_satisfied_by_a_later_job() {
    loom::model(|| {
        let (jobs, ended) = (Jobs::new(9), Arc::new(AtomicU32::new(0)));
        let (earlier, theirs) = (jobs.accept().unwrap(), ended.clone());
        let worker = beside(&jobs, move |jobs| {
            jobs.run(jobs.accept().unwrap());
            theirs.store(1, Relaxed);
            jobs.run(earlier);
        });
        jobs.waits.flush();
        assert_eq!(ended.load(Relaxed), 1);
        worker.join().unwrap();
    });
}

#[test]
fn a_job_racing_with_close_is_refused_or_waited_for() {
    loom::model(|| {
        let jobs = Jobs::new(9);
        // A queue that has been longer lets the next submitter skip the lock.
        for batch in [3, 1] {
            let tickets: Vec<_> = (0..batch).map(|_| jobs.accept().unwrap()).collect();
            tickets.into_iter().for_each(|ticket| jobs.run(ticket));
        }
        let submitter = beside(&jobs, |jobs| jobs.accept().is_ok());
        jobs.ledger.close();
        let drained = jobs.ledger.is_drained();
        assert_ne!(drained, submitter.join().unwrap());
    });
}

#[test]
fn the_closer_or_the_last_worker_sees_the_pool_drained() {
    loom::model(|| {
        let jobs = Jobs::new(9);
        let ticket = jobs.accept().unwrap();
        let worker = beside(&jobs, move |jobs| {
            jobs.run(ticket);
            jobs.ledger.is_drained()
        });
        jobs.ledger.close();
        assert!(jobs.ledger.is_drained() | worker.join().unwrap());
    });
}

#[test]
fn a_promise_runs_or_is_cancelled_and_its_joiner_wakes() {
    loom::model(|| {
        let runs = Arc::new(AtomicU32::new(0));
        let counted = runs.clone();
        let promise =
            Arc::new(Promise::new(move || counted.fetch_add(1, Relaxed), Default::default()));
        let theirs = promise.clone();
        let worker = thread::spawn(move || theirs.header().claim().map(|_| theirs.run()));
        let cancelled =
            promise.header().claim().map(|_| promise.dismiss(Dismissal::Cancelled)).is_some();
        while !promise.header().is_done() {
            promise.header().wait(None);
        }
        assert_eq!(runs.load(Relaxed), u32::from(!cancelled));
        assert!(matches!(
            (promise.take(None), cancelled),
            (Some(Ok(0)), false) | (Some(Err(JoinError::Cancelled)), true)
        ));
        worker.join().unwrap();
    });
}

#[test]
fn a_kind_with_a_job_stays_on_the_roster() {
    loom::model(|| {
        let (roster, jobs) = (Arc::new(Roster::default()), Arc::new(AtomicU32::new(0)));
        roster.list(KindId(1));
        let (theirs, line) = (roster.clone(), jobs.clone());
        let submitter = thread::spawn(move || {
            line.store(1, Relaxed);
            theirs.list(KindId(1));
        });
        roster.strike(KindId(1), || jobs.load(Relaxed) > 0);
        submitter.join().unwrap();
        assert_eq!(roster.first(0), Some(KindId(1)));
    });
}

#[test]
fn a_permit_has_one_holder_and_is_free_once_they_have_gone() {
    loom::model(|| {
        let (permits, holders) = (Arc::new(Permits::new(2)), Arc::new(AtomicU32::new(0)));
        // This one began before there was a limit, so it is counted on another CPU.
        let earlier = permits.enter(KindId(0), Cpu(1)).unwrap();
        holders.store(1, Relaxed);
        permits.set_limit(KindId(0), Some(Limit::Named(1)));
        let contend = |end: fn(Permit<'_>)| {
            let (permits, holders) = (permits.clone(), holders.clone());
            thread::spawn(move || {
                let Some(permit) = permits.enter(KindId(0), Cpu(1)) else { return };
                assert_eq!(holders.fetch_add(1, Relaxed), 0);
                holders.fetch_sub(1, Relaxed);
                end(permit);
            })
        };
        let others = [contend(|permit| permit.leave()), contend(|permit| permit.give_back())];
        holders.fetch_sub(1, Relaxed);
        earlier.leave();
        others.into_iter().for_each(|other| other.join().unwrap());
        assert!(permits.has_room(KindId(0)));
    });
}
