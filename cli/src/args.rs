//! The command line. Help, completions and pwqrctl(1) all come from it.

use clap::{Parser, Subcommand};
use pwqr_core::control::{ControlError, Pid, PoolStatus, Process};
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

/// Watch and retune the pwqr thread pools of running processes
#[derive(Parser)]
#[command(
    name = "pwqrctl",
    version,
    after_help = "Start with `pwqrctl list`, or `pwqrctl demo`. The manual: `pwqrctl man`."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Args)]
pub struct Target {
    /// The process
    #[arg(value_parser = pid)]
    pub pid: Pid,
    /// The pool or regulator; the oldest by default
    #[arg(long, value_name = "NAME")]
    pub pool: Option<String>,
    /// The same by number, as doctor gives it where a name is hard to type
    #[arg(long, value_name = "N", conflicts_with = "pool")]
    pub pool_id: Option<u64>,
}

impl Target {
    pub fn names_pool(&self) -> bool {
        self.pool.is_some() || self.pool_id.is_some()
    }

    pub fn open(&self) -> Result<(Process, PoolStatus), ControlError> {
        let process = Process::open(self.pid)?;
        let pool = match self.pool_id.map(|id| id.to_string()) {
            None => process.pool(self.pool.as_deref())?,
            Some(id) => {
                let pools = process.pools()?;
                let known = Vec::from_iter(pools.iter().map(|pool| pool.id.to_string()));
                let index = known.iter().position(|known| *known == id);
                let unknown = ControlError::NoSuchPool { pid: self.pid, name: id, known };
                process.pool_by_id(pools[index.ok_or(unknown)?].id)?
            }
        };
        Ok((process, pool))
    }
}

/// Some pools: all that can be found, unless the arguments narrow them.
#[derive(clap::Args, Clone, Default)]
pub struct Selection {
    /// Only this process
    #[arg(value_parser = pid)]
    pub pid: Option<Pid>,
    /// Only pools with this name
    #[arg(long, value_name = "NAME")]
    pub pool: Option<String>,
}

