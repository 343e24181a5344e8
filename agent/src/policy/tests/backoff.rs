//! Kinds whose jobs go wrong.

use super::MS;
use super::model::{ALL, Call, LATE, Load, ONE};

/// One job in each millisecond, with a deadline.
const TIMED: Load = Load { arrivals: |_, _| 1, allowed: Some(MS.saturating_mul(100)), ..ONE };

#[test]
fn a_hung_back_end_draws_the_callers_of_one_deadline_and_then_two_a_second() {
    for hangs_at in (3000..3030).step_by(3) {
        let history = TIMED.run(|call| f64::from(call.ms < hangs_at));
        let (at_first, at_last) = (history.most(0..4000), history.most(ALL));
        assert!(at_first < 150 && at_last == at_first + 16, "{at_first}, {at_last}");
    }
}

#[test]
fn no_job_waits_once_a_pause_is_over() {
    let pauses: [fn(&Call) -> f64; 4] = [
        |call| if (5700..5900).contains(&call.ms) { 0.08 } else { 1.0 },
        |call| f64::from(!(5450..5900).contains(&call.ms)),
        |call| f64::from(!(2000..5900).contains(&call.ms)),
        |call| if (2000..5800).contains(&call.ms) { 0.05 } else { 1.0 },
    ];
    assert_eq!(pauses.map(|speed| TIMED.run(speed).longest_wait(LATE)), [0; 4]);
}

#[test]
fn nor_if_the_calls_that_hung_never_return() {
    let stays = |job| if (3000..3100).contains(&job) { usize::MAX } else { 0 };
    let history = Load { stays, ..TIMED }.run(|_| 1.0);
    assert!(history.longest_wait(4500..12_000) == 0 && history.most(ALL) < 200);
}

#[test]
fn a_few_overdue_jobs_lower_no_limit() {
    let stays = |job| if job % 5 == 0 { 1000 } else { 0 };
    assert!(Load { stays, ..TIMED }.run(|_| 1.0).longest_wait(ALL) <= 10);
}

#[test]
fn nor_do_jobs_that_need_most_of_their_time() {
    assert!(TIMED.run(|_| 1.0 / 6.5).longest_wait(1000..12_000) == 0);
}

#[test]
fn a_flood_leaves_no_more_callers_than_can_be_served_in_time() {
    // Four are served in 60 ms, so thirteen in 200.
    let history = Load { allowed: Some(200 * MS), ..TIMED }.run(|call| call.sharing(4.0) / 6.0);
    assert!(history.most(LATE) <= 13, "{}", history.most(LATE));
    assert!(history.served(LATE) > 0.9 * 4.0 / 6.0, "{}", history.served(LATE));
}

#[test]
fn nor_do_deadlines_that_no_job_could_meet() {
    let history = Load { allowed: Some(4 * MS), ..TIMED }.run(|_| 1.0);
    assert_eq!(history.longest_wait(1000..12_000), 0);
}

#[test]
fn the_healthy_jobs_of_a_kind_of_which_many_are_overdue_are_soon_served_again() {
    let stays: [fn(usize) -> usize; 2] = [
        |job| if job % 4 == 0 || (2000..2030).contains(&job) { 500 } else { 0 },
        |job| if job % 2 == 0 || (2000..2030).contains(&job) { 500 } else { 0 },
    ];
    let waits = stays.map(|stays| Load { stays, ..TIMED }.run(|_| 1.0).longest_wait(LATE));
    assert_eq!(waits, [0, 0]);
}
