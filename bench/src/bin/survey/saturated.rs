//! The simulator's loads, whose queues are never empty, beside the fixed pool that an expert would choose.

use crate::geometric_mean;
use pwqr_bench::sim::mixes::{CPUS, FAMILIES, Mix};
use pwqr_bench::sim::{Period, Scenario, p99, rate, simulate};
use rayon::prelude::*;
use std::ops::Range;

/// In tenths of a second: from a cold start, and once settled.
const SPANS: [Range<usize>; 2] = [0..20, 30..80];
/// The default `max-threads`.
const MAX_THREADS: usize = 512;

/// The share of the best throughput, and of the expert's p99.
fn compare(ours: &[Period], peers: &[&[Period]], capacity: f64) -> (f64, f64) {
    // A large pool's jobs end in bunches, so a span may catch more than its share of them.
    let top = peers.iter().map(|peer| rate(peer)).fold(0.0, f64::max).min(capacity);
    let good = peers.iter().filter(|peer| rate(peer) >= 0.95 * top);
    (rate(ours) / top, p99(ours) / good.map(|peer| p99(peer)).fold(f64::MAX, f64::min))
}

/// The comparison for each span, and the threads that pwqr started.
fn examine(scenario: Scenario<Mix>) -> ([(f64, f64); 2], usize) {
    let scenario = Scenario { max_threads: MAX_THREADS, ..scenario };
    let run = |fixed| simulate(CPUS, fixed, scenario, SPANS[1].end);
    let sizes = (0..).map(|doublings| CPUS << doublings).take_while(|&size| size <= MAX_THREADS);
    let (ours, peers) = (run(None), Vec::from_iter(sizes.map(|size| run(Some(size)))));
    let comparisons = SPANS.map(|span| {
        let peers = Vec::from_iter(peers.iter().map(|peer| &peer[span.clone()]));
        compare(&ours[span], &peers, scenario.load.capacity())
    });
    (comparisons, ours[ours.len() - 1].threads)
}

pub fn print(seeds: Range<u32>) {
    println!("| {} simulated loads in which | cold | met | settled | met | threads |", seeds.len());
    println!("|---|---|---|---|---|---|");
    for (family, description) in FAMILIES {
        let results = Vec::from_par_iter(
            seeds.clone().into_par_iter().map(|n| examine(Mix::draw(family, n))),
        );
        print!("| {description} ");
        for span in 0..SPANS.len() {
            let all = || results.iter().map(|(comparisons, _)| comparisons[span]);
            let met = all().filter(|&(rate, p99)| rate >= 0.95 && p99 <= 1.25).count();
            let (rates, p99s) = (all().map(|it| it.0), all().map(|it| it.1));
            print!("| {:.2} / {:.2} | {met} ", geometric_mean(rates), geometric_mean(p99s));
        }
        println!("| {:.0} |", geometric_mean(results.iter().map(|&(_, threads)| threads as f64)));
    }
}
