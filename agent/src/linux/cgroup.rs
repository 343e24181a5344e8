//! The CPU quota of a cgroup and its ancestors, and where their use of it is counted, in v1 and v2.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

pub use crate::common::Quota;

impl Quota {
    /// Parses `"<quota> <period>"`. `None` means no limit: `max`, `-1`, or nonsense.
    pub fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split_whitespace().map(str::parse::<u64>);
        let (quota, period) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        quota.checked_mul(1000)?.checked_div(period).map(Self)
    }

    /// The tightest limit set on any of these cgroup directories.
    pub fn tightest(dirs: &[PathBuf]) -> Option<Self> {
        dirs.iter().filter_map(|dir| Self::of(dir)).min()
    }

    /// The limit set on one.
    pub fn of(dir: &Path) -> Option<Self> {
        let read = |file| fs::read_to_string(dir.join(file)).ok();
        let v1 = || Some(format!("{} {}", read("cpu.cfs_quota_us")?, read("cpu.cfs_period_us")?));
        Self::parse(&read("cpu.max").or_else(v1)?)
    }
}

/// The CPU time that a cgroup has used, from the text of v2's `cpu.stat` or v1's `cpuacct.usage`.
pub fn parse_usage(text: &[u8]) -> Option<Duration> {
    let first = std::str::from_utf8(text.split(|&byte| byte == b'\n').next()?).ok()?;
    match first.strip_prefix("usage_usec ") {
        Some(micros) => micros.parse().ok().map(Duration::from_micros),
        None => first.parse().ok().map(Duration::from_nanos),
    }
}

/// The process's cgroup, or one of its ancestors.
#[derive(Clone, Debug)]
pub struct Level {
    /// Where its quota is.
    pub dir: PathBuf,
    /// The file that counts its CPU time. In v1 another controller does that, which may be missing
    /// or may group processes differently.
    pub usage: Option<PathBuf>,
}

/// The cgroups whose quota binds this process, given its `cgroup` and `mountinfo` files: its own and
/// each ancestor that is mounted.
pub fn levels(cgroup: &[u8], mountinfo: &[u8]) -> Vec<Level> {
    let accounts = mounted("cpuacct", cgroup, mountinfo);
    let level = |Mounted { dir, name, version }| {
        let is_twin = |it: &&Mounted| it.name == name && (version == Version::One || it.dir == dir);
        let usage = accounts.iter().find(is_twin).map(|it| match it.version {
            Version::One => it.dir.join("cpuacct.usage"),
            Version::Two => it.dir.join("cpu.stat"),
        });
        Level { dir, usage }
    };
    mounted("cpu", cgroup, mountinfo).into_iter().map(level).collect()
}

/// The directories of the process's cgroup and its ancestors, for one controller.
pub fn directories(controller: &str, cgroup: &[u8], mountinfo: &[u8]) -> Vec<PathBuf> {
    mounted(controller, cgroup, mountinfo).into_iter().map(|it| it.dir).collect()
}

/// A cgroup's directory, and its path within its hierarchy.
struct Mounted {
    dir: PathBuf,
    name: PathBuf,
    version: Version,
}

/// The process's cgroup and its ancestors, in each hierarchy that may have this controller.
fn mounted(controller: &str, cgroup: &[u8], mountinfo: &[u8]) -> Vec<Mounted> {
    let mut found = Vec::new();
    for line in cgroup.split(|&byte| byte == b'\n') {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        let (Some(controllers), Some(path)) = (fields.next(), fields.next()) else { continue };
        let version = match controllers {
            b"" => Version::Two,
            list if lists(list, controller) => Version::One,
            _ => continue,
        };
        let (path, lines) =
            (Path::new(OsStr::from_bytes(path)), mountinfo.split(|&byte| byte == b'\n'));
        let mounts = lines.filter_map(|line| Mount::parse(line, controller));
        for mount in mounts.filter(|mount| mount.version == version) {
            let Some(below) = mount.locate(path) else { continue };
            // Above the root of a cgroup namespace, the path has no names left.
            let names =
                path.ancestors().map(PathBuf::from).chain((1..).map(|up| "../".repeat(up).into()));
            let describe = |(dir, name)| Mounted { dir: mount.point.join(dir), name, version };
            found.extend(below.ancestors().zip(names).map(describe));
        }
    }
    found
}

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// A mounted hierarchy that may hold some controller.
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

    fn parse(line: &[u8], controller: &str) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ').skip(3);
        let (root, point) = (fields.next()?, fields.next()?);
        let mut fields = fields.skip_while(|field| field != b"-").skip(1);
        let version = match (fields.next()?, fields.nth(1)?) {
            (b"cgroup2", _) => Version::Two,
            (b"cgroup", options) if lists(options, controller) => Version::One,
            _ => return None,
        };
        Some(Self { version, root: unescape(root), point: unescape(point) })
    }
}

fn lists(list: &[u8], controller: &str) -> bool {
    list.split(|&byte| byte == b',').any(|name| name == controller.as_bytes())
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
        let found = directories("cpu", b"3:cpuset:/x\n2:cpu,cpuacct:/pod/a:b\n0::/s/t\n", MOUNTS);
        let expected = ["/cg/c pu/a:b", "/cg/c pu", "/cg/v2/s/t", "/cg/v2/s", "/cg/v2"];
        assert_eq!(found, expected.map(PathBuf::from));
        assert!(directories("cpu", b"0::/../outside\n2:cpu:/elsewhere\n", MOUNTS).is_empty());
    }

    #[test]
    fn use_is_counted_by_the_cgroup_of_the_same_name_if_there_is_one() {
        let usage = |cgroup: &[u8], mounts: &[u8]| levels(cgroup, mounts).swap_remove(0).usage;
        let apart =
            b"1 0 0:1 / /cpu rw - cgroup cgroup cpu\n2 0 0:2 / /acct rw - cgroup cgroup cpuacct";
        assert_eq!(usage(b"2:cpu,cpuacct:/pod/a", MOUNTS), Some("/cg/c pu/a/cpuacct.usage".into()));
        assert_eq!(usage(b"0::/s", MOUNTS), Some("/cg/v2/s/cpu.stat".into()));
        assert_eq!(usage(b"2:cpu:/a\n1:cpuacct:/a", apart), Some("/acct/a/cpuacct.usage".into()));
        assert_eq!(usage(b"2:cpu:/a\n1:cpuacct:/", apart), None);
        let times = [&b"usage_usec 7\nuser_usec 5\n"[..], b"7000\n"].map(parse_usage);
        assert_eq!(times, [Some(Duration::from_micros(7)); 2]);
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
