//! Inode numbers. None is used twice, and each is kept for as long as the kernel remembers it.

use crate::tree::Node;
use fuser::{Errno, INodeNo};
use std::collections::HashMap;

#[derive(Default)]
pub(crate) struct Inodes {
    issued: u64,
    numbers: HashMap<Node, INodeNo>,
    /// Each node, and how many lookups the kernel has yet to forget.
    nodes: HashMap<INodeNo, (Node, u64)>,
}

impl Inodes {
    pub fn node(&self, number: INodeNo) -> Result<Node, Errno> {
        match number {
            INodeNo::ROOT => Ok(Node::Root),
            _ => self.nodes.get(&number).map(|(node, _)| *node).ok_or(Errno::ENOENT),
        }
    }

    /// A node's number, or for a directory listing an unused one if it has none.
    pub fn number(&mut self, node: Node) -> INodeNo {
        self.numbers.get(&node).copied().unwrap_or_else(|| {
            self.issued += 1;
            INodeNo(INodeNo::ROOT.0 + self.issued)
        })
    }

    pub fn remember(&mut self, node: Node) -> INodeNo {
        let number = self.number(node);
        self.numbers.insert(node, number);
        self.nodes.entry(number).or_insert((node, 0)).1 += 1;
        number
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Some((node, left)) = self.nodes.get_mut(&number) else { return };
        *left = left.saturating_sub(lookups);
        if *left == 0 {
            self.numbers.remove(node);
            self.nodes.remove(&number);
        }
    }
}
