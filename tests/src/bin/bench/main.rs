//! Runs pwqr and its peers in turn, each trial in a fresh process, and prints medians and spread.

mod dispatch;
mod loads;
mod operator;
mod pools;
mod reflexes;
mod report;

use clap::Parser;
use pools::PEERS;
use pwqr_tests::load::IO;
use report::Results;
use std::process::{Command, Stdio};

/// What one trial measured.
type Figures = Vec<(&'static str, f64)>;

/// A name, the pools to compare, and one trial.
type Scenario = (&'static str, &'static [&'static str], fn(&str) -> Figures);

const PWQR: &[&str] = &["pwqr"];
const SENTINELS: &[&str] = &["pwqr", "pwqr-sampling"];
const SURROUNDINGS: &[&str] = &["pwqr", "pwqr-sampling", "threadpool-1", "threadpool-32"];
const FASTEST: &[&str] = &["pwqr", "rayon", "threadpool-1"];

const SCENARIOS: &[Scenario] = &[
    ("io", PEERS, |pool| loads::mix(pool, IO)),
    ("fine", PEERS, |pool| loads::mix(pool, loads::FINE)),
    ("stall", PEERS, |pool| loads::mix(pool, loads::STALL)),
    ("cpu", PEERS, |pool| loads::mix(pool, loads::CPU)),
    ("fsync", PEERS, loads::fsync),
    ("tcp", PEERS, loads::tcp),
    ("phases", PEERS, loads::phases),
    ("memory", PEERS, loads::memory),
    ("below", SENTINELS, loads::below),
    ("quota-io", SURROUNDINGS, |pool| loads::quota(pool, IO)),
    ("quota-cpu", SURROUNDINGS, |pool| loads::quota(pool, loads::CPU)),
    ("crowded", SURROUNDINGS, loads::crowded),
    ("empty", PEERS, |pool| dispatch::empty(pool, 1_000_000, 1)),
    ("empty-10m", FASTEST, |pool| dispatch::empty(pool, 10_000_000, 1)),
    ("submitters", PEERS, |pool| dispatch::empty(pool, 1_000_000, 4)),
    ("round-trip", PEERS, dispatch::round_trip),
    ("nested", PEERS, dispatch::nested),
    ("footprint", PWQR, dispatch::footprint),
    ("handover", SENTINELS, |pool| reflexes::handover(pool, false)),
    ("handover-hinted", PWQR, |pool| reflexes::handover(pool, true)),
    ("shed", PWQR, reflexes::shed),
    ("checkpoint", PWQR, |_| reflexes::downsize(false)),
    ("preemptible", PWQR, |_| reflexes::downsize(true)),
    ("idle", PWQR, reflexes::idle),
    ("trickle", FASTEST, reflexes::trickle),
    ("convoy", PWQR, reflexes::convoy),
    ("sampler-50", PWQR, |_| reflexes::sampler(50)),
    ("sampler-500", PWQR, |_| reflexes::sampler(500)),
    ("sampler-5000", PWQR, |_| reflexes::sampler(5000)),
    ("set", PWQR, |_| operator::set()),
    ("list", PWQR, |_| operator::list()),
    ("polled", PWQR, |_| operator::polled()),
];

#[derive(Parser)]
struct Args {
    /// The scenarios to run; all of them by default
    #[arg(value_parser = SCENARIOS.iter().map(|scenario| scenario.0).collect::<Vec<_>>())]
    scenarios: Vec<String>,
    /// How many times to run each pool
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// Only these pools
    #[arg(long, value_delimiter = ',')]
    pools: Vec<String>,
    /// Draw a chart into this SVG file
    #[arg(long)]
    chart: Option<std::path::PathBuf>,
    /// Run one trial on this pool in this process, as for a profiler
    #[arg(long)]
    trial: Option<String>,
    #[arg(long, hide = true)]
    hog: bool,
    #[arg(long, hide = true)]
    idle_pool: bool,
}

/// The ticks that a hypervisor has withheld from this machine's CPUs, and all their ticks.
fn stolen_ticks() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|n| n.parse().unwrap()).collect();
    (ticks[7], ticks.iter().sum())
}

fn run(&(scenario, pools, _): &Scenario, args: &Args) -> Results {
    let (mut rows, before) = (Vec::new(), stolen_ticks());
    let pools = pools
        .iter()
        .filter(|pool| args.pools.is_empty() || args.pools.iter().any(|wanted| wanted == *pool));
    for &pool in std::iter::repeat_n(pools, args.rounds).flatten() {
        let mut trial = Command::new(std::env::current_exe().unwrap());
        let output =
            trial.args([scenario, "--trial", pool]).stderr(Stdio::inherit()).output().unwrap();
        match serde_json::from_slice::<Vec<(String, f64)>>(&output.stdout) {
            Ok(figures) => {
                rows.extend(figures.into_iter().map(|(metric, value)| (pool, metric, value)))
            }
            Err(_) => eprintln!("{scenario} on {pool} gave no result ({})", output.status),
        }
    }
    let after = stolen_ticks();
    Results { scenario, rows, stolen: (after.0 - before.0) / (after.1 - before.1) }
}

fn main() {
    let args = Args::parse();
    let mut chosen = SCENARIOS.iter().filter(|scenario| {
        args.scenarios.is_empty() || args.scenarios.iter().any(|name| name == scenario.0)
    });
    if args.hog {
        loads::hog();
    } else if args.idle_pool {
        operator::idle_pool();
    } else if let Some(pool) = &args.trial {
        println!("{}", serde_json::json!(chosen.next().unwrap().2(pool)));
    } else {
        println!("{} CPUs; median (lowest–highest) of {} rounds\n", pools::cpus(), args.rounds);
        let results: Vec<_> = chosen
            .map(|scenario| run(scenario, &args))
            .inspect(|results| println!("{}", results.table()))
            .collect();
        if let Some(path) = &args.chart {
            std::fs::write(path, report::chart(&results)).unwrap();
        }
    }
}
