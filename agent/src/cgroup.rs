//! The CPU quota of a cgroup and its ancestors, in v1 and v2.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

/// A share of CPU time, in thousandths of a CPU.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Quota(pub u64);

impl Quota {
    /// Parses `"<quota> <period>"`. `None` means no limit: `max`, `-1`, or nonsense.
    pub fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split_whitespace().map(str::parse::<u64>);
        let (quota, period) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        quota.checked_mul(1000)?.checked_div(period).map(Self)
    }

    /// The share in CPUs.
    pub fn cpus(self) -> f64 {
        self.0 as f64 / 1000.0
    }

    /// The threads that it takes to use this share.
    pub fn threads(self) -> usize {
        usize::try_from(self.0.div_ceil(1000)).unwrap_or(usize::MAX).max(1)
    }

    /// The tightest limit set on any of these cgroup directories.
    pub fn tightest(dirs: &[PathBuf]) -> Option<Self> {
        let of = |dir: &PathBuf| {
            let read = |file| fs::read_to_string(dir.join(file)).ok();
            let v1 =
                || Some(format!("{} {}", read("cpu.cfs_quota_us")?, read("cpu.cfs_period_us")?));
            Self::parse(&read("cpu.max").or_else(v1)?)
        };
        dirs.iter().filter_map(of).min()
    }
}

/// The directories whose quota binds this process, given its `cgroup` and `mountinfo` files: its own
/// cgroup and each ancestor that is mounted.
pub fn directories(cgroup: &[u8], mountinfo: &[u8]) -> Vec<PathBuf> {
    let mut dirs = Vec::new();
    for line in cgroup.split(|&byte| byte == b'\n') {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        let (Some(controllers), Some(path)) = (fields.next(), fields.next()) else { continue };
        let version = match controllers {
            b"" => Version::Two,
            list if lists_cpu(list) => Version::One,
            _ => continue,
        };
        let mounts = mountinfo.split(|&byte| byte == b'\n').filter_map(Mount::parse);
        for mount in mounts.filter(|mount| mount.version == version) {
            if let Some(below) = mount.locate(Path::new(OsStr::from_bytes(path))) {
                dirs.extend(below.ancestors().map(|dir| mount.point.join(dir)));
            }
        }
    }
    dirs
}

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// A mounted hierarchy that may hold the CPU controller.
struct Mount {
    version: Version,
    root: PathBuf,
    point: PathBuf,
}

impl Mount {
    /// Where this process's `cgroup` is, below the mount point.
    ///
    /// Both paths start from the root of the process's cgroup namespace. So a mount from outside
    /// that has a root such as `/../..`, and hides one name on the way down for each `..`.
    fn locate(&self, cgroup: &Path) -> Option<PathBuf> {
        let shared =
            self.root.components().zip(cgroup.components()).take_while(|(a, b)| a == b).count();
        let (hidden, below) =
            (self.root.components().skip(shared), cgroup.components().skip(shared));
        if hidden.clone().any(|part| part != Component::ParentDir)
            || below.clone().any(|part| !matches!(part, Component::Normal(_)))
        {
            return None;
        }
        let (hidden, below) = (hidden.count(), PathBuf::from_iter(below));
        if hidden == 0 { Some(below) } else { self.search(Path::new(""), hidden, &below) }
    }

    /// Tries every path of `levels` names between `from` and `rest`, for one that lists this process.
    fn search(&self, from: &Path, levels: usize, rest: &Path) -> Option<PathBuf> {
        let Some(levels) = levels.checked_sub(1) else {
            let (dir, pid) = (from.join(rest), std::process::id().to_string());
            let members = fs::read_to_string(self.point.join(&dir).join("cgroup.procs")).ok()?;
            return members.lines().any(|member| member == pid).then_some(dir);
        };
        let entries = fs::read_dir(self.point.join(from)).ok()?.flatten();
        let mut dirs = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        dirs.find_map(|dir| self.search(&from.join(dir.file_name()), levels, rest))
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ').skip(3);
        let (root, point) = (fields.next()?, fields.next()?);
        let mut fields = fields.skip_while(|field| field != b"-").skip(1);
        let version = match (fields.next()?, fields.nth(1)?) {
            (b"cgroup2", _) => Version::Two,
            (b"cgroup", options) if lists_cpu(options) => Version::One,
            _ => return None,
        };
        Some(Self { version, root: unescape(root), point: unescape(point) })
    }
}

fn lists_cpu(list: &[u8]) -> bool {
    list.split(|&byte| byte == b',').any(|name| name == b"cpu")
}

/// Undoes the `\040` escapes of a path in `mountinfo`.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(path).into(),
        };
        path.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUNTS: &[u8] = b"1 0 0:1 / /cg/cpuset rw - cgroup cgroup rw,cpuset\n\
        2 0 0:2 /pod /cg/c\\040pu rw shared:1 - cgroup cgroup rw,cpu,cpuacct\n\
        3 0 0:3 / /cg/v2 rw - cgroup2 none rw\n";

    #[test]
    fn finds_the_cgroup_and_its_mounted_ancestors() {
        let found = directories(b"3:cpuset:/x\n2:cpu,cpuacct:/pod/a:b\n0::/s/t\n", MOUNTS);
        let expected = ["/cg/c pu/a:b", "/cg/c pu", "/cg/v2/s/t", "/cg/v2/s", "/cg/v2"];
        assert_eq!(found, expected.map(PathBuf::from));
        assert!(directories(b"0::/../outside\n2:cpu:/elsewhere\n", MOUNTS).is_empty());
    }

    #[test]
    fn the_tightest_ancestor_wins_in_either_version() {
        let root = tempfile::tempdir().unwrap();
        let dirs = ["a", "b", "c"].map(|name| root.path().join(name));
        dirs.iter().for_each(|dir| fs::create_dir(dir).unwrap());
        fs::write(dirs[0].join("cpu.max"), "max 100000\n").unwrap();
        fs::write(dirs[1].join("cpu.cfs_quota_us"), "-1\n").unwrap();
        fs::write(dirs[1].join("cpu.cfs_period_us"), "100000\n").unwrap();
        assert_eq!(Quota::tightest(&dirs), None);
        fs::write(dirs[2].join("cpu.max"), "250000 100000\n").unwrap();
        assert_eq!(Quota::tightest(&dirs).map(Quota::threads), Some(3));
        fs::write(dirs[1].join("cpu.cfs_quota_us"), "50000\n").unwrap();
        assert_eq!(Quota::tightest(&dirs), Some(Quota(500)));
        assert_eq!((Quota(500).threads(), Quota::parse("1 0")), (1, None));
    }
}
