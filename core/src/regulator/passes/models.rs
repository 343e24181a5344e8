//! Loom models of a gate's wake-ups. No timer ever fires, so a lost one is a deadlock.

use super::{Held, Passes, Timeout};
use crate::kinds::{KindId, Limit};
use crate::regulator::monitor::Setup;
use crate::regulator::threads::{State, Thread};
use crate::settings::{Key, Mode, Source, Value};
use loom::thread::{self, JoinHandle};
use pwqr_agent::shim::{AtomicU32, Ordering::Relaxed};
use std::sync::Arc;

const A: KindId = KindId(1);
const B: KindId = KindId(2);

fn check(target: u64, model: impl Fn(&Passes) + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(2);
    builder.max_branches = 10_000;
    builder.check(move || {
        let passes = Passes::new(Setup::for_test(Mode::Gate, target));
        model(&passes);
        assert_eq!(passes.monitor.read(|parts| parts.threads.busy()), 0);
        assert_eq!([A, B].map(|kind| passes.kinds().permits.in_flight(kind)), [0, 0]);
    });
}

fn spawn(passes: &Passes, body: impl FnOnce(&Passes, &Thread) + 'static) -> JoinHandle<()> {
    let (passes, me) = (passes.clone(), passes.monitor.lock().threads.add(State::Waiting));
    thread::spawn(move || body(&passes, &me))
}

fn job(passes: &Passes, me: &Thread, kind: KindId, timeout: Timeout, body: impl FnOnce()) {
    if let Some(job) = passes.enter(me, kind, timeout, None) {
        body();
        passes.leave(me, Some(Held::Outer(kind)), Some(job));
    }
}

/// Three threads go through a gate that has room for one, and never meet inside.
fn one_at_a_time(passes: &Passes, timeout: [Timeout; 3]) {
    let inside = Arc::new(AtomicU32::new(0));
    let threads = timeout.map(|timeout| {
        let inside = inside.clone();
        let alone = move || {
            assert_eq!(inside.fetch_add(1, Relaxed), 0);
            inside.fetch_sub(1, Relaxed);
        };
        spawn(passes, move |passes, me| job(passes, me, A, timeout, alone))
    });
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn whoever_leaves_a_full_window_wakes_the_next() {
    check(1, |passes| one_at_a_time(passes, [Timeout::Never; 3]));
}

#[test]
fn one_who_gives_up_at_a_limit_strands_nobody() {
    check(4, |passes| {
        passes.kinds().permits.set_limit(A, Some(Limit::Named(1)));
        let overdue = Timeout::Until(Default::default());
        one_at_a_time(passes, [Timeout::Never, overdue, Timeout::Never]);
    });
}

#[test]
fn a_wider_window_lets_in_one_who_is_going_to_sleep() {
    check(1, |passes| {
        let me = passes.monitor.lock().threads.add(State::Waiting);
        job(passes, &me, A, Timeout::Never, || {
            let other = spawn(passes, |passes, me| job(passes, me, A, Timeout::Never, || ()));
            let (key, two) = (Key::Concurrency.into(), Value::Count(2));
            passes.monitor.edit(&key, two, Source::Application).unwrap();
            other.join().unwrap();
        });
    });
}

#[test]
fn a_permit_passes_between_an_inner_pass_and_an_outer_one() {
    check(2, |passes| {
        passes.kinds().permits.set_limit(B, Some(Limit::Named(1)));
        let outer = spawn(passes, |passes, me| job(passes, me, B, Timeout::Never, || ()));
        let inner = spawn(passes, |passes, me| {
            job(passes, me, A, Timeout::Never, || {
                assert!(passes.enter_inner(me, B, Timeout::Never, None));
                passes.leave(me, Some(Held::Inner(B)), None);
            });
        });
        [outer, inner].into_iter().for_each(|thread| thread.join().unwrap());
    });
}
