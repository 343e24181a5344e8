//! Which thread is in which state. Plain data: no locks, clocks or system calls.

use std::ops::{Index, IndexMut};

/// A thread's identity within its regulator. It is used again once the thread has left.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub(crate) struct Slot(u32);

/// A thread's state. The fifth public state, *quarantined*, is not stored: it is the part of
/// `Waiting` that the target has no room for, and changes with the counts.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum State {
    /// Counted against the limit. A pool's window allows for some of these being briefly asleep.
    Running,
    /// Seen asleep by a sample, and no longer counted.
    Excused,
    /// In a long job, and no longer counted.
    Overtaken,
    /// Blocked by its own word, which samples do not question.
    Hinted,
    /// Idle until there is work.
    Waiting,
    /// A job loop's thread that is idle until the regulator wants it.
    Parked,
    /// A pool's worker that is in its start hook.
    Starting,
    /// In line at a gate.
    Queued,
    /// Parked in the middle of a job.
    Stopped,
}

impl State {
    /// Those of a thread that has no job, and is not on its way to one.
    pub const IDLE: [Self; 4] = [Self::Waiting, Self::Parked, Self::Starting, Self::Queued];
}

struct Node<T> {
    value: T,
    state: State,
    older: Option<Slot>,
    newer: Option<Slot>,
}

#[derive(Clone, Copy, Default)]
struct List {
    oldest: Option<Slot>,
    newest: Option<Slot>,
    len: usize,
}

/// A slab of threads, linked into one list per state in order of arrival. Every change is O(1).
pub(super) struct Lists<T> {
    nodes: Vec<Option<Node<T>>>,
    free: Vec<Slot>,
    lists: [List; State::Stopped as usize + 1],
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { nodes: Vec::new(), free: Vec::new(), lists: Default::default() }
    }
}

impl<T> Lists<T> {
    pub fn insert(&mut self, state: State, value: impl FnOnce(Slot) -> T) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.nodes.push(None);
            Slot(self.nodes.len() as u32 - 1)
        });
        self.nodes[slot.0 as usize] =
            Some(Node { value: value(slot), state, older: None, newer: None });
        self.link(slot, state);
        slot
    }

    pub fn remove(&mut self, slot: Slot) {
        self.unlink(slot);
        self.nodes[slot.0 as usize] = None;
        self.free.push(slot);
    }

    /// Makes `slot` the newest in `state`, even if it was in that state already.
    pub fn set(&mut self, slot: Slot, state: State) {
        self.unlink(slot);
        self.link(slot, state);
    }

    pub fn get(&self, slot: Slot) -> Option<&T> {
        self.nodes.get(slot.0 as usize)?.as_ref().map(|node| &node.value)
    }

    pub fn state(&self, slot: Slot) -> State {
        self.node(slot).state
    }

    pub fn len(&self) -> usize {
        self.nodes.len() - self.free.len()
    }

    pub fn count(&self, state: State) -> usize {
        self.lists[state as usize].len
    }

    pub fn oldest_first(&self, state: State) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.lists[state as usize].oldest, |&slot| self.node(slot).newer)
    }

    pub fn newest_first(&self, state: State) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.lists[state as usize].newest, |&slot| self.node(slot).older)
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.nodes.len() as u32).map(Slot).filter(|&slot| self.get(slot).is_some())
    }

    fn node(&self, slot: Slot) -> &Node<T> {
        self.nodes[slot.0 as usize].as_ref().expect("the slot is in use")
    }

    fn node_mut(&mut self, slot: Slot) -> &mut Node<T> {
        self.nodes[slot.0 as usize].as_mut().expect("the slot is in use")
    }

    fn link(&mut self, slot: Slot, state: State) {
        let list = &mut self.lists[state as usize];
        let older = list.newest.replace(slot);
        list.len += 1;
        match older {
            Some(older) => self.node_mut(older).newer = Some(slot),
            None => list.oldest = Some(slot),
        }
        let node = self.node_mut(slot);
        (node.state, node.older, node.newer) = (state, older, None);
    }

    fn unlink(&mut self, slot: Slot) {
        let &Node { state, older, newer, .. } = self.node(slot);
        match older {
            Some(older) => self.node_mut(older).newer = newer,
            None => self.lists[state as usize].oldest = newer,
        }
        match newer {
            Some(newer) => self.node_mut(newer).older = older,
            None => self.lists[state as usize].newest = older,
        }
        self.lists[state as usize].len -= 1;
    }
}

impl<T> Index<Slot> for Lists<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.node(slot).value
    }
}

impl<T> IndexMut<Slot> for Lists<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.node_mut(slot).value
    }
}
