//! What is where in the tree, and what each file holds.

use crate::names::{abridge, escape, is_file_name};
use crate::processes::{Incarnation, Processes};
use fuser::Errno;
use pwqr_core::control::{
    ControlError, GAUGES, JobStatus, Json, Pid, PoolId, PoolStatus, Process, TUNABLES,
    ThreadStatus, printable,
};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

/// A file under `threads/<tid>/`, and how to fill it.
type ThreadFile = (&'static str, fn(&ThreadStatus) -> String);

const THREAD_FILES: &[ThreadFile] = &[
    ("name", |thread| printable(&thread.name)),
    ("state", |thread| printable(&thread.state)),
    ("cpu", |thread| thread.cpu.to_string()),
    ("job-ms", |thread| thread.job_ms.unwrap_or(0).to_string()),
    ("blocked-in", |thread| printable(thread.blocked_in.as_deref().unwrap_or_default())),
    ("job", |thread| printable(thread.job.as_deref().unwrap_or_default())),
    ("waits-on", |thread| printable(&thread.wait().map(|it| it.to_string()).unwrap_or_default())),
];

/// A file under `kinds/<name>/`, and how to fill it. The first can be written.
type KindFile = (&'static str, fn(&JobStatus) -> String);

const KIND_FILES: &[KindFile] = &[
    ("limit", |kind| kind.limit.map_or("none".into(), |limit| limit.to_string())),
    ("named", |kind| if kind.named { "on" } else { "off" }.into()),
    ("in-flight", |kind| kind.in_flight.to_string()),
    ("queued", |kind| kind.queued.to_string()),
    ("rate", |kind| kind.rate.to_string()),
    ("expired", |kind| kind.expired.to_string()),
];

/// Stands for a kind's name, which may be too long to keep in each node.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) struct KindKey(u64);

impl KindKey {
    fn of(kind: &JobStatus) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one(&kind.name))
    }

    fn find(self, pool: &PoolStatus) -> Option<&JobStatus> {
        pool.jobs.iter().find(|kind| Self::of(kind) == self)
    }
}

/// A file or directory that belongs to one pool.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) enum Item {
    Home,
    Pools,
    Threads,
    Thread(u32),
    Kinds,
    Kind(KindKey),
    /// A gauge or a tunable.
    Value(&'static str),
    Name,
    Degraded,
    Json,
    Why,
    Events,
    /// A thread, and an index into `THREAD_FILES`.
    ThreadFile(u32, usize),
    /// A kind, and an index into `KIND_FILES`.
    KindFile(KindKey, usize),
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) enum Node {
    Root,
    /// With no pool, it belongs to whichever is the oldest.
    In(Incarnation, Option<PoolId>, Item),
}

impl Item {
    fn is_dir(self) -> bool {
        matches!(
            self,
            Self::Home
                | Self::Pools
                | Self::Threads
                | Self::Thread(_)
                | Self::Kinds
                | Self::Kind(_)
        )
    }
}

impl Node {
    pub fn is_dir(self) -> bool {
        match self {
            Self::Root => true,
            Self::In(_, _, item) => item.is_dir(),
        }
    }
}

/// A node's owner and mode.
#[derive(Clone, Copy)]
pub(crate) struct Permissions {
    pub owner: (u32, u32),
    pub mode: u16,
}

/// A node of a pool that exists.
pub(crate) struct Located {
    pub process: Arc<Process>,
    /// As last posted, so its numbers may be old.
    pub pool: PoolStatus,
    pub item: Item,
    pub owner: (u32, u32),
}

impl Located {
    /// The key that a write sets, if the file may be written.
    pub fn key(&self) -> Option<String> {
        let live = |name| TUNABLES.iter().any(|row| row.name == name && row.live);
        match self.item {
            _ if self.pool.read_only => None,
            Item::Value(name) if live(name) && self.pool.tunables.contains_key(name) => {
                Some(name.into())
            }
            Item::KindFile(kind, 0) => kind.find(&self.pool).map(JobStatus::limit_key),
            _ => None,
        }
    }

