//! Turning a job's name into one byte, which fits in its queue entry.

use std::any::type_name;
use std::panic::Location;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// As many as a byte can tell apart. One of them stands for all that came too late.
pub(super) const NAMES: usize = 1 << u8::BITS;
/// The table is at most half full, so searches are short.
const SLOTS: usize = 2 * NAMES;
const MAX_CHARS: usize = 160;

/// Nothing here becomes text until an operator asks.
#[derive(Clone, Copy, Debug)]
pub(crate) enum JobName {
    /// The closure's type, and the call that submitted it.
    Site(&'static str, &'static Location<'static>),
    Label(&'static str),
    /// A C function's address, and how to find its symbol.
    Function(usize, fn(usize) -> String),
}

impl JobName {
    #[inline(always)]
    #[track_caller]
    pub fn of<F>() -> Self {
        Self::Site(type_name::<F>(), Location::caller())
    }

    /// Names compare by address. Equal texts at two addresses are merged when they are shown.
    #[inline(always)]
    fn identity(self) -> (usize, usize) {
        match self {
            Self::Site(closure, site) => (closure.as_ptr().addr(), std::ptr::from_ref(site).addr()),
            Self::Label(text) => (text.as_ptr().addr(), text.len()),
            Self::Function(address, _) => (address, 0),
        }
    }

    fn text(self) -> String {
        let cut = |text: &str| String::from_iter(text.chars().take(MAX_CHARS));
        match self {
            Self::Site(closure, site) => {
                let file = site.file().rsplit('/').next().unwrap_or_default();
                format!("{} ({file}:{})", cut(&closure.replace("::{{closure}}", "")), site.line())
            }
            Self::Label(text) => cut(text),
            Self::Function(address, symbol) => cut(&symbol(address)),
        }
    }
}

/// A name within one pool. The default is the one for names that found no room.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub(crate) struct NameId(pub u8);

impl NameId {
    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

struct Slot {
    identity: (usize, usize),
    id: NameId,
}

/// A hash table that only grows. Finding a known name takes no lock and writes nothing.
pub(crate) struct Names {
    slots: Box<[OnceLock<Slot>; SLOTS]>,
    by_id: Box<[OnceLock<JobName>]>,
    issued: AtomicU8,
}

impl Names {
    pub(super) fn new() -> Self {
        Self {
            slots: Box::new([const { OnceLock::new() }; SLOTS]),
            by_id: (0..NAMES).map(|_| OnceLock::new()).collect(),
            issued: AtomicU8::new(0),
        }
    }

    #[inline(always)]
    pub fn id(&self, name: JobName) -> NameId {
        let identity = name.identity();
        let hash = (identity.0 as u64 + identity.1 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let first = (hash >> (u64::BITS - SLOTS.ilog2())) as usize;
        match self.slots[first].get() {
            Some(slot) if slot.identity == identity => slot.id,
            _ => self.search(name, first),
        }
    }

    fn search(&self, name: JobName, first: usize) -> NameId {
        let identity = name.identity();
        let is_full = || self.issued.load(Relaxed) == u8::MAX;
        let slots = self.slots[first..].iter().chain(&self.slots[..first]);
        slots
            .take_while(|slot| slot.get().is_some() || !is_full())
            .map(|slot| slot.get_or_init(|| Slot { identity, id: self.issue(name) }))
            .find(|slot| slot.identity == identity)
            .map_or(NameId::default(), |slot| slot.id)
    }

    fn issue(&self, name: JobName) -> NameId {
        let last = self.issued.fetch_update(Relaxed, Relaxed, |last| last.checked_add(1));
        let Ok(id) = last.map(|last| NameId(last + 1)) else { return NameId::default() };
        self.by_id[id.index()].get_or_init(|| name);
        id
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = NameId> {
        (0..=self.issued.load(Relaxed)).map(NameId)
    }

    pub fn text(&self, id: NameId) -> String {
        self.by_id[id.index()].get().map_or("(other names)".into(), |name| name.text())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_keep_their_ids_and_those_past_the_cap_share_one() {
        let names = Names::new();
        let id =
            |n: usize| names.id(JobName::Function(16 * n, |address| (address / 16).to_string()));
        let first = Vec::from_iter((1..1000).map(id));
        assert_eq!(first, Vec::from_iter((1..1000).map(id)));
        assert_eq!(first[..255], Vec::from_iter((1..=255).map(NameId)));
        assert!(first[255..].iter().all(|&id| names.text(id) == "(other names)"));
        assert_eq!(names.text(id(200)), "200");
    }
}
