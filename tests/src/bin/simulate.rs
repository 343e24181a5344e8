//! Prints the simulator's results: five simulated seconds, of which the first is the start.

use pwqr_tests::sim::{SCENARIOS, range, simulate};

fn main() {
    println!(
        "| simulated load | CPUs | CPUs in jobs | runnable per CPU | threads |\n|---|---|---|---|---|"
    );
    for scenario in SCENARIOS {
        for cpus in [8, 64, 256] {
            let settled = &simulate(cpus, scenario, 50)[10..];
            let (used, runnable) = (
                range(settled, |period| 100.0 * period.utilisation),
                range(settled, |period| period.runnable),
            );
            let threads = settled.last().unwrap().threads;
            println!(
                "| {} | {cpus} | {:.0}–{:.0}% | {:.1}–{:.1} | {threads} |",
                scenario.name, used.0, used.1, runnable.0, runnable.1
            );
        }
    }
}