    pub fn permissions(&self) -> Permissions {
        let mode = match () {
            () if self.item.is_dir() => 0o500,
            () if self.key().is_some() => 0o600,
            () => 0o400,
        };
        Permissions { owner: self.owner, mode }
    }

    /// A fresh snapshot of the pool.
    pub fn status(&self) -> Result<PoolStatus, ControlError> {
        self.process.pool_by_id(self.pool.id)
    }

    pub fn content(&self) -> Result<Vec<u8>, Errno> {
        let status = || self.status().map_err(crate::errno);
        let text = match self.item {
            Item::Value(name) => self
                .process
                .value(self.pool.id, name)
                .map_err(crate::errno)?
                .ok_or(Errno::ENOENT)?,
            Item::Name => printable(&self.pool.name),
            Item::Degraded => printable(&status()?.degraded.join("; ")),
            Item::Json => format!("{:#}", Json(status()?.to_json(self.process.pid()))),
            Item::Why => self.process.why(self.pool.id).map_err(crate::errno)?.to_string(),
            Item::ThreadFile(tid, file) => {
                let thread = self.process.thread(self.pool.id, tid).map_err(crate::errno)?;
                THREAD_FILES[file].1(&thread.ok_or(Errno::ENOENT)?)
            }
            Item::KindFile(kind, file) => {
                KIND_FILES[file].1(kind.find(&status()?).ok_or(Errno::ENOENT)?)
            }
            _ => return Err(Errno::EISDIR),
        };
        Ok((text + "\n").into_bytes())
    }
}

/// Whether an answer may wait for the process, or must do with what it has posted.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Ask {
    Never,
    IfNeeded,
}

#[derive(Default)]
pub(crate) struct Tree {
    pub processes: Processes,
}

impl Tree {
    /// Asks the process nothing if it can help it, so that paths resolve even while it is stopped.
    pub fn locate(&self, node: Node, ask: Ask) -> Result<Located, Errno> {
        let Node::In(incarnation, id, item) = node else { return Err(Errno::EISDIR) };
        let process = self.processes.get(incarnation).ok_or(Errno::ENOENT)?;
        let owner =
            process.owner().ok().filter(|&now| now == incarnation.owner).ok_or(Errno::ENOENT)?;
        let pick = |pools: &[PoolStatus]| {
            pools.iter().find(|pool| id.is_none_or(|id| id == pool.id)).cloned()
        };
        let posted = process.last_pools_shared().and_then(|pools| pick(&pools));
        let pool = posted.or_else(|| pick(&(ask == Ask::IfNeeded).then(|| process.pools())?.ok()?));
        let mut pool = pool.ok_or(Errno::ENOENT)?;
        // Whether a limit may be written depends on its kind, which may be newer than what was posted.
        if matches!(item, Item::KindFile(kind, 0) if kind.find(&pool).is_none()) {
            let fresh = (ask == Ask::IfNeeded).then(|| process.pool_by_id(pool.id).ok());
            pool = fresh.flatten().ok_or(Errno::ENOENT)?;
        }
        Ok(Located { pool, process, item, owner })
    }

    pub fn permissions(&self, node: Node, ask: Ask) -> Result<Permissions, Errno> {
        if node == Node::Root {
            let owner = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
            return Ok(Permissions { owner, mode: 0o555 });
        }
        Ok(self.locate(node, ask)?.permissions())
    }

    pub fn lookup(&self, parent: Node, name: &str, ask: Ask) -> Result<Node, Errno> {
        let found = match (parent, ask) {
            (Node::Root, _) => {
                return self.process(name, ask).map(|it| Node::In(it, None, Item::Home));
            }
            (Node::In(incarnation, _, Item::Pools), Ask::Never) => {
                let pools = self.processes.get(incarnation).and_then(|it| it.last_pools_shared());
                let pool =
                    pools.iter().flat_map(|it| it.iter()).find(|it| escape(&it.name) == name);
                pool.map(|pool| Node::In(incarnation, Some(pool.id), Item::Home))
            }
            (Node::In(_, _, Item::Threads), Ask::Never) => None,
            (Node::In(incarnation, id, Item::Threads), Ask::IfNeeded) => {
                let tid = name.parse::<u32>().ok().filter(|tid| tid.to_string() == name);
                let Located { process, pool, .. } = self.locate(parent, ask)?;
                let thread = process.thread(pool.id, tid.ok_or(Errno::ENOENT)?);
                thread
                    .map_err(crate::errno)?
                    .map(|it| Node::In(incarnation, id, Item::Thread(it.tid)))
            }
            _ => self
                .children(parent, ask)?
                .into_iter()
                .find(|(entry, _)| entry == name)
                .map(|it| it.1),
        };
        found.ok_or(Errno::ENOENT)
    }

