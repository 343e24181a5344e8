//! Whether the process's CPUs idle.

use crate::probe::ProcFile;
use crate::sys::affinity::Affinity;
use crate::sys::sched::{self, Cpu};
use crate::sys::{clock, is_out_of_descriptors};
use nix::unistd::{SysconfVar, getpid, sysconf};
use std::collections::HashSet;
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
        machine.read_idle(Duration::ZERO);
        machine
    }
}

impl Machine {
    /// Whether idle time is kept from this process. systemd's `ProcSubset=pid` hides the file,
    /// gVisor fills it with zeros, and lxcfs may leave no way to tell which lines are ours.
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
        let idle = self.read(&cpus)?.iter().map(|ticks| ticks.idle).sum();
        Some((now, cpus, idle))
    }

    fn read(&mut self, cpus: &Affinity) -> Option<Vec<Ticks>> {
        let mut text = vec![0; LINE_BYTES * (self.cpus + 1)];
        let ticks = self.stat.read(&mut text).map(|len| Ticks::of(cpus.iter(), &text[..len]));
        self.is_blind = match &ticks {
            Ok(ticks) => ticks.iter().all(|ticks| ticks.all == 0),
            // A shortage of descriptors may pass, and the sampler reports it.
            Err(error) => !is_out_of_descriptors(error),
        };
        ticks.ok()
    }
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
    /// Those of the `allowed` CPUs in the text of `/proc/stat`, or none if they cannot be told from the rest.
    ///
    /// lxcfs shows only a container's CPUs, and numbers them from 0. So if a CPU has no line, the numbers
    /// mean nothing. All the lines are then ours, unless we are kept to fewer CPUs than the container.
    pub fn of(allowed: impl Iterator<Item = Cpu>, text: &[u8]) -> Vec<Self> {
        let allowed: HashSet<_> = allowed.map(|Cpu(cpu)| cpu).collect();
        let all = Self::parse(text);
        let ours = Vec::from_iter(all.iter().copied().filter(|it| allowed.contains(&it.cpu.0)));
        match allowed.len() {
            count if ours.len() == count => ours,
            count if all.len() <= count => all,
            _ => Vec::new(),
        }
    }

    /// Each CPU's; see proc_stat(5).
    fn parse(text: &[u8]) -> Vec<Self> {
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

    fn idle(allowed: &[u32]) -> Vec<u64> {
        let text = b"cpu0 1 1 1 10 0 1 1 1\ncpu1 1 1 1 20 0 1 1 1";
        Ticks::of(allowed.iter().copied().map(Cpu), text).iter().map(|it| it.idle).collect()
    }

    #[test]
    fn idle_time_on_a_forbidden_cpu_does_not_count() {
        assert_eq!(idle(&[1]), [20]);
    }

    #[test]
    fn renumbered_cpus_count_unless_some_may_be_forbidden() {
        for allowed in [&[4, 5][..], &[1, 2], &[4, 5, 6, 7]] {
            assert_eq!(idle(allowed), [10, 20]);
        }
        assert_eq!(idle(&[5]), []);
    }
}
