//! Whether the process's CPUs idle.

use crate::probe::ProcFile;
use crate::sys::affinity::Affinity;
use crate::sys::sched::{self, Cpu};
use crate::sys::{clock, is_out_of_descriptors};
use nix::unistd::{SysconfVar, getpid, sysconf};
use std::time::Duration;

/// The kernel shows idle time in hundredths of a second, so reading it more often gains nothing.
const IDLE_SPACING: Duration = Duration::from_millis(10);
/// Enough for a CPU's line in `/proc/stat`.
const LINE_BYTES: usize = 256;

/// Where `/proc/stat` is hidden or is not kept up, no CPU ever seems idle.
#[derive(Debug)]
pub struct Machine {
    stat: ProcFile,
    cpus: usize,
    /// The latest reading of idle ticks: its time, the CPUs that it covers, and their sum.
    idle: Option<(Duration, Affinity, u64)>,
    is_blind: bool,
}

impl Default for Machine {
    fn default() -> Self {
        let (stat, cpus) = (ProcFile::new(Some("/proc/stat".into())), sched::online_cpus());
        let mut machine = Self { stat, cpus, idle: None, is_blind: false };
        machine.read();
        machine
    }
}

impl Machine {
    /// Whether idle time is kept from this process. systemd's `ProcSubset=pid` hides the file, and
    /// gVisor fills it with zeros.
    pub fn is_blind(&self) -> bool {
        self.is_blind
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

    fn read_idle(&mut self, now: Duration) -> Option<(Duration, Affinity, u64)> {
        let cpus = Affinity::of(getpid()).ok()?;
        let idle = idle_ticks(&self.read()?, &cpus);
        Some((now, cpus, idle))
    }

    fn read(&mut self) -> Option<Vec<Ticks>> {
        let mut text = vec![0; LINE_BYTES * (self.cpus + 1)];
        let ticks = self.stat.read(&mut text).map(|len| Ticks::parse(&text[..len]));
        self.is_blind = match &ticks {
            Ok(ticks) => ticks.iter().all(|ticks| ticks.all == 0),
            // A shortage of descriptors may pass, and the sampler reports it.
            Err(error) => !is_out_of_descriptors(error),
        };
        ticks.ok()
    }
}

/// The sum for `cpus`.
fn idle_ticks(all: &[Ticks], cpus: &Affinity) -> u64 {
    let ours = all.iter().filter(|ticks| cpus.contains(ticks.cpu));
    ours.map(|ticks| ticks.idle).sum()
}

/// How a CPU has spent its clock ticks since boot.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Ticks {
    /// Whose they are.
    pub cpu: Cpu,
    /// Running a thread.
    pub busy: u64,
    /// With none to run, whether or not one waited for I/O.
    pub idle: u64,
    /// Those, and the ones that interrupts and a hypervisor took.
    pub all: u64,
}

impl Ticks {
    /// Each CPU's, from the text of `/proc/stat`; see proc_stat(5).
    pub fn parse(text: &[u8]) -> Vec<Self> {
        let of_line = |line: &str| {
            let (cpu, ticks) = line.strip_prefix("cpu")?.split_once(' ')?;
            let ticks = Vec::<u64>::from_iter(ticks.split(' ').flat_map(str::parse));
            let [user, nice, system, idle, iowait, irq, softirq, steal] = *ticks.first_chunk()?;
            let (cpu, busy, idle) = (Cpu(cpu.parse().ok()?), user + nice + system, idle + iowait);
            Some(Self { cpu, busy, idle, all: busy + idle + irq + softirq + steal })
        };
        String::from_utf8_lossy(text).lines().filter_map(of_line).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_ticks_of_each_cpu() {
        let text = b"cpu  9 9 9 900 90 9 9 9 9 9\ncpu0 1 2 3 100 10 4 5 6 7 8\n\
            cpu12 1 1 1 400 40 1 1 1\ncpu13 1 1 1 4\nintr 5 5 5 5 5 5 5 5 5";
        let first = Ticks { cpu: Cpu(0), busy: 6, idle: 110, all: 131 };
        let second = Ticks { cpu: Cpu(12), busy: 3, idle: 440, all: 446 };
        assert_eq!(Ticks::parse(text), [first, second]);
    }

    #[test]
    fn idle_time_on_a_forbidden_cpu_does_not_count() {
        let ours = Affinity::of(getpid()).unwrap();
        let Cpu(last) = ours.iter().last().unwrap();
        let text = format!("cpu{last} 1 1 1 100 10 1 1 1\ncpu{} 1 1 1 400 40 1 1 1", last + 1);
        assert_eq!(idle_ticks(&Ticks::parse(text.as_bytes()), &ours), 110);
    }
}