    fn process(&self, name: &str, ask: Ask) -> Result<Incarnation, Errno> {
        let pid = name
            .parse()
            .ok()
            .map(Pid)
            .filter(|pid| pid.to_string() == name)
            .ok_or(Errno::ENOENT)?;
        match ask {
            Ask::Never => self.processes.live(pid).ok_or(Errno::ENOENT),
            Ask::IfNeeded => self.processes.find(pid).map_err(|error| match error {
                ControlError::NoProcess(_) | ControlError::NoPool(_) => Errno::ENOENT,
                other => crate::errno(other),
            }),
        }
    }

    pub fn children(&self, parent: Node, ask: Ask) -> Result<Vec<(String, Node)>, Errno> {
        let Node::In(incarnation, id, _) = parent else {
            let home =
                |found: Incarnation| (found.pid.to_string(), Node::In(found, None, Item::Home));
            return Ok(self.processes.scan().into_iter().map(home).collect());
        };
        let Located { process, pool, item, .. } = self.locate(parent, ask)?;
        let child = |name: &str, item| (name.to_owned(), Node::In(incarnation, id, item));
        Ok(match item {
            Item::Home => {
                let gauges = GAUGES
                    .iter()
                    .map(|gauge| gauge.name)
                    .filter(|name| pool.gauges.contains_key(*name));
                let tunables = TUNABLES.iter().map(|row| row.name);
                let tunables = tunables.filter(|name| {
                    pool.tunables.contains_key(*name) && !pool.gauges.contains_key(*name)
                });
                let others = [
                    ("name", Item::Name),
                    ("degraded", Item::Degraded),
                    ("status.json", Item::Json),
                    ("why", Item::Why),
                    ("events", Item::Events),
                    ("threads", Item::Threads),
                ];
                let items =
                    gauges.chain(tunables).map(|name| (name, Item::Value(name))).chain(others);
                items
                    .chain((pool.mode != "regulator").then_some(("kinds", Item::Kinds)))
                    .chain(id.is_none().then_some(("pools", Item::Pools)))
                    .map(|(name, item)| child(name, item))
                    .collect()
            }
            Item::Pools => {
                let pools =
                    process.pools().ok().or_else(|| process.last_pools()).unwrap_or_default();
                let named = pools.into_iter().map(|pool| {
                    (escape(&pool.name), Node::In(incarnation, Some(pool.id), Item::Home))
                });
                named.filter(|(name, _)| is_file_name(name)).collect()
            }
            Item::Kinds => {
                let fresh =
                    (ask == Ask::IfNeeded).then(|| process.pool_by_id(pool.id).ok()).flatten();
                let kinds = fresh.unwrap_or(pool).jobs.into_iter();
                kinds.map(|it| child(&abridge(&it.name), Item::Kind(KindKey::of(&it)))).collect()
            }
            Item::Kind(kind) => (0..KIND_FILES.len())
                .map(|file| child(KIND_FILES[file].0, Item::KindFile(kind, file)))
                .collect(),
            Item::Threads => {
                let threads = process.threads(pool.id).map_err(crate::errno)?;
                threads
                    .iter()
                    .map(|thread| child(&thread.tid.to_string(), Item::Thread(thread.tid)))
                    .collect()
            }
            Item::Thread(tid) => (0..THREAD_FILES.len())
                .map(|file| child(THREAD_FILES[file].0, Item::ThreadFile(tid, file)))
                .collect(),
            _ => return Err(Errno::ENOTDIR),
        })
    }
}
