//! The limits of kinds whose queues never run dry.

use super::AUTO;
use super::model::{ALL, BACKLOG, Call, LATE, Load, ONE};
use crate::policy::Computing;

#[test]
fn independent_waits_get_every_thread() {
    assert_eq!(ONE.run(|_| 1.0).median(LATE), 512);
}

#[test]
fn a_back_end_is_kept_full_by_few_more_callers_than_it_has_slots() {
    for slots in [1, 3, 12, 60] {
        let history = ONE.run(|call| call.sharing(slots as f64));
        let (most, usual, served) = (history.most(ALL), history.median(LATE), history.served(LATE));
        assert!((slots..=(2 * slots).max(4)).contains(&usual), "{usual} for {slots}");
        // Callers that share one slot all end late, so at first they look like slow calls with room.
        assert!(most <= (6 * slots).max(128), "{most} for {slots}");
        assert!(served > 0.95 * slots as f64, "{served} of {slots}");
    }
}

#[test]
fn a_back_end_that_thrashes_stays_near_its_best_rate_however_many_kinds_call_it() {
    for (kinds, best) in [(1, 4.0), (1, 16.0), (6, 8.0), (6, 16.0)] {
        let history = Load { kinds, ..ONE }.run(|call| call.thrashing(best));
        let (most, served) = (history.most(ALL), history.served(LATE));
        assert!(served > 0.85 * best / 2.0 && most <= 64, "{kinds}, {best}: {served}, {most}");
    }
}

#[test]
fn a_stall_adds_no_callers_to_a_back_end_that_is_known_to_be_full() {
    let stall = 3000..3300;
    let history = ONE.run(|call| if stall.contains(&call.ms) { 0.0 } else { call.sharing(16.0) });
    assert!(history.most(3000..6000) <= 32, "{}", history.most(3000..6000));
    assert!(history.served(3400..4400) > 14.0);
}

#[test]
fn callers_that_a_long_stall_let_in_are_taken_back() {
    for stall in [0..200, 2000..4000] {
        let speed = |call: &Call| if stall.contains(&call.ms) { 0.0 } else { call.sharing(16.0) };
        let history = ONE.run(speed);
        assert!(history.most(ALL) > 64 && history.median(9000..12_000) <= 32);
    }
}

#[test]
fn jobs_that_are_there_to_stay_do_not_shut_out_the_rest_of_their_kind() {
    fn first<const RESIDENTS: usize>(job: usize) -> usize {
        if job % 10 == 9 && job / 10 < RESIDENTS { usize::MAX } else { 0 }
    }
    for stays in [first::<5>, first::<20>, first::<50>] {
        let served = Load { stays, ..ONE }.run(|call| call.sharing(8.0)).served(LATE);
        assert!(served > 7.0, "{served}");
    }
}

#[test]
fn the_limit_follows_a_back_end_that_gains_or_loses_slots() {
    for (before, after) in [(4, 40), (40, 4)] {
        let history =
            ONE.run(|call| call.sharing(if call.ms < 3000 { before } else { after } as f64));
        let usual = history.median(9000..12_000);
        assert!((after..=2 * after).contains(&usual), "{usual} after {before} became {after}");
    }
}

#[test]
fn jobs_that_never_end_keep_a_fifth_of_the_threads_free_until_it_looks_like_a_deadlock() {
    let history = ONE.run(|_| 0.0);
    assert_eq!([history.most(0..9900), history.most(ALL)], [409, 504]);
    let arrivals = |ms, _| if ms == 0 { 512 } else { 0 };
    assert_eq!(Load { arrivals, ..ONE }.run(|_| 0.0).most(ALL), 512);
}

#[test]
fn however_many_kinds_hang_a_healthy_one_waits_for_no_thread() {
    for (kinds, max_threads) in [(3, 512), (200, 512), (200, 64)] {
        let arrivals = |ms, kind| match kind {
            0 => usize::from(ms % 20 == 0),
            _ => 1000 * usize::from(ms == 1000 + 2000 * usize::from(kind > 1)),
        };
        let history =
            Load { kinds, max_threads, arrivals, ..ONE }.run(|call| f64::from(call.kind == 0));
        let waited = history.of(0).longest_wait(ALL);
        assert!(waited <= 20 && history.most(ALL) > max_threads * 4 / 5, "{waited} beside {kinds}");
    }
}

#[test]
fn a_kind_that_hangs_leaves_the_others_their_rate() {
    let speed = |call: &Call| match call.kind {
        0 => call.alone(8.0),
        _ => f64::from(call.ms < 1000),
    };
    let history = Load { kinds: 3, ..ONE }.run(speed);
    let (served, most) = (history.of(0).served(LATE), history.most(ALL));
    assert!(served > 7.5 && most < AUTO.max_threads, "{served}, {most}");
}

#[test]
fn a_kind_that_hangs_does_not_swell_another_kinds_limit() {
    let speed = |call: &Call| match call.kind {
        0 => call.alone(8.0),
        _ => f64::from(call.ms < 1000) * call.alone(8.0),
    };
    let most = Load { kinds: 2, ..ONE }.run(speed).of(0).most(2500..12_000);
    assert!(most <= 32, "{most}");
}

