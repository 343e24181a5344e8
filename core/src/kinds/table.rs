//! The table that turns a name into a [`KindId`], and knows which names have been given a limit.

use super::name::{Label, Name};
use super::{KINDS, KindId};
use crate::lock::{Lock, Locking};
use std::fmt::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};

/// The table is at most half full, so searches are short.
const SLOTS: usize = 2 * KINDS;
/// What [`KindId::OTHER`] is shown as.
const OTHER_NAMES: &str = "(other names)";

/// A name, and how many earlier ones look like it.
struct Known {
    name: Name,
    twins: u8,
}

impl fmt::Display for Known {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.twins {
            0 => self.name.fmt(f),
            twins => write!(f, "{} #{}", self.name, u16::from(twins) + 1),
        }
    }
}

impl Known {
    /// Compares without allocating, since a job that may not allocate can be the first of its kind.
    fn is_called(&self, text: &str) -> bool {
        struct Rest<'a>(&'a str);
        impl Write for Rest<'_> {
            fn write_str(&mut self, part: &str) -> fmt::Result {
                self.0.strip_prefix(part).map(|rest| self.0 = rest).ok_or(fmt::Error)
            }
        }
        let mut rest = Rest(text);
        match self.name {
            Name::Label(label) => label == Label::new(text),
            _ => write!(rest, "{self}").is_ok() && rest.0.is_empty(),
        }
    }
}

/// A limit for a kind of which no job has come yet. The table keeps room for that kind.
struct Reservation {
    name: String,
    limit: usize,
    is_taken: bool,
}

/// A hash table that only grows. Finding a known name takes no lock and writes nothing.
pub(super) struct Table {
    /// An id, or 0 while the slot is free. The `Release` store that fills a slot pairs with the
    /// `Acquire` load in `find`, so a job that has its id also sees its kind's limit.
    slots: Box<[AtomicU8; SLOTS]>,
    known: Box<[OnceLock<Known>]>,
    issued: AtomicU8,
    /// Held while a name is added.
    reservations: Lock<Vec<Reservation>>,
    /// No name can be added any more, so a new one need not take the lock to learn that.
    is_full: AtomicBool,
}

impl Table {
    pub fn new(locking: Locking) -> Self {
        Self {
            slots: Box::new([const { AtomicU8::new(0) }; SLOTS]),
            known: (0..KINDS).map(|_| OnceLock::new()).collect(),
            issued: AtomicU8::new(0),
            reservations: Lock::new(locking, Vec::new()),
            is_full: AtomicBool::new(false),
        }
    }

    /// The name's id, or the free slot at which the search for it ended.
    #[inline(always)]
    pub fn find(&self, name: &Name) -> Result<KindId, &AtomicU8> {
        let mut at = (name.hash() >> (u64::BITS - SLOTS.ilog2())) as usize;
        loop {
            let id = KindId(self.slots[at].load(Acquire));
            match self.known[id.index()].get() {
                Some(known) if known.name == *name => return Ok(id),
                Some(_) => at = (at + 1) % SLOTS,
                None => return Err(&self.slots[at]),
            }
        }
    }

    /// Gives a name an id, if there is room. If a limit was reserved for it, `limit` is called
    /// before any other job can have that id.
    pub fn add(&self, name: &Name, limit: impl FnOnce(KindId, usize)) -> KindId {
        // Acquire pairs with the store below, so the search sees the name that filled the table.
        if self.is_full.load(Acquire) {
            return self.find(name).unwrap_or(KindId::OTHER);
        }
        let mut reservations = self.reservations.lock();
        let slot = match self.find(name) {
            Ok(id) => return id,
            Err(slot) => slot,
        };
        let earlier = self.known.iter().filter_map(OnceLock::get);
        let twins = earlier.filter(|known| known.name.looks_like(name)).count() as u8;
        let known = Known { name: *name, twins };
        let reserved = reservations.iter().filter(|it| !it.is_taken).count();
        let own = reservations.iter_mut().find(|it| !it.is_taken && known.is_called(&it.name));
        if own.is_none() && self.room() <= reserved {
            return KindId::OTHER;
        }
        let id = KindId(self.issued.load(Relaxed) + 1);
        if let Some(reservation) = own {
            reservation.is_taken = true;
            limit(id, reservation.limit);
        }
        self.known[id.index()].get_or_init(|| known);
        self.issued.store(id.0, Release);
        slot.store(id.0, Release);
        self.is_full.store(self.room() == 0, Release);
        id
    }

