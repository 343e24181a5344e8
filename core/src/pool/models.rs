//! Loom models of the counters' waits, a kind's permits, the roster and a promise's hand-over. No timer ever fires, so a lost
//! wake-up is a deadlock.

use crate::kinds::{KindId, Kinds, Limit, Permit, Permits};
use crate::lock::Locking;
use crate::pool::accounting::{Counters, Need, Ticket};
use crate::pool::job::{Dismissal, Joinable, Promise, Runnable};
use crate::pool::order::Roster;
use crate::{JoinError, SubmitError};
use loom::thread::{self, JoinHandle};
use pwqr_agent::shim::{AtomicU32, Ordering::Relaxed};
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;

fn counters(max_queued: u64) -> Arc<Counters> {
    let counters = Counters::new(1, Kinds::new(1, Locking::Plain).into(), Locking::Plain);
    counters.set_limits(max_queued, 1);
    Arc::new(counters)
}

fn accept(counters: &Counters) -> Result<Ticket, SubmitError> {
    match counters.accept(Need::Turn(KindId(0)), None) {
        Err(SubmitError::Full) => counters.await_room(KindId(0), None),
        answer => answer,
    }
}

fn run(counters: &Counters, ticket: Ticket) {
    counters.take(counters.shard(Cpu(0)));
    counters.finish(counters.shard(Cpu(0)), ticket.after);
}

fn beside<T: 'static>(
    counters: &Arc<Counters>,
    body: impl FnOnce(&Counters) -> T + 'static,
) -> JoinHandle<T> {
    let counters = counters.clone();
    thread::spawn(move || body(&counters))
}

#[test]
fn a_submitter_at_the_bound_sees_room_appear() {
    loom::model(|| {
        let counters = counters(1);
        accept(&counters).unwrap();
        let worker = beside(&counters, |counters| counters.take(counters.shard(Cpu(0))));
        accept(&counters).unwrap();
        assert_eq!(counters.queued(), 1);
        worker.join().unwrap();
    });
}

#[test]
fn a_submitter_that_gets_in_wakes_the_next() {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(|| {
        let counters = counters(2);
        (0..2).for_each(|_| drop(accept(&counters)));
        let submitters = [(); 2].map(|()| beside(&counters, |counters| accept(counters).is_ok()));
        (0..2).for_each(|_| counters.take(counters.shard(Cpu(0))));
        assert_eq!(submitters.map(|it| it.join().unwrap()), [true; 2]);
    });
}

#[test]
fn wait_idle_sees_the_last_job_end() {
    loom::model(|| {
        let counters = counters(1);
        let ticket = accept(&counters).unwrap();
        let worker = beside(&counters, |counters| {
            run(counters, ticket);
            counters.ran_dry();
        });
        counters.wait_idle();
        assert_eq!(counters.finished(), 1);
        worker.join().unwrap();
    });
}

#[test]
fn an_idle_moment_releases_every_waiter() {
    loom::model(|| {
        let counters = counters(1);
        let ticket = accept(&counters).unwrap();
        let other = beside(&counters, Counters::wait_idle);
        while !counters.is_awaited() {
            thread::yield_now();
        }
        run(&counters, ticket);
        counters.wait_idle();
        accept(&counters).unwrap();
        other.join().unwrap();
    });
}

#[test]
fn a_flush_is_not_satisfied_by_a_later_job() {
    loom::model(|| {
        let (counters, ended) = (counters(9), Arc::new(AtomicU32::new(0)));
        let (earlier, theirs) = (accept(&counters).unwrap(), ended.clone());
        let worker = beside(&counters, move |counters| {
            run(counters, accept(counters).unwrap());
            theirs.store(1, Relaxed);
            run(counters, earlier);
        });
        counters.flush();
        assert_eq!(ended.load(Relaxed), 1);
        worker.join().unwrap();
    });
}

#[test]
fn a_job_racing_with_close_is_refused_or_waited_for() {
    loom::model(|| {
        let counters = counters(9);
        // A queue that has been longer lets the next submitter skip the lock.
        for batch in [3, 1] {
            let tickets: Vec<_> = (0..batch).map(|_| accept(&counters).unwrap()).collect();
            tickets.into_iter().for_each(|ticket| run(&counters, ticket));
        }
        let submitter = beside(&counters, |counters| accept(counters).is_ok());
        counters.close();
        let drained = counters.is_drained();
        assert_ne!(drained, submitter.join().unwrap());
    });
}

#[test]
fn the_closer_or_the_last_worker_sees_the_pool_drained() {
    loom::model(|| {
        let counters = counters(9);
        let ticket = accept(&counters).unwrap();
        let worker = beside(&counters, |counters| {
            run(counters, ticket);
            counters.is_drained()
        });
        counters.close();
        assert!(counters.is_drained() | worker.join().unwrap());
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
