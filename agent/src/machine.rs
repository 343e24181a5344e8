//! What the rest of the machine is doing: how many threads are runnable, and whether CPUs idle.

use crate::policy::RunQueues;
use crate::probe::ProcFile;
use crate::sys::affinity::Affinity;
use crate::sys::clock;
use crate::sys::sched::{self, Cpu};
use nix::unistd::{SysconfVar, getpid, sysconf};
use std::time::Duration;

/// The kernel shows idle time in hundredths of a second, so reading it more often gains nothing.
const IDLE_SPACING: Duration = Duration::from_millis(20);
/// Enough for a CPU's line in `/proc/stat`.
const LINE_BYTES: usize = 256;

/// A reader of `/proc/loadavg` and `/proc/stat`. What cannot be read counts as zero.
#[derive(Debug)]
pub struct Machine {
    loadavg: ProcFile,
    stat: ProcFile,
    cpus: usize,
    /// The latest reading of idle ticks: its time, the CPUs that it covers, and their sum.
    idle: Option<(Duration, Affinity, u64)>,
}

impl Default for Machine {
    fn default() -> Self {
        let [loadavg, stat] =
            ["/proc/loadavg", "/proc/stat"].map(|at| ProcFile::new(Some(at.into())));
        Self { loadavg, stat, cpus: sched::online_cpus(), idle: None }
    }
}

impl Machine {
    /// The run queues now.
    pub fn run_queues(&self) -> RunQueues {
        let mut line = [0; LINE_BYTES];
        let runnable = self.loadavg.read(&mut line).ok().and_then(|len| runnable(&line[..len]));
        RunQueues { runnable: runnable.unwrap_or(0).saturating_sub(1), cpus: self.cpus }
    }

    /// The idle time on the process's CPUs that has shown since the last call, counting only while
    /// `wanted` is true without a break.
    pub fn idle_time(&mut self, wanted: bool) -> Duration {
        let now = clock::now();
        if wanted && self.idle.as_ref().is_some_and(|(read, ..)| now - *read < IDLE_SPACING) {
            return Duration::ZERO;
        }
        let before = self.idle.take();
        self.idle = wanted.then(|| self.read_idle(now)).flatten();
        match (before, &self.idle, sysconf(SysconfVar::CLK_TCK)) {
            (Some((_, were, before)), Some((_, cpus, after)), Ok(Some(hertz))) if were == *cpus => {
                Duration::from_secs_f64(after.saturating_sub(before) as f64 / hertz as f64)
            }
            _ => Duration::ZERO,
        }
    }

    fn read_idle(&self, now: Duration) -> Option<(Duration, Affinity, u64)> {
        let (cpus, mut text) =
            (Affinity::of(getpid()).ok()?, vec![0; LINE_BYTES * (self.cpus + 1)]);
        let len = self.stat.read(&mut text).ok()?;
        let ticks = idle_ticks(&text[..len], |cpu| cpus.contains(cpu));
        Some((now, cpus, ticks))
    }
}

/// The fourth field is `runnable/total`; see proc_loadavg(5).
fn runnable(line: &[u8]) -> Option<usize> {
    std::str::from_utf8(line).ok()?.split(' ').nth(3)?.split_once('/')?.0.parse().ok()
}

/// A CPU's fourth and fifth numbers are idle and iowait; see proc_stat(5).
fn idle_ticks(text: &[u8], counts: impl Fn(Cpu) -> bool) -> u64 {
    let of_line = |line: &str| {
        let mut fields = line.strip_prefix("cpu")?.split(' ');
        counts(Cpu(fields.next()?.parse().ok()?)).then_some(())?;
        fields.skip(3).take(2).map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>()
    };
    String::from_utf8_lossy(text).lines().filter_map(of_line).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_runnable_count() {
        assert_eq!(runnable(b"0.52 0.19 0.07 13/118 2588\n"), Some(13));
        assert_eq!(runnable(b"0.52 0.19 0.07 13"), None);
    }

    #[test]
    fn sums_idle_and_iowait_of_the_allowed_cpus() {
        let text = b"cpu  9 9 9 900 90 9\ncpu0 1 1 1 100 10 1\ncpu1 1 1 1 200 20 1\n\
            cpu12 1 1 1 400 40 1\nintr 5 5 5 5 5 5";
        assert_eq!(idle_ticks(text, |cpu| cpu != Cpu(1)), 550);
    }
}
