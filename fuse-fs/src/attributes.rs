//! What `stat` says of a node.

use crate::tree::{Item, Node, Permissions};
use fuser::{FileAttr, FileType, INodeNo};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

/// Every node's times. An editor refuses to save a file whose time has moved since it read it.
static TIME: LazyLock<SystemTime> = LazyLock::new(SystemTime::now);

/// For how long the kernel may go by what it was told of a node's name and attributes. It asks about
/// the process on every path, so that processes come and go at once. Contents are never cached.
pub(crate) fn lifetime(node: Node) -> Lifetime {
    const BRIEF: Duration = Duration::from_millis(100);
    let (name, attributes) = match node {
        Node::In(_, None, Item::Home) => (Duration::ZERO, BRIEF),
        Node::In(_, _, Item::Events | Item::Thread(_)) => (Duration::ZERO, Duration::ZERO),
        _ => (BRIEF, BRIEF),
    };
    Lifetime { name, attributes }
}

pub(crate) struct Lifetime {
    pub name: Duration,
    pub attributes: Duration,
}

pub(crate) fn kind(node: Node) -> FileType {
    if node.is_dir() { FileType::Directory } else { FileType::RegularFile }
}

pub(crate) fn attributes(
    ino: INodeNo,
    node: Node,
    permissions: Permissions,
    size: u64,
) -> FileAttr {
    let Permissions { owner: (uid, gid), mode } = permissions;
    FileAttr {
        ino,
        size,
        blocks: 0,
        atime: *TIME,
        mtime: *TIME,
        ctime: *TIME,
        crtime: *TIME,
        kind: kind(node),
        perm: mode,
        nlink: 1,
        uid,
        gid,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}
