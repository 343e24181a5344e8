//! The command line. Help, completions and pwqrctl(1) all come from it.

use clap::{Parser, Subcommand};
use pwqr_core::control::{ControlError, Pid, PoolStatus, Process};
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
}

impl Target {
    pub fn open(&self) -> Result<(Process, PoolStatus), ControlError> {
        let process = Process::open(self.pid)?;
        process.pool(self.pool.as_deref()).map(|pool| (process, pool))
    }
}

/// Some pools: all that can be found, unless the arguments narrow them.
#[derive(clap::Args, Default)]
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
    /// Show each thread's state, CPU, time in its job and where it is blocked
    Threads {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        format: Format,
    },
    /// Print one gauge or tunable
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
        /// The tunable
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
    /// Show pools and their history on the full screen, with keys to retune them
    Top {
        #[command(flatten)]
        selection: Selection,
    },
    /// Print gauges, tunables and histograms in the Prometheus text format
    Metrics {
        #[command(flatten)]
        selection: Selection,
        #[command(flatten)]
        format: Format,
    },
    /// Check this machine, or say in plain words what holds a process's pools back
    Doctor {
        #[command(flatten)]
        selection: Selection,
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
    /// Compare pwqr with three fixed pools on three loads, in about twenty seconds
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
    },
}

fn pid(text: &str) -> Result<Pid, &'static str> {
    text.trim().parse().map(Pid).map_err(|_| "expected a process id; `pwqrctl list` shows them")
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(&text.to_lowercase())
        .or_else(|_| humantime::parse_duration(&format!("{text}s")));
    time.ok()
        .filter(|time| *time >= Duration::from_millis(1))
        .ok_or("expected a time of at least 1ms, such as 500ms or 2s")
}
