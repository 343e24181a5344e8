//! The set of kinds that may have a job in their line, so that workers need not look at them all.
//!
//! Whoever adds a job to a line then lists its kind. A worker that finds a line empty strikes the
//! kind off and then looks again. Both fence in between, so either the adder sees that the kind is
//! off the list, or the worker sees the job.
//!
//! The set is a bitmap. A second, small one says which words of the first may have a bit set, and
//! is kept in the same way.

use crate::kinds::{KINDS, KindId};
use pwqr_agent::shim::Ordering::{Relaxed, SeqCst};
use pwqr_agent::shim::{AtomicU64, fence};

const BITS: usize = u64::BITS as usize;
const WORDS: usize = KINDS / BITS;

#[derive(Default)]
pub(crate) struct Roster {
    words: Bitmap<{ WORDS.div_ceil(BITS) }>,
    kinds: Bitmap<WORDS>,
}

impl Roster {
    #[inline(always)]
    pub fn list(&self, kind: KindId) {
        if self.kinds.list(kind.index()) {
            self.words.list(kind.index() / BITS);
        }
    }

    /// Strikes off a kind whose line was seen empty. Returns false if it `has_job` after all, or another kind
    /// was hidden for a moment. Others may have missed a job meanwhile, so the caller must then act as its submitter.
    pub fn strike(&self, kind: KindId, has_job: impl FnOnce() -> bool) -> bool {
        let word = kind.index() / BITS;
        if !self.kinds.strike(kind.index(), has_job) {
            self.words.list(word);
            return false;
        }
        let has_kind = || self.kinds.word(word) != 0;
        has_kind() || self.words.strike(word, has_kind)
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.words.0.iter().fold(0, |all, word| all | word.load(Relaxed)) == 0
    }

    /// The first listed kind whose index is at least `from`.
    #[inline(always)]
    pub fn first(&self, mut from: usize) -> Option<KindId> {
        while from < KINDS {
            if let Some(index) = self.kinds.first_in_word(from) {
                return Some(KindId(index as u16));
            }
            from = self.words.first(from / BITS + 1)? * BITS;
        }
        None
    }

    #[inline(always)]
    pub fn iter(&self, from: usize) -> impl Iterator<Item = KindId> {
        std::iter::successors(self.first(from), |kind| self.first(kind.index() + 1))
    }
}

struct Bitmap<const WORDS: usize>([AtomicU64; WORDS]);

impl<const WORDS: usize> Default for Bitmap<WORDS> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl<const WORDS: usize> Bitmap<WORDS> {
    #[inline(always)]
    fn word(&self, word: usize) -> u64 {
        self.0[word].load(Relaxed)
    }

    /// Returns whether the bit was clear.
    #[inline(always)]
    fn list(&self, index: usize) -> bool {
        fence(SeqCst); // The adder's fence.
        let (word, bit) = (&self.0[index / BITS], 1 << (index % BITS));
        let is_clear = word.load(Relaxed) & bit == 0;
        if is_clear {
            word.fetch_or(bit, Relaxed);
        }
        is_clear
    }

    /// Clears a bit, unless it `is_needed` after all. Returns whether it did.
    fn strike(&self, index: usize, is_needed: impl FnOnce() -> bool) -> bool {
        let (word, bit) = (&self.0[index / BITS], 1 << (index % BITS));
        word.fetch_and(!bit, Relaxed);
        fence(SeqCst); // The striker's fence.
        let is_needed = is_needed();
        if is_needed {
            word.fetch_or(bit, Relaxed);
        }
        !is_needed
    }

    /// The first bit that is set, from `from` to the end of its word.
    #[inline(always)]
    fn first_in_word(&self, from: usize) -> Option<usize> {
        let later = self.word(from / BITS) >> (from % BITS);
        (later != 0).then(|| from + later.trailing_zeros() as usize)
    }

    #[inline(always)]
    fn first(&self, mut from: usize) -> Option<usize> {
        while from < WORDS * BITS {
            if let Some(index) = self.first_in_word(from) {
                return Some(index);
            }
            from = (from / BITS + 1) * BITS;
        }
        None
    }
}

#[cfg(all(test, not(pwqr_loom)))]
#[test]
fn kinds_come_in_order_from_any_index() {
    let (roster, last) = (Roster::default(), KINDS as u16 - 1);
    [0, 63, 64, 200, last].into_iter().for_each(|kind| roster.list(KindId(kind)));
    assert!(roster.strike(KindId(200), || false) && !roster.strike(KindId(64), || true));
    let from = |index| Vec::from_iter(roster.iter(index).map(|kind| kind.0));
    assert_eq!([from(0), from(64), from(KINDS)], [vec![0, 63, 64, last], vec![64, last], vec![]]);
    assert!(roster.iter(0).all(|kind| roster.strike(kind, || false)) && roster.is_empty());
}
