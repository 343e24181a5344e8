//! An array with an item for each kind. It grows in chunks, so items never move and readers take no lock.

use super::{KINDS, KindId};
use std::ops::Index;
use std::sync::OnceLock;

/// The first chunk is there from the start, so a pool with no more kinds than this never allocates for one.
pub(super) const CHUNK: usize = if cfg!(pwqr_loom) { 4 } else { 256 };

type Chunk<T> = Box<[T; CHUNK]>;

pub(crate) struct PerKind<T> {
    first: Chunk<T>,
    rest: Box<[OnceLock<Chunk<T>>]>,
}

/// It is never on the stack, for which it may be too large.
fn chunk<T: Default>() -> Chunk<T> {
    let items = Vec::from_iter(std::iter::repeat_with(T::default).take(CHUNK));
    items.try_into().unwrap_or_else(|_| unreachable!("it has that length"))
}

impl<T: Default> Default for PerKind<T> {
    fn default() -> Self {
        Self { first: chunk(), rest: (1..KINDS / CHUNK).map(|_| OnceLock::new()).collect() }
    }
}

impl<T: Default> PerKind<T> {
    #[inline(never)]
    fn beyond_first(&self, index: usize) -> &T {
        &self.rest[index / CHUNK - 1].get_or_init(chunk)[index % CHUNK]
    }

    /// The items that have been allocated, which include all that were ever used.
    pub fn iter(&self) -> impl Iterator<Item = (KindId, &T)> {
        let chunks = [Some(&self.first)].into_iter().chain(self.rest.iter().map(OnceLock::get));
        let firsts = (0..).step_by(CHUNK);
        let allocated = chunks.zip(firsts).filter_map(|(chunk, first)| Some((chunk?, first)));
        allocated.flat_map(|(chunk, first)| (first..).map(KindId).zip(chunk.iter()))
    }
}

impl<T: Default> Index<KindId> for PerKind<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, kind: KindId) -> &T {
        match self.first.get(kind.index()) {
            Some(item) => item,
            None => self.beyond_first(kind.index()),
        }
    }
}
