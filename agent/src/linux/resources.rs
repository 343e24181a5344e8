//! How many descriptors and how much memory are in use, and how much may be.

use crate::cgroup;
use crate::fork::PerProcess;
use crate::policy::{Readings, Usage};
use crate::sys::{clock, is_out_of_descriptors};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{SysconfVar, sysconf};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;
use std::{fs, io};

/// Unless a pool is near a limit, reading may take one part in this many of a CPU.
const COST_DIVISOR: u32 = 400;
/// For how long the list of cgroups that limit memory is used.
const MAX_AGE: Duration = Duration::from_secs(1);

/// Where one version of cgroups keeps its figures for memory.
struct Names {
    limits: &'static [&'static str],
    usage: &'static str,
    /// The lines of `memory.stat` that count what the kernel can reclaim.
    cache: &'static [&'static str],
}

static VERSIONS: [Names; 2] = [
    Names {
        limits: &["memory.limit_in_bytes"],
        usage: "memory.usage_in_bytes",
        cache: &["total_active_file", "total_inactive_file"],
    },
    Names {
        limits: &["memory.max", "memory.high"],
        usage: "memory.current",
        cache: &["active_file", "inactive_file", "slab_reclaimable"],
    },
];

/// A cgroup with a limit on its memory.
struct Limited {
    dir: PathBuf,
    names: &'static Names,
    limit: u64,
    /// The first reading since the figure for the cache changed.
    last_news: Option<Reading>,
}

/// In bytes.
#[derive(Clone, Copy)]
struct Reading {
    cache: u64,
    used: u64,
    own: u64,
}

impl Limited {
    fn of(dir: PathBuf) -> Option<Self> {
        VERSIONS.iter().find_map(|names| {
            let limit = names.limits.iter().flat_map(|file| number(&dir.join(file))).min()?;
            // In v1, no limit is the largest whole number of pages that is a positive `i64`.
            (limit < 1 << 62).then(|| Self { dir: dir.clone(), names, limit, last_news: None })
        })
    }

    /// `own` is the process's anonymous memory.
    fn read(&mut self, own: u64) -> io::Result<Usage> {
        let stat = fs::read_to_string(self.dir.join("memory.stat"))?;
        let cache: u64 = self.names.cache.iter().flat_map(|name| field(&stat, name)).sum();
        let charged = number(&self.dir.join(self.names.usage))?;
        let now = Reading { cache, used: charged.saturating_sub(cache), own };
        let then =
            *self.last_news.insert(self.last_news.filter(|it| it.cache == cache).unwrap_or(now));
        // The kernel may leave `memory.stat` as it was for seconds. At the limit, what the process takes
        // meanwhile replaces cache, and so would not show at all.
        let is_at_limit = charged > self.limit - self.limit / 20;
        let least = if is_at_limit { (then.used + own).saturating_sub(then.own) } else { 0 };
        Ok(Usage { used: now.used.max(least), limit: self.limit })
    }
}

fn own_memory() -> io::Result<u64> {
    let statm = fs::read_to_string("/proc/self/statm")?;
    let pages = Vec::<u64>::from_iter(statm.split(' ').flat_map(str::parse));
    let [_, resident, shared] = *pages.first_chunk().ok_or(io::ErrorKind::InvalidData)?;
    Ok(resident.saturating_sub(shared) * sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or_default() as u64)
}

fn number(path: &Path) -> io::Result<u64> {
    fs::read_to_string(path)?.trim().parse().map_err(io::Error::other)
}

/// The number that follows `name` at the start of a line.
fn field(text: &str, name: &str) -> io::Result<u64> {
    let value = |line: &str| {
        line.strip_prefix(name)?.strip_prefix(' ')?.split_whitespace().next()?.parse().ok()
    };
    text.lines().find_map(value).ok_or_else(|| io::ErrorKind::InvalidData.into())
}

fn descriptors() -> io::Result<Usage> {
    let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
    // Since Linux 6.2 the directory's size is the count. Before that it is 0.
    let used = match fs::metadata("/proc/self/fd")?.len() {
        0 => fs::read_dir("/proc/self/fd").map(|entries| entries.count() as u64),
        count => Ok(count),
    };
    let used =
        used.or_else(|error| if is_out_of_descriptors(&error) { Ok(limit) } else { Err(error) })?;
    Ok(Usage { used, limit })
}

fn machine_memory() -> io::Result<Usage> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let (limit, available) =
        (field(&text, "MemTotal:")? << 10, field(&text, "MemAvailable:")? << 10);
    Ok(Usage { used: limit.saturating_sub(available), limit })
}

/// The process's latest readings, which all of its pools share.
#[derive(Default)]
struct Shared {
    /// `/proc/self/cgroup` as it was when `dirs` was worked out.
    membership: Vec<u8>,
    dirs: Vec<PathBuf>,
    limited: Vec<Limited>,
    limited_until: Duration,
    readings: Readings,
    is_blind: [bool; 2],
    read_at: Duration,
    due: Duration,
}