#[test]
fn kinds_with_back_ends_of_their_own_get_limits_of_their_own() {
    let slots = [4, 40];
    let speed = |call: &Call| call.alone(slots[call.kind] as f64);
    let history = Load { kinds: 2, ..ONE }.run(speed);
    for (kind, slots) in slots.into_iter().enumerate() {
        let usual = history.of(kind).median(LATE);
        assert!((slots..=2 * slots).contains(&usual), "{usual} for {slots}");
    }
}

#[test]
fn kinds_that_come_late_to_a_server_that_thrashes_do_not_race_each_other_up() {
    for (best, speed) in [(4.0, 2.0), (8.0, 1.0)] {
        let arrivals = |ms, kind| if ms == 500 * kind { BACKLOG } else { 0 };
        let history = Load { kinds: 6, arrivals, ..ONE }.run(|call| speed * call.thrashing(best));
        let (most, served) = (history.most(ALL), history.served(ALL) / speed);
        assert!(served > 0.8 * best / 2.0 && most <= 64, "{best}: {served}, {most}");
    }
}

#[test]
fn a_backlog_for_a_service_with_room_is_not_held_to_the_size_of_a_full_one() {
    for slowness in [1.0, 20.0] {
        let speed = |call: &Call| if call.kind == 0 { call.alone(4.0) } else { 1.0 / slowness };
        let history = Load { kinds: 2, ..ONE }.run(speed);
        let (full, roomy) = (history.of(0), history.of(1).median(LATE));
        assert!(full.served(LATE) > 3.6 && full.median(LATE) <= 8 && roomy > 300, "{roomy}");
    }
}

#[test]
fn our_own_computing_draws_few_jobs_however_long_they_wait_for_it() {
    let in_process: fn(_) -> _ = |_| Computing { cpus: Some(2.0), in_children: 0 };
    let in_children: fn(_) -> _ = |jobs| Computing { cpus: Some(0.0), in_children: jobs };
    for (computing, slowest) in [(in_process, 100.0), (in_children, 1e6)] {
        for slowness in [1.0, 10.0, slowest] {
            let most = Load { computing, ..ONE }.run(|call| call.sharing(2.0) / slowness).most(ALL);
            assert!(most <= 16, "{most} at {slowness}");
        }
    }
}

#[test]
fn our_own_computing_does_not_hold_back_jobs_that_wait_for_something_else() {
    let computing = |_| Computing { cpus: Some(2.0), in_children: 3 };
    assert_eq!(Load { computing, ..ONE }.run(|_| 1.0).median(LATE), 512);
}

#[test]
fn jobs_that_wait_for_queued_ones_get_them_beside_computing_that_is_not_theirs() {
    let threads: fn(_) -> _ = |_| Computing { cpus: Some(2.0), in_children: 1 };
    let children: fn(_) -> _ = |_| Computing { cpus: Some(0.0), in_children: 50 };
    for (computing, more) in [(threads, 10), (children, 1)] {
        let history = Load { computing, ..ONE }.run(|_| 0.0);
        assert!(history.most(ALL) >= history.most(0..6000) + more);
    }
}

#[test]
fn a_barrier_gets_the_last_threads_although_another_kind_ends_a_job_each_second() {
    let at_once: fn(_, _) -> _ =
        |ms, kind| if kind == 0 { 40 * usize::from(ms == 0) } else { usize::from(ms % 1000 == 0) };
    let in_a_stream: fn(_, _) -> _ = |ms, kind| usize::from(ms % [10, 1000][kind] == 0);
    for (arrivals, max_threads) in [(at_once, 40), (at_once, 41), (in_a_stream, 41)] {
        let history = Load { kinds: 2, max_threads, arrivals, ..ONE }.run(|call| call.kind as f64);
        assert_eq!([history.of(0).most(0..9900), history.of(0).most(ALL)], [32, 40]);
    }
}

#[test]
fn the_trace_in_the_readme_is_what_happens() {
    let history = ONE.run(|call| call.sharing(12.0));
    let in_flight = [0, 20, 70, 140, 200, 400, 3500].map(|ms| history.most(ms..ms + 5));
    assert_eq!(in_flight, [8, 16, 32, 16, 8, 18, 9]);
}

#[test]
fn downloads_that_share_a_link_end_before_a_crowd_has_joined_them() {
    let link = |call: &Call| call.sharing(8.0) / 20.0;
    let most = |wakes_until| Load { wakes_until, ..ONE }.run(link).most(ALL);
    assert!(most(usize::MAX) <= 70 && most(0) > 200, "{}, {}", most(usize::MAX), most(0));
}

#[test]
fn a_handshake_hardly_delays_a_backlog_and_polling_does_so_for_under_a_second() {
    let most = |wakes_until, millis| Load { wakes_until, ..ONE }.run(|_| 0.0).most(0..millis);
    assert!(most(50, 600) + 50 >= most(0, 600));
    assert!(most(usize::MAX, 800) >= most(0, 800));
}
