//! The long soak: `soak [seconds] [jobs]`, by default ten minutes and 100 million jobs.

use std::time::Duration;

fn main() {
    let argument = |n, default| {
        std::env::args().nth(n).map_or(default, |text: String| text.parse().expect("a number"))
    };
    let report =
        pwqr_tests::soak::run(Duration::from_secs(argument(1, 600)), argument(2, 100_000_000));
    let (early, late) = report.memory_drift();
    println!(
        "{} jobs ran exactly once, under {} edits and {} stops",
        report.jobs, report.edits, report.stops
    );
    println!("resident memory: {early} KiB in the second quarter, {late} KiB in the last");
}
