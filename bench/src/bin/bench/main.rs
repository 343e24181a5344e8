//! Runs pwqr and its peers in turn, each trial in a fresh process, and prints medians and spread.

mod arrivals;
mod bottlenecks;
mod c_pool;
mod chart;
mod dispatch;
mod isolation;
mod labels;
mod many_cpus;
mod maps;
mod operator;
mod overload;
mod own_threads;
mod pools;
mod postgres;
mod reflexes;
mod report;
mod saturation;
mod scarcity;
mod setup;
mod shared;
mod sharing;
mod traffic;

use clap::{Parser, ValueEnum};
use pools::sites;
use pwqr_tests::cgroup::Cgroup;
use pwqr_tests::load::{self, CPU, FINE, IO, LONG, MIXED, PHASES, RPC, SIZES, SLOW, STALL, WEB};
use report::Results;
use saturation::modelled;
use std::process::{Command, Stdio};

/// A trial is repeated if the hypervisor withheld more than this share of the CPUs' time.
const TOLERABLE_STEAL: f64 = 0.05;

/// This program, even once a build has replaced it or for a user who cannot enter its directory.
const SELF: &str = "/proc/self/exe";

/// What one trial measured.
type Figures = Vec<(&'static str, f64)>;

/// A name, the pools to compare, and one trial.
type Scenario = (&'static str, &'static [&'static str], fn(&str) -> Figures);

const PWQR: &[&str] = &["pwqr"];
const ALL: &[&str] = &["pwqr", "x1", "x2", "x4", "x8", "x16", "x32", "tokio", "rayon"];
const OWN: &[&str] = &[
    "pwqr", "pool-c", "loop", "loop-c", "gate", "x1", "x2", "x4", "x8", "x16", "x32", "tokio",
    "rayon",
];
const GATED: &[&str] = &["gate", "ungated"];
const WIDE: &[&str] = &["pwqr", "x16", "x32", "x64", "x128", "x256", "tokio"];
const NARROW: &[&str] =
    &["pwqr", "pwqr-6", "loop", "loop-c", "gate", "x1", "x2", "x4", "x8", "x16"];
const KINDS: &[&str] = &["pwqr", "pwqr-6", "tokio"];
const UNLIMITED: &[&str] = &["pwqr", "tokio"];
const ROOMY: &[&str] = &["pwqr", "loop", "gate", "tokio"];
const FEW: &[&str] = &["pwqr", "x2", "x4"];
const EXTREMES: &[&str] = &["pwqr", "x1", "x32"];
const LARGE: &[&str] = &["pwqr", "x32", "tokio"];
const DISPATCHERS: &[&str] = &["pwqr", "x1", "x32", "tokio", "rayon", "blocking"];
const FASTEST: &[&str] = &["pwqr", "x1", "rayon"];

const SCENARIOS: &[Scenario] = &[
    ("cpu", OWN, |pool| modelled(pool, CPU)),
    ("long", ALL, |pool| modelled(pool, LONG)),
    ("varied", ALL, |pool| modelled(pool, load::VARIED)),
    ("io", OWN, |pool| modelled(pool, IO)),
    ("fine", OWN, |pool| modelled(pool, FINE)),
    ("stall", ALL, |pool| modelled(pool, STALL)),
    ("slow", ALL, |pool| modelled(pool, SLOW)),
    ("remote", WIDE, |pool| modelled(pool, load::REMOTE)),
    ("render", WIDE, |pool| modelled(pool, load::RENDER)),
    ("misses", WIDE, |pool| modelled(pool, load::MISSES)),
    ("tiers", WIDE, |pool| modelled(pool, load::TIERS)),
    ("web", OWN, |pool| modelled(pool, WEB)),
    ("rpc", OWN, |pool| modelled(pool, RPC)),
    ("phases", ALL, |pool| modelled(pool, PHASES)),
    ("files", ALL, saturation::files),
    ("fsync", ALL, saturation::fsync),
    ("tcp", ALL, saturation::tcp),
    ("memory", ALL, saturation::memory),
    ("web80", ALL, |pool| arrivals::requests(pool, WEB, 800.0)),
    ("sizes", ALL, |pool| arrivals::requests(pool, SIZES, 500.0)),
    ("mixed", ALL, |pool| arrivals::requests(pool, MIXED, 500.0)),
    ("surge", LARGE, arrivals::surge),
    ("surge-crowded", LARGE, |pool| sharing::crowded(|| arrivals::surge(pool))),
    ("stragglers", ROOMY, traffic::stragglers),
    ("watches", UNLIMITED, traffic::watches),
    ("aftermath", ROOMY, traffic::aftermath),
    ("hits", UNLIMITED, traffic::hits),
    ("step", UNLIMITED, traffic::step),
    ("slow-calls", UNLIMITED, traffic::slow_calls),
    ("residents", UNLIMITED, traffic::residents),
    ("batch-10ms", ROOMY, |pool| traffic::batch(pool, 100, 10)),
    ("batch-100ms", ROOMY, |pool| traffic::batch(pool, 100, 100)),
    ("batch-1000", UNLIMITED, |pool| traffic::batch(pool, 1000, 50)),
    ("steps-100ms", UNLIMITED, |pool| traffic::batch_of_steps(pool, 100, 100)),
    ("steps-400ms", UNLIMITED, |pool| traffic::batch_of_steps(pool, 400, 400)),
    ("steps-2s", UNLIMITED, |pool| traffic::batch_of_steps(pool, 400, 2000)),
    ("warm-burst", UNLIMITED, traffic::warm_burst),
    ("conns", NARROW, |pool| shared::conns(pool, sites(pool))),
    ("lockmix", NARROW, |pool| shared::lockmix(pool, sites(pool))),
    ("thrash", NARROW, |pool| shared::thrash(pool, sites(pool), 2, 16)),
    ("thrash-narrow", NARROW, |pool| shared::thrash(pool, sites(pool), 5, 4)),
    ("postgres", NARROW, |pool| postgres::transactions(pool, sites(pool))),
    ("late-kinds", FEW, |pool| shared::late_kinds(pool, 10, 8)),
    ("late-kinds-narrow", FEW, |pool| shared::late_kinds(pool, 5, 4)),
    ("many-cpus", FEW, |pool| many_cpus::trial("thrash-narrow", pool)),
    ("two-back-ends", UNLIMITED, shared::two_back_ends),
    ("reads-and-reports", PWQR, postgres::reads_and_reports),
    ("server-stall", NARROW, |pool| shared::stall(pool, sites(pool))),
    ("checkout", NARROW, |pool| shared::checkout(pool, sites(pool))),
    ("bystander", KINDS, |pool| isolation::bystander(pool, sites(pool), isolation::computes)),
    ("bystander-calls", KINDS, |pool| isolation::bystander(pool, sites(pool), isolation::calls)),
    ("outage", KINDS, |pool| isolation::outage(pool, sites(pool), isolation::computes)),
    ("outage-calls", KINDS, |pool| isolation::outage(pool, sites(pool), isolation::calls)),
    ("three-pools", &["pwqr", "fixed"], isolation::three_pools),
    ("connections-cpu", GATED, |pool| own_threads::connections(pool, CPU)),
    ("connections-fine", GATED, |pool| own_threads::connections(pool, FINE)),
    ("connections-web", GATED, |pool| own_threads::connections(pool, WEB)),
    ("connections-rpc", GATED, |pool| own_threads::connections(pool, RPC)),
    ("pass", &["gate"], own_threads::uncontended_pass),
    ("flood-2", PWQR, |_| overload::computing(2.0)),
    ("flood-10", PWQR, |_| overload::computing(10.0)),
    ("flood-calls-2", PWQR, |_| overload::calling(2.0)),
    ("flood-calls-10", PWQR, |_| overload::calling(10.0)),
    ("flood-slow-2", PWQR, |_| overload::calling_slowly(2.0)),
    ("flood-slow-10", PWQR, |_| overload::calling_slowly(10.0)),
    ("pause", PWQR, overload::pause::<450>),
    ("hang", PWQR, overload::pause::<3000>),
    ("refusals", &["pwqr", "loop", "gate", "x20", "tokio"], scarcity::refusals::<40>),
    ("refusals-narrow", &["pwqr", "x3", "tokio"], scarcity::refusals::<6>),
    ("timeouts", &["pwqr", "x6", "tokio"], scarcity::timeouts),
    ("timeouts-queued", &["pwqr", "x6", "tokio"], scarcity::queued_timeouts),
    ("descriptors", &["pwqr", "x168", "tokio"], scarcity::descriptors),
    ("buffers", &["pwqr", "x8"], scarcity::buffers::<0>),
    ("buffers-late", &["pwqr", "x8"], scarcity::buffers::<20>),
    ("fresh", PWQR, bottlenecks::fresh),
    ("children", EXTREMES, bottlenecks::children),
    ("backend", EXTREMES, bottlenecks::backend),
    ("onto-rayon", EXTREMES, bottlenecks::onto_rayon),
    ("convoy", PWQR, bottlenecks::convoy),
    ("quota", EXTREMES, |pool| sharing::quota(pool, IO, 0.5)),
    ("quota-low", EXTREMES, |pool| sharing::quota(pool, IO, 0.25)),
    ("quota-high", EXTREMES, |pool| sharing::quota(pool, IO, 0.75)),
    ("quota-cpu", EXTREMES, |pool| sharing::quota(pool, CPU, 0.75)),
    ("neighbour", &["pwqr", "x1", "x8", "x32"], sharing::neighbour),
    ("crowded", EXTREMES, |pool| sharing::crowded(|| saturation::synthetic(pool, IO))),
    ("sleepers", UNLIMITED, sharing::sleepers),
    ("one-pool", PWQR, |pool| sharing::pools(pool, 1)),
    ("pools", PWQR, |pool| sharing::pools(pool, 8)),
    ("exit", PWQR, |_| sharing::exit()),
    ("hinted", PWQR, |pool| saturation::hinted(pool, WEB)),
    ("numbered", PWQR, |pool| saturation::numbered(pool, 1.0)),
    ("below", PWQR, |pool| saturation::numbered(pool, 0.5)),
    ("empty", DISPATCHERS, |pool| dispatch::empty(pool, 1_000_000, 1)),
    ("empty-10m", FASTEST, |pool| dispatch::empty(pool, 10_000_000, 1)),
    ("labels", &["closure", "handle", "label", "with", "unique"], labels::empty),
    ("crawl", &["named", "automatic", "one-label", "fixed"], labels::crawl),
    ("hash-files", &["execute", "map", "unordered"], maps::hash_files),
    ("submitters", DISPATCHERS, |pool| dispatch::empty(pool, 1_000_000, 4)),
    ("round-trip", DISPATCHERS, dispatch::round_trip),
    ("nested", DISPATCHERS, dispatch::nested),
    ("footprint", PWQR, dispatch::footprint),
    ("handover", PWQR, |pool| reflexes::handover(pool, false)),
    ("handover-hinted", PWQR, |pool| reflexes::handover(pool, true)),
    ("urgent", PWQR, reflexes::urgent),
    ("spinning", PWQR, reflexes::spinning),
    ("shed", PWQR, reflexes::shed),
    ("checkpoint", PWQR, |_| reflexes::downsize(false)),
    ("preemptible", PWQR, |_| reflexes::downsize(true)),
    ("idle", PWQR, reflexes::idle),
    ("trickle", FASTEST, reflexes::trickle),
    ("sampler-50", PWQR, |_| reflexes::sampler(50)),
    ("sampler-500", PWQR, |_| reflexes::sampler(500)),
    ("sampler-5000", PWQR, |_| reflexes::sampler(5000)),
    ("set", PWQR, |_| operator::set()),
    ("list", PWQR, |_| operator::list()),
    ("tree", PWQR, |_| operator::tree()),
    ("polled", PWQR, |_| operator::polled()),
];

#[derive(Parser)]
struct Args {
    /// The scenarios to run; all of them by default
    #[arg(value_parser = SCENARIOS.iter().map(|scenario| scenario.0).collect::<Vec<_>>())]
    scenarios: Vec<String>,
    /// How many times to run each pool
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// How many times to repeat a trial that had over 5% steal; the least disturbed one counts
    #[arg(long, default_value_t = 2)]
    repeats: usize,
    /// For how many seconds the loads of independent jobs saturate a pool
    #[arg(long, default_value_t = 10)]
    seconds: u64,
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
    role: Option<Role>,
}

/// The other processes that scenarios need.
#[derive(Clone, Copy, ValueEnum)]
enum Role {
    Hog,
    Neighbour,
    Child,
    Exiting,
    IdlePool,
}

impl Role {
    fn command(self) -> Command {
        let mut command = Command::new(SELF);
        command.args(["--role", self.to_possible_value().unwrap().get_name()]);
        command
    }

    fn play(self) {
        match self {
            Self::Hog => sharing::hog(),
            Self::Neighbour => Cgroup::enter().map(|_cgroup| sharing::hog()).unwrap(),
            Self::Child => load::compute(LONG.cpu),
            Self::Exiting => sharing::exiting(),
            Self::IdlePool => operator::idle_pool(),
        }
    }
}

/// The ticks that a hypervisor has withheld from this machine's CPUs, and all their ticks.
fn stolen_ticks() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|n| n.parse().unwrap()).collect();
    (ticks[7], ticks.iter().sum())
}

/// One trial's figures, and its steal.
fn trial(scenario: &str, pool: &str, args: &Args) -> (Vec<(String, f64)>, f64) {
    let (mut command, before) = (Command::new(SELF), stolen_ticks());
    command.args(["--seconds", &args.seconds.to_string()]);
    let output =
        command.args([scenario, "--trial", pool]).stderr(Stdio::inherit()).output().unwrap();
    let after = stolen_ticks();
    // A figure that could not be had, such as the p99 of no jobs, arrives as null.
    let figures = serde_json::from_slice::<Vec<(String, Option<f64>)>>(&output.stdout)
        .inspect_err(|_| eprintln!("{scenario} on {pool} gave no result ({})", output.status))
        .unwrap_or_default();
    let figures = figures.into_iter().filter_map(|(metric, value)| Some((metric, value?)));
    (figures.collect(), (after.0 - before.0) / (after.1 - before.1).max(1.0))
}

fn run(&(scenario, pools, _): &Scenario, args: &Args) -> Results {
    let mut results = Results { scenario, ..Results::default() };
    let pools = pools
        .iter()
        .filter(|pool| args.pools.is_empty() || args.pools.iter().any(|wanted| wanted == *pool));
    for &pool in std::iter::repeat_n(pools, args.rounds).flatten() {
        let mut calmest = trial(scenario, pool, args);
        for _ in 0..args.repeats {
            if calmest.1 > TOLERABLE_STEAL {
                results.repeated += 1;
                let again = trial(scenario, pool, args);
                calmest = if again.1 < calmest.1 { again } else { calmest };
            }
        }
        let (figures, steal) = calmest;
        results.disturbed += usize::from(steal > TOLERABLE_STEAL);
        let figures = figures.into_iter().chain([("steal %".into(), (100.0 * steal).round())]);
        results.rows.extend(figures.map(|(metric, value)| (pool, metric, value)));
    }
    results
}

fn main() {
    let args = Args::parse();
    setup::LENGTH.get_or_init(|| std::time::Duration::from_secs(args.seconds));
    let mut chosen = SCENARIOS.iter().filter(|scenario| {
        args.scenarios.is_empty() || args.scenarios.iter().any(|name| name == scenario.0)
    });
    if let Some(role) = args.role {
        role.play();
    } else if let Some(pool) = &args.trial {
        println!("{}", serde_json::json!(chosen.next().unwrap().2(pool)));
    } else {
        println!("{} CPUs; median (lowest–highest) of {} rounds\n", setup::cpus(), args.rounds);
        let results: Vec<_> = chosen
            .map(|scenario| run(scenario, &args))
            .inspect(|results| println!("{}", results.table()))
            .collect();
        if let Some(path) = &args.chart {
            std::fs::write(path, chart::draw(&results)).unwrap();
        }
    }
}
