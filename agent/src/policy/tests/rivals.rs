//! Kinds that compete for the window.

use super::{AUTO, MS};
use crate::policy::rivals::{Offer, Rivals};
use crate::policy::{Census, KindSample, Sample};

fn kind(running: usize, blocked: usize, queued: usize) -> KindSample {
    KindSample {
        in_flight: running + blocked,
        blocked: blocked as f64,
        queued,
        cpu_time: MS * running as u32,
        ..KindSample::default()
    }
}

fn limits<const N: usize>(
    millis: u32,
    window: usize,
    kinds: [KindSample; N],
) -> [Option<usize>; N] {
    divide(millis, Offer { window, has_slack: true }, kinds)
}

/// The limits after `millis` samples that all show these kinds.
fn divide<const N: usize>(millis: u32, offer: Offer, kinds: [KindSample; N]) -> [Option<usize>; N] {
    let census = Census { blocked: kinds.iter().map(|it| it.blocked).sum(), ..Census::default() };
    let (sample, mut rivals) =
        (Sample { census, kinds: &kinds, ..Sample::default() }, Rivals::default());
    let decide = |ms| {
        let mut most = [None; N];
        rivals.update((MS * ms, MS), &sample, &AUTO, offer, &mut most);
        most
    };
    (1..=millis).map(decide).last().unwrap()
}

#[test]
fn kinds_that_keep_up_and_a_kind_alone_are_left_alone() {
    assert_eq!(limits(100, 10, [kind(1, 0, 0), kind(5, 0, 0)]), [None, None]);
    assert_eq!(limits(100, 2, [kind(2, 0, 500)]), [None]);
}

#[test]
fn kinds_with_backlogs_get_equal_parts_and_no_other_may_crowd_them() {
    assert_eq!(
        limits(100, 2, [kind(2, 0, 500), kind(1, 0, 50), kind(4, 0, 0)]),
        [1, 1, 2].map(Some)
    );
}

#[test]
fn a_kind_of_long_jobs_may_not_pile_up_beside_another() {
    let long = KindSample { new_long: 1, completed: 1, ..kind(6, 0, 0) };
    assert_eq!(limits(100, 10, [long, kind(2, 0, 0)]), [Some(1), Some(2)]);
    assert_eq!(limits(100, 10, [KindSample { completed: 9, ..long }, kind(1, 0, 0)]), [None; 2]);
}

#[test]
fn beside_other_busy_threads_a_kind_that_mostly_computes_gets_no_slack() {
    let kinds = [kind(1, 5, 500), kind(1, 0, 50)];
    let parts = |has_slack| divide(500, Offer { window: 11, has_slack }, kinds);
    assert_eq!([parts(true), parts(false)], [[9, 3].map(Some), [9, 1].map(Some)]);
}

#[test]
fn a_kind_that_uses_less_than_its_part_of_the_cpus_is_not_held_for_others() {
    // Its jobs are runnable mostly because they wait for a CPU.
    let light = KindSample { cpu_time: MS / 10, ..kind(3, 1, 500) };
    assert_eq!(limits(500, 6, [light, kind(2, 0, 500)]), [None, Some(1)]);
}
