//! The policy on simulated machines. Their time is exact, so these are not speeds.

use pwqr_bench::sim::{
    Limit, MAX_THREADS, Period, SCENARIOS, Scenario, mean, p99, range, rate, simulate,
};
use pwqr_tests::load::{self, Load, Step};
use std::time::Duration;

fn converges(cpus: usize) {
    for &scenario in &SCENARIOS[..5] {
        let settled = &simulate(cpus, None, scenario, 20)[10..];
        let (used, runnable) =
            (range(settled, |period| period.utilisation), range(settled, |period| period.runnable));
        let context = format!("{} on {cpus} CPUs: {used:?}, {runnable:?}", scenario.name);
        if scenario.limit != Limit::None {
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
    let convoy = Scenario { limit: Limit::Channels(1), ..Scenario::saturated("", load) };
    let settled = &simulate(2, None, convoy, 100)[50..];
    let (_, most) = range(settled, |period| period.most_in_flight as f64);
    assert!(most <= 4.0, "{most}");
}

#[test]
fn a_set_of_connections_is_kept_full_with_a_short_queue() {
    let scenario = Scenario { limit: Limit::Channels(4), ..Scenario::saturated("", load::WEB) };
    let [ours, fitting] = [None, Some(8)].map(|size| simulate(2, size, scenario, 80).split_off(30));
    assert!(rate(&ours) > 0.95 * rate(&fitting), "{} {}", rate(&ours), rate(&fitting));
    assert!(p99(&ours) < 1.5 * p99(&fitting), "{} {}", p99(&ours), p99(&fitting));
}

#[test]
fn a_disk_that_runs_out_of_its_allowance_draws_no_crowd() {
    const CPU: Duration = Duration::from_micros(150);
    let steps = |job| vec![Step::Sleep(CPU.mul_f64(0.3 + load::uniform(job))), Step::Compute(CPU)];
    let reads = Scenario::saturated("", Load { cpu: CPU, steps });
    let scenario = Scenario { limit: Limit::Allowance(1000), ..reads };
    let settled = &simulate(2, None, scenario, 50)[10..];
    let held_up = |period: &Period| period.millis.iter().filter(|&&ms| ms > 10.0).count() as f64;
    // The pool cannot tell a pause from slower jobs, so some more callers start in each.
    let (least, most) = range(settled, held_up);
    assert!(least > 0.0 && most <= 64.0, "{least} to {most}");
}

#[test]
fn a_server_that_thrashes_keeps_its_rate_however_many_kinds_call_it() {
    for sites in [1, 6] {
        let scenario = Scenario { limit: Limit::Thrashes(8), sites, ..SCENARIOS[3] };
        let [ours, fitting] = [None, Some(8)].map(|size| simulate(2, size, scenario, 100));
        assert!(rate(&ours) > 0.85 * rate(&fitting), "{} {}", rate(&ours), rate(&fitting));
        assert!(range(&ours, |period| period.most_in_flight as f64).1 <= 40.0);
    }
}

#[test]
fn is_deterministic() {
    assert_eq!(simulate(8, None, SCENARIOS[1], 3), simulate(8, None, SCENARIOS[1], 3));
}
