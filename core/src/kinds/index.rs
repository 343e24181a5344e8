//! Finding a name's [`KindId`] without a lock, although ids pass from one label to another.
//!
//! Only the holder of the table's lock writes here. A reader may then miss a name that is there, and
//! must ask again under the lock. It never gets a wrong id, for this reason:
//!
//! Each kind has a *serial*, which is zero while its id is free or about to be. A reader loads the
//! serial, compares the label, counts a *claim* on the id, and loads the serial again. To retire a kind,
//! the writer zeroes the serial and then looks for claims. The claim, the zero and the two last loads are
//! `SeqCst`, so either the reader sees the zero and gives up, or the writer sees the claim and does. As in
//! a seqlock, the second load also tells the reader if it has compared a label that was being replaced.
//!
//! A kind that is known by its [`Code`] is never retired, since a program has only so much code.

use super::label::{Label, WORDS};
use super::name::Code;
use super::{KindId, PerKind, Permits};
use pwqr_agent::shim::{self, fence, seq_cst_order};
use pwqr_agent::sys::sched::Cpu;
use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU64};

const BUCKETS: usize = 4096;
/// Ends a chain. No kind has this id.
const END: u16 = u16::MAX;

/// Tells apart the kinds that have had one id. A later kind has a greater one.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Serial(pub(super) NonZeroU64);

#[derive(Default)]
struct Entry {
    serial: shim::AtomicU64,
    code: OnceLock<Code>,
    len: AtomicU8,
    words: [AtomicU64; WORDS],
}

impl Entry {
    #[inline(always)]
    fn has(&self, label: &Label) -> bool {
        self.len.load(Relaxed) == label.len()
            && label.words().zip(&self.words).all(|(word, own)| own.load(Relaxed) == word)
    }
}

#[derive(Default)]
pub(super) struct Index {
    entries: PerKind<Entry>,
    by_code: Chains,
    by_label: Chains,
}

impl Index {
    #[inline(always)]
    pub fn find_code(&self, code: &Code) -> Option<KindId> {
        self.by_code.find(code, |id| self.entries[id].code.get() == Some(code))
    }

    /// Finds a label, and keeps its kind from being retired until the claim is settled.
    #[inline(always)]
    pub fn claim(&self, label: &Label, permits: &Permits, cpu: Cpu) -> Option<KindId> {
        let mut serial = 0;
        let id = self.by_label.find(label, |id| {
            // Pairs with the store in `publish`, so a job that has an id also sees its kind's limit.
            serial = self.entries[id].serial.load(Acquire);
            serial != 0 && self.entries[id].has(label)
        })?;
        permits.claim(id, cpu);
        fence(Acquire); // Pairs with the fence in `set_label`.
        seq_cst_order();
        if self.entries[id].serial.load(SeqCst) == serial {
            return Some(id);
        }
        permits.release(id);
        None
    }

    #[inline]
    pub fn serial(&self, id: KindId) -> Option<Serial> {
        NonZeroU64::new(self.entries[id].serial.load(Relaxed)).map(Serial)
    }

    pub fn code(&self, id: KindId) -> Option<Code> {
        self.entries[id].code.get().copied()
    }

    // The rest is for the holder of the lock.

    pub fn find_label(&self, label: &Label) -> Option<KindId> {
        self.by_label.find(label, |id| self.entries[id].has(label))
    }

    pub fn label(&self, id: KindId) -> Label {
        let Entry { len, words, .. } = &self.entries[id];
        Label::from_words(len.load(Relaxed), words.each_ref().map(|word| word.load(Relaxed)))
    }

    /// For a kind that has none.
    pub fn set_label(&self, id: KindId, label: &Label) {
        let Entry { len, words, .. } = &self.entries[id];
        fence(Release); // A reader that sees any of these words will see that the serial has changed.
        len.store(label.len(), Relaxed);
        label.words().zip(words).for_each(|(word, own)| own.store(word, Relaxed));
        self.by_label.insert(label, id);
    }

    /// Lets readers find a new kind.
    pub fn publish(&self, id: KindId, serial: Serial, code: Option<Code>) {
        self.entries[id].serial.store(serial.0.get(), Release);
        if let Some(code) = code {
            self.entries[id].code.get_or_init(|| code);
            self.by_code.insert(&code, id);
        }
    }

    /// Frees a label's id, unless it has a claim.
    pub fn retire(&self, id: KindId, permits: &Permits) -> bool {
        let serial = self.entries[id].serial.swap(0, SeqCst);
        seq_cst_order();
        let is_idle = permits.is_idle(id);
        if is_idle {
            self.by_label.remove(&self.label(id), id);
            // A reader may be on its way here, and a function that gets the id has no label to replace this.
            self.entries[id].len.store(u8::MAX, Relaxed);
        } else {
            self.entries[id].serial.store(serial, Release);
        }
        is_idle
    }
}

/// A hash table of ids, with separate chaining. Its `Release` stores pair with the readers' loads.
struct Chains {
    heads: Box<[AtomicU16; BUCKETS]>,
    next: PerKind<AtomicU16>,
}

impl Default for Chains {
    fn default() -> Self {
        Self { heads: Box::new([const { AtomicU16::new(END) }; BUCKETS]), next: PerKind::default() }
    }
}

impl Chains {
    #[inline(always)]
    fn head(&self, key: &impl Hash) -> &AtomicU16 {
        let mut mixer = Mixer(0);
        key.hash(&mut mixer);
        &self.heads[(mixer.finish() >> (u64::BITS - BUCKETS.ilog2())) as usize]
    }

    #[inline(always)]
    fn find(&self, key: &impl Hash, mut is_it: impl FnMut(KindId) -> bool) -> Option<KindId> {
        let mut at = self.head(key).load(Acquire);
        while at != END && !is_it(KindId(at)) {
            at = self.next[KindId(at)].load(Acquire);
        }
        (at != END).then_some(KindId(at))
    }

    fn insert(&self, key: &impl Hash, id: KindId) {
        let head = self.head(key);
        self.next[id].store(head.load(Relaxed), Release);
        head.store(id.0, Release);
    }

    fn remove(&self, key: &impl Hash, id: KindId) {
        let before = self.find(key, |other| self.next[other].load(Relaxed) == id.0);
        let link = before.map_or(self.head(key), |before| &self.next[before]);
        link.store(self.next[id].load(Relaxed), Release);
    }
}

/// One multiplication for each word, after which the top bits are the best mixed.
struct Mixer(u64);

impl Hasher for Mixer {
    #[inline(always)]
    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    #[inline(always)]
    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(all(test, pwqr_loom))]
mod models {
    use super::*;

    #[test]
    fn a_kind_is_either_claimed_or_retired() {
        loom::model(|| {
            let (label, id) = (Label::new("db"), KindId(1));
            let shared = std::sync::Arc::new((Index::default(), Permits::new(1)));
            shared.0.set_label(id, &label);
            shared.0.publish(id, Serial(NonZeroU64::MIN), None);
            let theirs = shared.clone();
            // With the two threads' roles swapped, loom does not notice if the second load is ignored.
            let sweeper = loom::thread::spawn(move || theirs.0.retire(id, &theirs.1));
            let is_claimed = shared.0.claim(&label, &shared.1, Cpu(0)).is_some();
            let is_retired = sweeper.join().unwrap();
            assert!(!(is_retired && is_claimed));
            assert_eq!(shared.1.is_idle(id), !is_claimed);
        });
    }
}
