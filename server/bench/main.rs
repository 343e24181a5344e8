//! Drives the server with `wrk` on loopback, on each pool in turn, and prints medians.

mod programs;

use clap::Parser;
use programs::{Load, Result, Server, Wrk};
use std::time::Duration;

const POOLS: [&str; 2] = ["tokio", "pwqr"];
const MIX: [(&str, f64); 3] = [("customer", 0.8), ("file", 0.198), ("report", 0.002)];
const HEALTH_PER_SECOND: f64 = 100.0;
const SATURATING_CONNECTIONS: u32 = 256;
/// The share of tokio's capacity that the second load offers.
const PARTIAL: f64 = 0.7;
/// A trial in which the hypervisor withheld more of the CPUs than this is repeated.
const CALM: f64 = 0.05;

#[derive(Clone, Copy, Parser)]
struct Args {
    /// How many trials each pool gets on each load
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each lasts
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// How often to repeat a trial that had over 5% steal; the calmest counts
    #[arg(long, default_value_t = 1)]
    repeats: u32,
}

/// What one trial measured, by name.
type Figures = Vec<(String, f64)>;

/// Requests at random times. Pauses are much longer than answers take, so that the rate hardly
/// depends on the server.
fn arrivals(server: &Server, endpoint: &str, rate: f64, seconds: u32, seed: u32) -> Result<Wrk> {
    let connections = (rate / 5.0).clamp(64.0, 512.0) as u32;
    let mean_pause_ms = 1000.0 * f64::from(connections) / rate;
    Wrk::start(server, Load { mix: &[(endpoint, 1.0)], connections, mean_pause_ms, seconds, seed })
}

fn footprint(server: &Server, wrk: &mut Wrk) -> Result<Figures> {
    let mut threads = 0f64;
    while wrk.is_running()? {
        threads = threads.max(server.status("Threads:")?);
        std::thread::sleep(Duration::from_millis(100));
    }
    let megabytes = server.status("VmHWM:")? / 1024.0;
    Ok(vec![("most threads".into(), threads), ("peak memory, MB".into(), megabytes)])
}

fn saturate(server: &Server, seconds: u32, seed: u32) -> Result<Figures> {
    let connections = SATURATING_CONNECTIONS;
    let load = Load { mix: &MIX, connections, mean_pause_ms: 0.0, seconds, seed };
    let mut load = Wrk::start(server, load)?;
    let health = arrivals(server, "health", HEALTH_PER_SECOND, seconds, seed)?;
    let footprint = footprint(server, &mut load)?;
    let (load, health) = (load.finish()?, health.finish()?);
    let mut figures = vec![("requests a second".into(), load.per_second)];
    figures.push(("/health p99, ms".into(), health.p99_ms));
    Ok([figures, footprint].concat())
}

fn offer(server: &Server, rate: f64, seconds: u32, seed: u32) -> Result<Figures> {
    let rates = MIX.map(|(endpoint, share)| (endpoint, share * rate));
    let mut loads = Vec::new();
    for (n, (endpoint, rate)) in (0..).zip([&rates[..], &[("health", HEALTH_PER_SECOND)]].concat())
    {
        loads.push((endpoint, arrivals(server, endpoint, rate, seconds, 4 * seed + n)?));
    }
    let footprint = footprint(server, &mut loads[0].1)?;
    let mut figures = vec![("requests a second".into(), 0.0)];
    for (endpoint, load) in loads {
        let outcome = load.finish()?;
        figures[0].1 += outcome.per_second;
        figures.push((format!("/{endpoint} p99, ms"), outcome.p99_ms));
    }
    Ok([figures, footprint].concat())
}

/// The machine's stolen CPU time, and all of it.
fn steal() -> Result<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks = Vec::from_iter(stat.split_whitespace().skip(1).take(8).flat_map(str::parse::<f64>));
    Ok((*ticks.get(7).ok_or("/proc/stat has no steal time")?, ticks.iter().sum()))
}

fn calmest(repeats: u32, trial: impl Fn() -> Result<Figures>) -> Result<Figures> {
    let (mut least, mut best) = (f64::MAX, Vec::new());
    for _ in 0..=repeats {
        let (before, figures, after) = (steal()?, trial()?, steal()?);
        let share = (after.0 - before.0) / (after.1 - before.1);
        if share < least {
            (least, best) = (share, figures);
        }
        if least <= CALM {
            break;
        }
    }
    best.push(("steal, %".into(), 100.0 * least));
    Ok(best)
}

/// Prints a table, and returns tokio's median of the first figure.
fn compare(
    title: &str,
    Args { rounds, seconds, repeats }: Args,
    trial: impl Fn(&Server, u32, u32) -> Result<Figures>,
) -> Result<f64> {
    let mut trials = POOLS.map(|_| Vec::new());
    for round in 1..=rounds {
        for (pool, trials) in POOLS.iter().zip(&mut trials) {
            trials.push(calmest(repeats, || trial(&Server::start(pool)?, seconds, round))?);
        }
    }
    let spread = |pool: usize, row: usize| {
        let mut values = Vec::from_iter(trials[pool].iter().map(|figures| figures[row].1));
        values.sort_by(f64::total_cmp);
        [values[0], values[values.len() / 2], values[values.len() - 1]]
    };
    println!("\n| {title} | tokio | pwqr | pwqr / tokio |\n|---|---|---|---|");
    for (row, (name, _)) in trials[0][0].iter().enumerate() {
        let cell = |[least, median, most]: [f64; 3]| format!("{median:.1} ({least:.1}–{most:.1})");
        let (tokio, pwqr) = (spread(0, row), spread(1, row));
        println!("| {name} | {} | {} | {:.2} |", cell(tokio), cell(pwqr), pwqr[1] / tokio[1]);
    }
    Ok(spread(0, 0)[1])
}

fn main() -> Result<()> {
    let args = Args::parse();
    let rate = PARTIAL * compare("at saturation", args, saturate)?;
    let title = format!("at {}% of tokio's capacity", 100.0 * PARTIAL);
    compare(&title, args, |server, seconds, seed| offer(server, rate, seconds, seed)).map(drop)
}
