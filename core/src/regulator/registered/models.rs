//! Loom models of wait, wake, park and close. No timer ever fires, so a lost wake-up is a deadlock.

use super::{Registered, Wakeup};
use crate::regulator::monitor::Setup;
use crate::regulator::role::Role;
use crate::regulator::threads::{State, Thread};
use crate::settings::{Key, Mode, Source, Value};
use loom::thread;
use pwqr_agent::policy::Decision;
use pwqr_agent::shim::{AtomicU32, Ordering::Relaxed};
use std::sync::Arc;

fn check(model: impl Fn(Arc<Registered>, Arc<Thread>) + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let registered = Registered::new(Setup::for_test(Mode::Regulator, 1));
        let me = registered.monitor.lock().threads.add(State::Running);
        model(Arc::new(registered), me);
    });
}

#[test]
fn a_ticket_changed_before_the_wake_ends_the_wait() {
    check(|registered, me| {
        let ticket = Arc::new(AtomicU32::new(0));
        let (theirs, seen) = (registered.clone(), ticket.clone());
        let waiter = thread::spawn(move || theirs.wait_as(&me, || seen.load(Relaxed) != 0));
        ticket.store(1, Relaxed);
        let woken = registered.wake(1);
        assert_eq!(waiter.join().unwrap(), [Wakeup::TicketChanged, Wakeup::Woken][woken]);
    });
}

#[test]
fn closing_releases_a_thread_that_is_parking() {
    check(|registered, me| {
        let theirs = registered.clone();
        let parked = thread::spawn(move || theirs.park_as(&me, false));
        registered.monitor.close();
        assert_eq!(parked.join().unwrap(), Wakeup::Closed);
    });
}

#[test]
fn a_wake_that_found_no_room_is_served_once_there_is_some() {
    check(|registered, me| {
        let key = Key::Concurrency.into();
        registered.monitor.edit(&key, Value::Auto, Source::Application).unwrap();
        let steer = |window| registered.monitor.lock().role.steer(&Decision::initial(window));
        steer(0);
        let ticket = Arc::new(AtomicU32::new(0));
        let (theirs, seen) = (registered.clone(), ticket.clone());
        let waiter = thread::spawn(move || theirs.wait_as(&me, || seen.load(Relaxed) != 0));
        ticket.store(1, Relaxed);
        assert_eq!(registered.wake(1), 0);
        steer(1);
        assert!(matches!(waiter.join().unwrap(), Wakeup::TicketChanged | Wakeup::Woken));
    });
}

#[test]
fn one_thread_wins_the_flag() {
    check(|registered, _| {
        let flag = registered.monitor.flag.clone();
        flag.raise();
        let other = thread::spawn(move || flag.take());
        assert_ne!(registered.monitor.flag.take(), other.join().unwrap());
    });
}