impl Shared {
    fn refresh_limits(&mut self) -> io::Result<()> {
        let membership = fs::read("/proc/self/cgroup")?;
        if membership != self.membership {
            self.dirs =
                cgroup::directories("memory", &membership, &fs::read("/proc/self/mountinfo")?);
            self.membership = membership;
        }
        let renew = |dir: &PathBuf| {
            let last_news =
                self.limited.iter().find(|it| it.dir == *dir).and_then(|it| it.last_news);
            Some(Limited { last_news, ..Limited::of(dir.clone())? })
        };
        self.limited = self.dirs.iter().filter_map(renew).collect();
        self.limited_until = clock::now() + MAX_AGE;
        Ok(())
    }

    fn refresh(&mut self, urgent: bool) {
        let now = clock::now();
        if !urgent && now < self.due {
            return;
        }
        // Out of descriptors, the last limits are a better guess than none.
        let limits = if now < self.limited_until { Ok(()) } else { self.refresh_limits() };
        let began = clock::own_cpu_time();
        let memory = Vec::from_iter(
            self.limited
                .iter_mut()
                .map(|it| it.read(own_memory()?))
                .chain([machine_memory()])
                .chain(limits.err().map(Err)),
        );
        let tightest = |all: &[io::Result<Usage>]| {
            let is_blind =
                all.iter().any(|it| it.as_ref().is_err_and(|it| !is_out_of_descriptors(it)));
            (
                all.iter().flatten().copied().min_by_key(|it| it.limit.saturating_sub(it.used)),
                is_blind,
            )
        };
        let both = [tightest(&[descriptors()]), tightest(&memory)];
        (self.readings, self.is_blind) = (both.map(|it| it.0), both.map(|it| it.1));
        let cost = clock::own_cpu_time().saturating_sub(began);
        (self.read_at, self.due) = (now, now + (cost * COST_DIVISOR).min(MAX_AGE));
    }
}

static SHARED: PerProcess<Mutex<Shared>> = PerProcess::new();

/// The process's readings, as fresh as can be afforded.
pub fn latest() -> Readings {
    let mut shared = crate::lock(SHARED.get());
    shared.refresh(false);
    shared.readings
}

/// One pool's view of the readings.
#[derive(Debug, Default)]
pub struct Lookout {
    seen: Duration,
    is_blind: [bool; 2],
}

impl Lookout {
    /// The readings that are new to this pool. They are taken afresh if `urgent`, or if that is due.
    pub fn look(&mut self, urgent: bool) -> Readings {
        // The agent must not wait for another reader.
        let Ok(mut shared) = SHARED.get().try_lock() else { return Readings::default() };
        shared.refresh(urgent);
        self.is_blind = shared.is_blind;
        let is_new = std::mem::replace(&mut self.seen, shared.read_at) != shared.read_at;
        if is_new { shared.readings } else { Readings::default() }
    }

    /// Whether each is missing, or covers only some of the limits.
    pub fn is_blind(&self) -> [bool; 2] {
        self.is_blind
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(files: &[(&str, &str)]) -> Option<(u64, u64)> {
        let dir = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(dir.path().join(name), text).unwrap());
        Limited::of(dir.path().into())
            .map(|mut it| it.read(0).unwrap())
            .map(|it| (it.used, it.limit))
    }

    #[test]
    fn cache_is_not_use_in_either_version() {
        let stat = "active_file 1\nshmem 9\ntotal_inactive_file 20\ntotal_active_file 30\n";
        let v1 = |limit| {
            [
                ("memory.limit_in_bytes", limit),
                ("memory.usage_in_bytes", "200\n"),
                ("memory.stat", stat),
            ]
        };
        assert_eq!(
            [v1("300\n"), v1("9223372036854771712\n")].map(|it| usage(&it)),
            [Some((150, 300)), None]
        );

        let stat = "file 70\nshmem 9\ninactive_file 20\nactive_file 30\nslab_reclaimable 5\n";
        let v2 = |max, high| {
            [
                ("memory.max", max),
                ("memory.high", high),
                ("memory.current", "200\n"),
                ("memory.stat", stat),
            ]
        };
        let all = [v2("300\n", "max\n"), v2("300\n", "250\n"), v2("max\n", "max\n")];
        assert_eq!(all.map(|it| usage(&it)), [Some((145, 300)), Some((145, 250)), None]);
    }

    #[test]
    fn what_the_process_takes_at_the_limit_shows_although_the_figure_for_the_cache_is_stale() {
        let dir = tempfile::tempdir().unwrap();
        let write = |name, text| fs::write(dir.path().join(name), text).unwrap();
        write("memory.max", "300");
        write("memory.current", "300");
        write("memory.stat", "inactive_file 250");
        let mut cgroup = Limited::of(dir.path().into()).unwrap();
        assert_eq!([40, 140].map(|own| cgroup.read(own).unwrap().used), [50, 150]);
        write("memory.stat", "inactive_file 170");
        assert_eq!(cgroup.read(140).unwrap().used, 130);
    }
}