#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// List the pools of every process
    List {
        #[command(flatten)]
        format: Format,
    },
    /// Show a pool's gauges, and its tunables with where each value came from
    Status {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: Format,
    },
    /// Say what holds each pool and each kind of job now, and what has changed lately
    #[command(mut_arg("pool", |arg| arg.help("Only this pool")))]
    Why {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: Format,
    },
    /// Show each thread's job, its age and share of a CPU, and what it waits on
    Threads {
        #[command(flatten)]
        target: Target,
        /// Show only the threads that are in no pool, grouped by name
        #[arg(long)]
        others: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show each kind of job: its limit, queue and rate, and the time that its jobs have taken
    Jobs {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: Format,
    },
    /// Print one gauge or tunable, limit.KIND, or degraded, name or mode
    Get {
        #[command(flatten)]
        target: Target,
        /// Its name
        key: String,
        #[command(flatten)]
        format: Format,
    },
    /// Set a tunable, and return once the application has applied or refused it
    Set {
        #[command(flatten)]
        target: Target,
        /// The tunable, or limit.KIND
        key: String,
        /// Its new value, such as 8, 50%, 250us or off
        #[arg(allow_negative_numbers = true)]
        value: String,
        #[command(flatten)]
        format: Format,
    },
    /// Set how many threads a pool keeps runnable
    SetConcurrency {
        #[command(flatten)]
        target: Target,
        /// A number, a share of the CPUs such as 50%, or auto
        #[arg(allow_negative_numbers = true)]
        n: String,
        #[command(flatten)]
        format: Format,
    },
    /// Set how many jobs of one kind may be in flight
    SetLimit {
        #[command(flatten)]
        target: Target,
        /// The kind, as `pwqrctl jobs` shows it
        kind: String,
        /// A number, or auto
        #[arg(allow_negative_numbers = true)]
        n: String,
        #[command(flatten)]
        format: Format,
    },
    /// Take back the edits of a tunable, so that it has the application's own value again
    Reset {
        #[command(flatten)]
        target: Target,
        /// The tunable, or limit.KIND
        key: String,
        #[command(flatten)]
        format: Format,
    },
    /// Describe every tunable, or show a pool's values and where each came from
    Tunables {
        #[command(flatten)]
        selection: Selection,
        #[command(flatten)]
        format: Format,
    },
    /// Stop a pool from starting jobs
    Suspend {
        #[command(flatten)]
        target: Target,
    },
    /// Let a suspended pool start jobs again
    Resume {
        #[command(flatten)]
        target: Target,
    },
    /// Print a process's tunables as TOML that PWQR_CONFIG reads back
    Dump {
        /// The process
        #[arg(value_parser = pid)]
        pid: Pid,
        /// Only this pool
        #[arg(long, value_name = "NAME")]
        pool: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Check a config file, and list each mistake with its line
    Check {
        /// The file
        file: PathBuf,
    },
    /// Print a line about a pool at intervals
    Watch {
        #[command(flatten)]
        target: Target,
        /// The time between lines
        #[arg(long, short, default_value = "1s", value_parser = interval, value_name = "TIME")]
        interval: Duration,
        /// Stop after this many lines
        #[arg(long, short, value_name = "N")]
        count: Option<u64>,
        #[command(flatten)]
        format: Format,
    },
    /// Show pools, their threads and their jobs on the full screen, with keys to retune them
    Top {
        #[command(flatten)]
        selection: Selection,
    },
    /// Print gauges, tunables and histograms in the Prometheus text format
    Metrics {
        #[command(flatten)]
        selection: Selection,
        /// Serve them over HTTP at /metrics; a port alone means loopback
        #[arg(long, value_name = "ADDR", value_parser = address, conflicts_with = "json")]
        listen: Option<SocketAddr>,
        #[command(flatten)]
        format: Format,
    },
    /// Check this machine, or watch pools for a second and say what holds them back
    Doctor {
        #[command(flatten)]
        selection: Selection,
        /// Exit with 8 if there is a problem
        #[arg(long)]
        check: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Serve every pool as a file tree until interrupted; see pwqrfs(5)
    Mount {
        /// Where to mount it
        dir: PathBuf,
        /// Let other users in, each to their own processes
        #[arg(long)]
        allow_other: bool,
    },
    /// Unmount the file tree, even if it is in use
    Unmount {
        /// Where it is mounted
        dir: PathBuf,
    },
    /// Compare pwqr with fixed and unlimited pools on five loads, in under a minute
    Demo {
        /// Keep a loaded pool running instead, to try the other commands on
        #[arg(long)]
        serve: bool,
    },
    /// Print a completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Show or install the manual
    Man {
        /// The page, such as pwqr-tunables or pwqrfs
        #[arg(default_value = "pwqrctl", conflicts_with = "install")]
        page: String,
        /// Write every page under this directory, such as ~/.local/share/man
        #[arg(long, value_name = "DIR")]
        install: Option<PathBuf>,
        /// Print the page's source, as is also done into a file
        #[arg(long, conflicts_with = "install")]
        roff: bool,
    },
}

fn pid(text: &str) -> Result<Pid, &'static str> {
    text.trim().parse().map(Pid).map_err(|_| "expected a process id; `pwqrctl list` shows them")
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim();
    match text.strip_prefix(':').unwrap_or(text).parse() {
        Ok(port) => Some((Ipv4Addr::LOCALHOST, port).into()),
        Err(_) => text.to_socket_addrs().ok().and_then(|mut found| found.next()),
    }
    .ok_or("expected a port, or an address and a port such as 127.0.0.1:9464")
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(&text.to_lowercase())
        .or_else(|_| humantime::parse_duration(&format!("{text}s")));
    time.ok()
        .filter(|time| *time >= Duration::from_millis(1))
        .ok_or("expected a time of at least 1ms, such as 500ms or 2s")
}
