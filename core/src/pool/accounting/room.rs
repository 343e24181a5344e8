//! The line of submitters that are waiting for room in the queue.
//!
//! Only the first whose job would fit is woken, and it wakes the next as it leaves. So each job costs one
//! wake-up however many wait, and they get in in the order in which they came.

use super::bound::Depth;
use crate::kinds::{KindId, Kinds};
use pwqr_agent::parker::Parker;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

#[derive(Default)]
pub(crate) struct Submitters(VecDeque<(KindId, Arc<Parker>)>);

impl Submitters {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn join(&mut self, kind: KindId) -> Arc<Parker> {
        let parker = Arc::<Parker>::default();
        self.0.push_back((kind, parker.clone()));
        parker
    }

    pub fn leave(&mut self, parker: &Arc<Parker>) {
        let place = self.0.iter().position(|(_, other)| Arc::ptr_eq(other, parker));
        place.and_then(|place| self.0.remove(place));
    }

    /// The one to wake.
    pub fn next(&self, depth: Depth, kinds: &Kinds) -> Option<&Arc<Parker>> {
        let mut full = BTreeSet::new();
        let mut fits = |kind| {
            let fits = !full.contains(&kind) && depth.has_room_for(kind, kinds);
            full.extend((!fits).then_some(kind));
            fits
        };
        self.0.iter().find(|&&(kind, _)| fits(kind)).map(|(_, parker)| parker)
    }

    /// Whether a submitter may go now. `me` is its parker if it is in the line. With room for all,
    /// nobody need wait for those ahead to wake.
    pub fn is_turn_of(&self, me: Option<&Arc<Parker>>, depth: Depth, kinds: &Kinds) -> bool {
        depth.queued + (self.0.len() as u64) < depth.max
            || self.next(depth, kinds).is_none_or(|next| me.is_some_and(|me| Arc::ptr_eq(me, next)))
    }

    pub fn wake_all(&self) {
        self.0.iter().for_each(|(_, parker)| parker.unpark());
    }
}
