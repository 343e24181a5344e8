//! The policy on simulated machines. Their time is exact, so these are not speeds.

use pwqr_tests::load::{self, Load, Step};
use pwqr_tests::sim::{MAX_THREADS, SCENARIOS, Scenario, mean, range, simulate};
use std::time::Duration;

fn converges(cpus: usize) {
    for &scenario in &SCENARIOS[..5] {
        let settled = &simulate(cpus, None, scenario, 20)[10..];
        let (used, runnable) =
            (range(settled, |period| period.utilisation), range(settled, |period| period.runnable));
        let context = format!("{} on {cpus} CPUs: {settled:?}", scenario.name);
        if scenario.channels.is_some() {
            assert!(settled[9].threads <= 16 + 16 * cpus, "{context}");
        } else {
            assert!(used.0 > 0.88, "{context}");
            assert!(runnable.1 < 7.0 && settled[9].threads <= MAX_THREADS, "{context}");
        }
    }
}

#[test]
fn converges_on_8_cpus() {
    converges(8);
}

#[test]
fn converges_on_64_cpus() {
    converges(64);
}

#[test]
fn converges_on_256_cpus() {
    converges(256);
}

#[test]
fn the_window_does_not_swing_when_jobs_compute_long_after_they_start() {
    let settled = &simulate(2, None, Scenario::saturated("render", load::RENDER), 50)[20..];
    assert!(range(settled, |period| period.utilisation).0 > 0.85, "{settled:?}");
    assert!(range(settled, |period| period.runnable).1 < 16.0, "{settled:?}");
}

#[test]
fn quick_jobs_do_not_hide_how_many_threads_the_slow_ones_need() {
    for load in [load::MISSES, load::TIERS] {
        let settled = &simulate(2, None, Scenario::saturated("", load), 30)[10..];
        assert!(mean(settled, |period| period.utilisation) > 0.95, "{settled:?}");
    }
}

#[test]
fn a_lock_that_is_held_for_long_does_not_pass_for_a_deadlock() {
    let steps = |_| vec![Step::Sleep(Duration::from_millis(20))];
    let load = Load { cpu: Duration::ZERO, steps };
    let convoy = Scenario { channels: Some(1), ..Scenario::saturated("", load) };
    let threads = simulate(2, None, convoy, 100)[99].threads;
    assert!(threads <= 128, "{threads}");
}

#[test]
fn is_deterministic() {
    assert_eq!(simulate(8, None, SCENARIOS[1], 3), simulate(8, None, SCENARIOS[1], 3));
}