    /// Calls `apply` with each kind and its limit out of `limits`, and reserves the others.
    pub fn set_limits<'a>(
        &self,
        limits: impl Iterator<Item = (&'a str, usize)> + Clone,
        mut apply: impl FnMut(KindId, Option<usize>),
    ) {
        let mut reservations = self.reservations.lock();
        for id in self.ids() {
            let own = limits.clone().find(|(name, _)| self.is_called(id, name));
            apply(id, own.map(|(_, limit)| limit));
        }
        let reserve = |(name, limit): (&str, _)| Reservation {
            name: name.into(),
            limit,
            is_taken: self.has(name),
        };
        *reservations = limits.map(reserve).collect();
    }

    /// The limits of kinds of which no job has come yet.
    pub fn reserved(&self) -> Vec<(String, usize)> {
        let reservations = self.reservations.lock();
        let unused = reservations.iter().filter(|it| !it.is_taken);
        unused.map(|it| (it.name.clone(), it.limit)).collect()
    }

    /// Whether some kind is shown as `text`.
    pub fn has(&self, text: &str) -> bool {
        self.ids().any(|id| self.is_called(id, text))
    }

    /// Whether a kind called `text` is in the table, or can be sure of a place.
    pub fn has_room_for(&self, text: &str) -> bool {
        let reservations = self.reservations.lock();
        let others = reservations.iter().filter(|it| !it.is_taken && it.name != text).count();
        self.room() > others || self.has(text)
    }

    pub fn ids(&self) -> impl Iterator<Item = KindId> + use<> {
        (0..=self.issued.load(Acquire)).map(KindId)
    }

    pub fn text(&self, id: KindId) -> String {
        self.known[id.index()].get().map_or(OTHER_NAMES.into(), Known::to_string)
    }

    fn is_called(&self, id: KindId, text: &str) -> bool {
        self.known[id.index()].get().map_or(text == OTHER_NAMES, |known| known.is_called(text))
    }

    fn room(&self) -> usize {
        (u8::MAX - self.issued.load(Relaxed)).into()
    }
}

#[cfg(all(test, not(pwqr_loom)))]
mod tests {
    use super::*;

    fn label(text: impl ToString) -> Name {
        Name::Label(Label::new(&text.to_string()))
    }

    #[test]
    fn names_keep_their_ids_and_those_past_the_cap_share_one() {
        let table = Table::new(Locking::Plain);
        let id = |n: usize| table.add(&label(n), |_, _| unreachable!());
        let first = Vec::from_iter((1..1000).map(id));
        assert_eq!(first, Vec::from_iter((1..1000).map(id)));
        assert_eq!(first[..255], Vec::from_iter((1..=255).map(KindId)));
        assert!(first[255..].iter().all(|&id| table.text(id) == "(other names)"));
        assert_eq!(table.text(id(200)), "200");
    }

    #[test]
    fn a_name_with_a_limit_has_a_place_however_late_it_comes() {
        let (table, mut limited) = (Table::new(Locking::Plain), None);
        table.set_limits([("db", 10)].into_iter(), |_, limit| assert_eq!(limit, None));
        (0..1000).for_each(|n| _ = table.add(&label(n), |_, _| unreachable!()));
        assert!(table.has_room_for("db") && table.has_room_for("7") && !table.has_room_for("dns"));
        let id = table.add(&label("db"), |id, limit| limited = Some((id, limit)));
        assert_eq!((limited, table.text(id)), (Some((KindId(255), 10)), "db".into()));
    }
}
