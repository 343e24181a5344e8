//! Loom models of the tally's waits and of a task's hand-over. No timer ever fires, so a lost
//! wake-up is a deadlock.

use super::tally::{Need, Tally, Ticket};
use super::task::{Joinable, Runnable, Task};
use crate::lock::Locking;
use crate::{JoinError, SubmitError};
use loom::thread::{self, JoinHandle};
use pwqr_agent::shim::{AtomicU32, Ordering::Relaxed};
use pwqr_agent::sys::sched::Cpu;
use std::sync::Arc;

fn tally(max_queued: u64) -> Arc<Tally> {
    let tally = Tally::new(1, Locking::Plain);
    tally.set_limits(max_queued, 1);
    Arc::new(tally)
}

fn accept(tally: &Tally) -> Result<Ticket, SubmitError> {
    tally.accept(Need::Room(None), None)
}

fn run(tally: &Tally, ticket: Ticket) {
    tally.take(tally.stripe(Cpu(0)));
    tally.finish(tally.stripe(Cpu(0)), ticket.cohort);
}

fn beside<T: 'static>(
    tally: &Arc<Tally>,
    body: impl FnOnce(&Tally) -> T + 'static,
) -> JoinHandle<T> {
    let tally = tally.clone();
    thread::spawn(move || body(&tally))
}

#[test]
fn a_submitter_at_the_bound_sees_room_appear() {
    loom::model(|| {
        let tally = tally(1);
        accept(&tally).unwrap();
        let worker = beside(&tally, |tally| tally.take(tally.stripe(Cpu(0))));
        accept(&tally).unwrap();
        assert_eq!(tally.queued(), 1);
        worker.join().unwrap();
    });
}

#[test]
fn wait_idle_sees_the_last_job_end() {
    loom::model(|| {
        let tally = tally(1);
        let ticket = accept(&tally).unwrap();
        let worker = beside(&tally, |tally| {
            run(tally, ticket);
            tally.ran_dry();
        });
        tally.wait_idle();
        assert_eq!(tally.finished(), 1);
        worker.join().unwrap();
    });
}

#[test]
fn a_flush_is_not_satisfied_by_a_later_job() {
    loom::model(|| {
        let (tally, ended) = (tally(9), Arc::new(AtomicU32::new(0)));
        let (earlier, theirs) = (accept(&tally).unwrap(), ended.clone());
        let worker = beside(&tally, move |tally| {
            run(tally, accept(tally).unwrap());
            theirs.store(1, Relaxed);
            run(tally, earlier);
        });
        tally.flush();
        assert_eq!(ended.load(Relaxed), 1);
        worker.join().unwrap();
    });
}

#[test]
fn a_job_racing_with_close_is_refused_or_waited_for() {
    loom::model(|| {
        let tally = tally(9);
        // A queue that has been longer lets the next submitter skip the lock.
        for batch in [3, 1] {
            let tickets: Vec<_> = (0..batch).map(|_| accept(&tally).unwrap()).collect();
            tickets.into_iter().for_each(|ticket| run(&tally, ticket));
        }
        let submitter = beside(&tally, |tally| accept(tally).is_ok());
        tally.close();
        let drained = tally.is_drained();
        assert_ne!(drained, submitter.join().unwrap());
    });
}

#[test]
fn the_closer_or_the_last_worker_sees_the_pool_drained() {
    loom::model(|| {
        let tally = tally(9);
        let ticket = accept(&tally).unwrap();
        let worker = beside(&tally, |tally| {
            run(tally, ticket);
            tally.is_drained()
        });
        tally.close();
        assert!(tally.is_drained() | worker.join().unwrap());
    });
}

#[test]
fn a_task_runs_or_is_cancelled_and_its_joiner_wakes() {
    loom::model(|| {
        let runs = Arc::new(AtomicU32::new(0));
        let counted = runs.clone();
        let task = Arc::new(Task::new(move || counted.fetch_add(1, Relaxed)));
        let theirs = task.clone();
        let worker = thread::spawn(move || theirs.run());
        let cancelled = task.cancel();
        while !task.latch().is_set() {
            task.latch().wait(None);
        }
        assert_eq!(runs.load(Relaxed), u32::from(!cancelled));
        assert!(matches!(
            (task.take(None), cancelled),
            (Some(Ok(0)), false) | (Some(Err(JoinError::Cancelled)), true)
        ));
        worker.join().unwrap();
    });
}
