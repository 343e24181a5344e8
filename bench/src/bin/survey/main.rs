//! Prints how the policy does on simulated loads that are drawn at random, in families.

mod saturated;
mod scorecard;

use clap::{Parser, ValueEnum};
use pwqr_bench::scorecard::FAMILIES;

#[derive(Clone, Copy, Eq, PartialEq, ValueEnum)]
enum Table {
    /// Bursts, steps and mixes of jobs that need no CPU
    Scorecard,
    /// Full queues of jobs that also compute
    Saturated,
}

#[derive(Parser)]
struct Args {
    /// The seed of each family's first load
    #[arg(default_value_t = 0)]
    first: u32,
    /// How many loads to draw from each family
    #[arg(long, default_value_t = 40)]
    loads: u32,
    /// Print only this table
    #[arg(long)]
    only: Option<Table>,
    /// Instead, show the limits over time for the first load of this family of the scorecard
    #[arg(long, value_parser = clap::value_parser!(u8).range(..FAMILIES.len() as i64))]
    trace: Option<u8>,
}

fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

fn main() {
    let Args { first, loads, only, trace } = Args::parse();
    if let Some(family) = trace {
        return scorecard::trace(FAMILIES[usize::from(family)], first);
    }
    if only != Some(Table::Saturated) {
        scorecard::print(first..first + loads);
    }
    if only != Some(Table::Scorecard) {
        println!();
        saturated::print(first..first + loads);
    }
}
