//! The policy on machines larger than this one. Simulated time is exact, so these are not speeds.

use pwqr_tests::sim::{MAX_THREADS, SCENARIOS, range, simulate};

fn converges(cpus: usize) {
    for &scenario in &SCENARIOS[..5] {
        let settled = &simulate(cpus, None, scenario, 20)[10..];
        let (used, runnable) =
            (range(settled, |period| period.utilisation), range(settled, |period| period.runnable));
        let context = format!("{} on {cpus} CPUs: {settled:?}", scenario.name);
        if scenario.serial {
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
fn is_deterministic() {
    assert_eq!(simulate(8, None, SCENARIOS[1], 3), simulate(8, None, SCENARIOS[1], 3));
}
