//! Kinds that keep up, or would if their limits let them.

use super::model::{ALL, BACKLOG, Call, LATE, Load, ONE};
use crate::policy::Computing;

/// One job in each millisecond.
const STEADY: Load = Load { arrivals: |_, _| 1, ..ONE };
/// The pool's window takes a few samples to open.
const PROMPTLY: usize = 10;

#[test]
fn a_few_long_jobs_make_no_other_wait() {
    let stays = |job| if job % 20 == 0 { 2000 } else { 0 };
    let history = Load { stays, ..STEADY }.run(|_| 1.0);
    assert!(history.longest_wait(ALL) <= PROMPTLY && history.median(LATE) > 100);
}

#[test]
fn nor_do_jobs_that_never_end_even_after_the_back_end_was_found_full() {
    let arrivals = |ms, _| if ms == 0 { 600 } else { usize::from(ms > 7000 && ms % 10 == 0) };
    let stays = |job| if job >= 600 && job % 3 == 0 { usize::MAX } else { 0 };
    let history = Load { arrivals, stays, ..ONE }.run(|call| call.sharing(1.0));
    assert!(history.median(5000..5500) <= 8);
    assert!(history.longest_wait(7000..12_000) <= PROMPTLY && history.most(ALL) >= 166);
}

#[test]
fn a_step_in_demand_is_let_in_as_it_comes() {
    let arrivals = |ms, _| usize::from(ms % 20 == 0 || ms > 4000);
    assert!(Load { arrivals, ..ONE }.run(|_| 0.1).longest_wait(ALL) <= PROMPTLY);
}

#[test]
fn slow_calls_are_let_in_before_any_has_ended() {
    let arrivals = |ms, _| usize::from(ms % 10 < 2);
    assert!(Load { arrivals, ..ONE }.run(|_| 0.01).longest_wait(ALL) <= PROMPTLY);
}

#[test]
fn jobs_that_have_slowed_by_themselves_soon_keep_up_again() {
    for slowness in [3.0, 10.0, 30.0] {
        let history = STEADY.run(|call| if call.ms < 3000 { 1.0 } else { 1.0 / slowness });
        let (at_first, later) = (history.longest_wait(ALL), history.longest_wait(LATE));
        assert!(at_first < 100 && later <= PROMPTLY, "{at_first}, {later} at {slowness}");
    }
}

#[test]
fn a_burst_starts_within_two_calls_time_however_many_kinds_it_has() {
    let warm: fn(_, _) -> _ = |ms, _| if ms == 3000 { 200 } else { usize::from(ms % 50 == 0) };
    let cold: fn(_, _) -> _ = |ms, _| if ms == 0 { 100 } else { 0 };
    let sixfold: fn(_, _) -> _ = |ms, _| if ms == 0 { 16 } else { 0 };
    for (arrivals, kinds) in [(warm, 1), (cold, 1), (sixfold, 6)] {
        let waited = Load { kinds, arrivals, ..ONE }.run(|_| 0.1).longest_wait(ALL);
        assert!(waited <= 200, "{waited}");
    }
}

#[test]
fn a_kind_that_keeps_up_is_not_held_for_another_kinds_backlog() {
    let arrivals = |ms, kind| if kind == 0 { BACKLOG * usize::from(ms == 0) } else { 1 };
    let speed = |call: &Call| if call.kind == 0 { call.alone(4.0) } else { 1.0 };
    let history = Load { kinds: 2, arrivals, ..ONE }.run(speed);
    assert!(history.of(1).longest_wait(ALL) <= PROMPTLY && history.of(0).median(LATE) <= 8);
}

#[test]
fn children_that_come_one_at_a_time_and_fill_the_cpus_do_not_pile_up() {
    let computing = |jobs| Computing { cpus: Some(0.0), in_children: jobs };
    let arrivals = |ms, _| usize::from(ms % 10 == 0);
    let most = Load { arrivals, computing, ..ONE }.run(|call| call.sharing(2.0) / 100.0).most(ALL);
    assert!(most <= 16, "{most}");
}

#[test]
fn a_kind_that_stops_keeping_up_gets_a_limit() {
    let history = STEADY.run(|call| call.sharing(if call.ms < 3000 { 20.0 } else { 5.0 }));
    let (most, usual) = (history.most(ALL), history.median(LATE));
    assert!(most < 128 && (5..=10).contains(&usual), "{most}, {usual}");
}
