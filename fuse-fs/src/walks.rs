//! Telling a reader that is going through a whole directory from one that has come for `events`.
//!
//! The second wants to wait for the next line. The first, such as `cat *` or `cp -r`, would never end.

use crate::tree::{Item, Node};
use pwqr_agent::lock;
use pwqr_agent::status::Status;
use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// A walk is over after a pause this long.
const PAUSE: Duration = Duration::from_secs(2);
/// In alphabetical order, every pool has at least this many files before `events`.
const FILES: usize = 6;

#[derive(Clone, Copy, Eq, Hash, PartialEq)]
enum Walker {
    /// A thread that has listed a directory, and goes on to read what is in it.
    Thread(u32),
    /// The children of one process, since a shell's loop starts another reader for each file.
    ChildrenOf(u32),
}

struct Walk {
    last: Instant,
    listed: HashSet<Node>,
    opened: HashSet<Node>,
}

#[derive(Default)]
pub(crate) struct Walks(Mutex<HashMap<Walker, Walk>>);

fn family(tid: u32) -> Walker {
    let parent = || Status::read(format!("/proc/{tid}"))?.words("PPid").next()?.parse().ok();
    Walker::ChildrenOf(parent().unwrap_or(0))
}

fn home(node: Node) -> Node {
    match node {
        Node::In(process, pool, _) => Node::In(process, pool, Item::Home),
        Node::Root => node,
    }
}

impl Walks {
    fn visit<R>(&self, walker: Walker, note: impl FnOnce(&mut Walk) -> R) -> R {
        let (mut walks, now) = (lock(&self.0), Instant::now());
        walks.retain(|_, walk| now < walk.last + PAUSE);
        let begin = || Walk { last: now, listed: HashSet::new(), opened: HashSet::new() };
        let walk = walks.entry(walker).or_insert_with(begin);
        walk.last = now;
        note(walk)
    }

    pub fn list(&self, tid: u32, dir: Node) {
        self.visit(Walker::Thread(tid), |walk| {
            _ = (dir == home(dir)).then(|| walk.listed.insert(dir))
        });
    }

    /// Returns whether the thread has come to an `events` file on a walk.
    pub fn open(&self, tid: u32, file: Node) -> bool {
        let is_events = matches!(file, Node::In(_, _, Item::Events));
        let has_listed = |walk: &mut Walk| is_events && walk.listed.remove(&home(file));
        let has_read_others = |walk: &mut Walk| {
            // Only the directory that it is in now counts, so that this stays small.
            walk.opened.retain(|&other| home(other) == home(file));
            walk.opened.extend(matches!(file, Node::In(_, _, Item::Value(_))).then_some(file));
            is_events && std::mem::take(&mut walk.opened).len() >= FILES
        };
        self.visit(Walker::Thread(tid), has_listed) | self.visit(family(tid), has_read_others)
    }
}
