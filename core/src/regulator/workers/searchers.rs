//! The word that lets a submitter skip the lock. `README.md` in the regulator's folder shows why no wake-up
//! is lost.

use pwqr_agent::shim::{AtomicU32, Ordering, fence};

/// No thread can be added now. Whoever changes that holds the lock, and looks at the queue.
const FULL: u32 = 1;
/// Each job should wake a worker of its own, so submitters must not leave theirs to a searcher.
const EAGER: u32 = 1 << 1;
/// The other bits count searchers: workers that are awake, have no job and will look at the queue.
const ONE_SEARCHER: u32 = 1 << 2;

/// While there is a searcher or [`FULL`] is set, someone has promised to look at the queue again.
///
/// Each side writes, fences and reads: the submitter writes the queue and reads this word, and the
/// one who withdraws a promise writes this word and reads the queue. The `SeqCst` fences pair with
/// each other, so at least one side sees the other's write.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Searchers(AtomicU32);

impl Searchers {
    /// For a submitter that has just pushed a job: will somebody else see to it?
    #[inline]
    pub fn is_attended(&self) -> bool {
        fence(Ordering::SeqCst); // The submitter's fence.
        let word = self.0.load(Ordering::Relaxed);
        word & FULL != 0 || (word != 0 && word & EAGER == 0)
    }

    pub fn count(&self) -> usize {
        (self.0.load(Ordering::Relaxed) / ONE_SEARCHER) as usize
    }

    pub fn begin(&self) {
        self.0.fetch_add(ONE_SEARCHER, Ordering::Relaxed);
    }

    /// Returns true if that was the last promise, in which case the caller must look at the queue.
    pub fn end(&self) -> bool {
        let last = self.0.fetch_sub(ONE_SEARCHER, Ordering::Relaxed) & !EAGER == ONE_SEARCHER;
        fence(Ordering::SeqCst); // The searcher's fence.
        last
    }

    pub fn is_eager(&self) -> bool {
        self.0.load(Ordering::Relaxed) & EAGER != 0
    }

    /// For the holder of the lock.
    pub fn set_eager(&self, eager: bool) {
        if self.is_eager() != eager {
            self.0.fetch_xor(EAGER, Ordering::Relaxed);
        }
    }

    pub fn set_full(&self) {
        if self.0.load(Ordering::Relaxed) & FULL == 0 {
            self.0.fetch_or(FULL, Ordering::Relaxed);
        }
    }

    /// The caller must look at the queue afterwards, unless there is a searcher.
    pub fn clear_full(&self) {
        if self.0.load(Ordering::Relaxed) & FULL != 0 {
            self.0.fetch_and(!FULL, Ordering::Relaxed);
        }
        fence(Ordering::SeqCst); // The lock holder's fence.
    }
}
