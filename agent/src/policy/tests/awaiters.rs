//! An async executor that competes with the pool for the CPUs.

use super::{AUTO, MS};
use crate::policy::{
    ABANDONED_RESULT, Awaiting, Census, Controller, Decision, KindSample, LATE_RESULT, Limits,
    Sample, WindowReason,
};
use std::time::Duration;

/// The decision on `last`, after a time in which results were prompt and `usually` threads were runnable.
fn decide(cpus: usize, blocked: usize, usually: usize, last: Awaiting) -> Decision {
    decide_for(&[], cpus, blocked, usually, last)
}

fn decide_for(
    kinds: &[KindSample],
    cpus: usize,
    blocked: usize,
    usually: usize,
    last: Awaiting,
) -> Decision {
    let limits = Limits { target: cpus, cpus, share: cpus, ..AUTO };
    let (running, new_blocks) = (cpus as f64, blocked);
    let census = Census { running, blocked: blocked as f64, new_blocks, ..Census::default() };
    let sample = Sample { census, completed: 9, backlog: true, kinds, ..Sample::default() };
    let (mut controller, awaiting) = (Controller::default(), awaiting(Duration::ZERO, usually));
    (0..500).for_each(|ms| _ = controller.decide(MS * ms, &Sample { awaiting, ..sample }, &limits));
    controller.decide(MS * 500, &Sample { awaiting: last, ..sample }, &limits)
}

fn awaiting(lag: Duration, runnable: usize) -> Awaiting {
    Awaiting { lag, runnable }
}

#[test]
fn the_pool_leaves_a_cpu_for_each_runnable_thread_and_no_more() {
    let window = |cpus, threads| decide(cpus, 0, threads, awaiting(LATE_RESULT, threads)).window;
    assert_eq!([window(2, 2), window(2, 1), window(16, 1), window(2, 8)], [0, 1, 15, 0]);
}

#[test]
fn it_does_so_only_from_when_a_result_is_late_until_it_is_abandoned() {
    let reason = |lag| decide(2, 0, 2, awaiting(lag, 2)).window_reason;
    let (cpus, awaiters) = (WindowReason::Cpus, WindowReason::Awaiters);
    assert_eq!(
        [LATE_RESULT - MS, LATE_RESULT, ABANDONED_RESULT - MS, ABANDONED_RESULT].map(reason),
        [cpus, awaiters, awaiters, cpus]
    );
}

#[test]
fn a_result_that_is_late_for_another_reason_changes_nothing() {
    let window = |usually, now| decide(2, 0, usually, awaiting(LATE_RESULT, now)).window;
    assert_eq!([window(0, 0), window(0, 2), window(2, 0)], [2; 3]);
}

#[test]
fn blocked_jobs_keep_their_places_and_the_agent_looks_again_soon() {
    let decision = decide(2, 50, 2, awaiting(LATE_RESULT, 2));
    assert_eq!((decision.window, decision.urgency.gives_way), (50, true));
}

#[test]
fn jobs_that_only_sleep_are_not_held_back() {
    let gives_way = |cpu_time| {
        let kind = KindSample { queued: 10, completed: 9, cpu_time, ..KindSample::default() };
        decide_for(&[kind], 2, 5, 2, awaiting(LATE_RESULT, 2)).urgency.gives_way
    };
    assert_eq!([MS, MS / 50].map(gives_way), [true, false]);
}
