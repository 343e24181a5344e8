//! Layout 1 of the shared page, in native-endian 32-bit words. `docs/architecture.md` describes
//! the exchange.
//!
//! Anything in the page may be garbage, so nothing in it is a pointer or an offset, and all data
//! travels in checksummed [`Frame`]s. A torn frame is no different from a scribbled one, which is
//! why readers and writers need no lock.

use pwqr_agent::sys::futex::{self, Reach};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

pub(super) const VERSION: u32 = 1;
const MAGIC: [u32; 2] = [u32::from_ne_bytes(*b"pwqr"), u32::from_ne_bytes(*b"page")];

/// Words 0 to 2, the magic number and the version, are the same in every layout.
const VERSION_WORD: usize = 2;
const DOORBELL_WORD: usize = 3;
const OTHERS_WORD: usize = 4;
const HEADER_WORDS: usize = 16;
pub(super) const MAILBOXES: usize = 16;
const MAILBOX_WORDS: usize = 1 + 2 * LETTER_WORDS;
const LETTER_WORDS: usize = 512;
const BOARD_WORDS: usize = 1 << 20;
/// The end of each board has two annexes.
const ANNEXES: usize = 4;
const ANNEX_WORDS: usize = BOARD_WORDS / 8;
pub(super) const BYTES: usize = 4 * (HEADER_WORDS + MAILBOXES * MAILBOX_WORDS + 2 * BOARD_WORDS);

/// A word that the other process may sleep on.
#[derive(Clone, Copy)]
pub(super) struct Signal<'a>(&'a AtomicU32);

impl Signal<'_> {
    pub fn get(self) -> u32 {
        self.0.load(Ordering::SeqCst)
    }

    pub fn set(self, value: u32) {
        self.0.store(value, Ordering::SeqCst);
        self.wake();
    }

    pub fn change(self, from: u32, to: u32) -> bool {
        self.0.compare_exchange(from, to, Ordering::SeqCst, Ordering::SeqCst).is_ok()
    }

    /// Returns the new value.
    pub fn increment(self) -> u32 {
        self.0.fetch_add(1, Ordering::SeqCst).wrapping_add(1)
    }

    pub fn wake(self) {
        futex::wake(self.0, Reach::Mapping);
    }

    pub fn wait(self, seen: u32, timeout: Option<Duration>) {
        futex::wait(self.0, seen, timeout, Reach::Mapping);
    }
}

/// A stamp, a length in bytes, a checksum of two words, and data.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a>(&'a [AtomicU32]);

/// FNV-1a's steps, a word at a time.
fn checksum(words: impl IntoIterator<Item = u32>) -> [u32; 2] {
    let step = |sum: u64, word: u32| (sum ^ u64::from(word)).wrapping_mul(0x100_0000_01b3);
    let sum = words.into_iter().fold(0xcbf2_9ce4_8422_2325, step);
    [sum as u32, (sum >> 32) as u32]
}

impl Frame<'_> {
    pub const HEAD: usize = 4;

    /// Returns false, and writes nothing, if the data is too long.
    pub fn write(self, stamp: u32, data: &[u8]) -> bool {
        if data.len() > 4 * (self.0.len() - Self::HEAD) {
            return false;
        }
        let words = data
            .chunks(4)
            .map(|bytes| u32::from_ne_bytes(std::array::from_fn(|i| *bytes.get(i).unwrap_or(&0))));
        let head = [stamp, data.len() as u32];
        let all =
            head.into_iter().chain(checksum(head.into_iter().chain(words.clone()))).chain(words);
        self.0.iter().zip(all).for_each(|(cell, word)| cell.store(word, Ordering::Relaxed));
        true
    }

    /// Changes whenever the frame does.
    pub fn head(self) -> [u32; Frame::HEAD] {
        std::array::from_fn(|i| self.0[i].load(Ordering::Relaxed))
    }

    pub fn read(self) -> Option<(u32, Vec<u8>)> {
        let load = |cell: &AtomicU32| cell.load(Ordering::Relaxed);
        let [stamp, len, low, high] = self.head();
        let words: Vec<u32> =
            self.0[Self::HEAD..].get(..len.div_ceil(4) as usize)?.iter().map(load).collect();
        let intact = checksum([stamp, len].into_iter().chain(words.iter().copied())) == [low, high];
        intact.then(|| {
            (stamp, words.into_iter().flat_map(u32::to_ne_bytes).take(len as usize).collect())
        })
    }
}

/// What a [`Board`] shows.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Topic {
    Pools,
    Threads,
}

/// Where the application posts a snapshot on demand. A client increments `asked`; the snapshot's
/// stamp, and then `answered`, are what `asked` was before it was taken.
pub(super) struct Board<'a> {
    pub asked: Signal<'a>,
    pub answered: Signal<'a>,
    pub frame: Frame<'a>,
}

/// The low two bits of a mailbox's state. The others are the client's nonce.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Phase {
    Empty,
    /// The request is written. Whoever moves the state on decides whether it is applied.
    Posted,
    Taken,
    Answered,
}

impl Phase {
    pub fn with(self, nonce: u32) -> u32 {
        nonce & !0b11 | self as u32
    }
}

/// One request in flight. A client owns mailbox `n` while it holds a lock on byte `n` of the memfd,
/// which the kernel releases if the client dies. Both frames are stamped with the posted state.
pub(super) struct Mailbox<'a> {
    pub state: Signal<'a>,
    pub request: Frame<'a>,
    pub answer: Frame<'a>,
    /// For a long answer. Several mailboxes share one, so a client that finds another stamp asks again.
    pub annex: Frame<'a>,
}

/// The layout version that a page of any size claims.
pub(super) fn version(words: &[AtomicU32]) -> Option<u32> {
    let [first, second, version] =
        words.first_chunk()?.each_ref().map(|word| word.load(Ordering::Relaxed));
    ([first, second] == MAGIC).then_some(version)
}

#[derive(Clone, Copy)]
pub(super) struct Page<'a>(&'a [AtomicU32]);

impl<'a> Page<'a> {
    pub fn new(words: &'a [AtomicU32]) -> Option<Self> {
        words.get(..BYTES / 4).map(Self)
    }

    pub fn write_header(self) {
        self.0[VERSION_WORD].store(VERSION, Ordering::Relaxed);
        self.0.iter().zip(MAGIC).for_each(|(cell, word)| cell.store(word, Ordering::Release));
    }

    /// What the application sleeps on.
    pub fn doorbell(self) -> Signal<'a> {
        Signal(&self.0[DOORBELL_WORD])
    }

    /// A client increments this to have the process's other threads posted along with its pools'.
    pub fn others_wanted(self) -> Signal<'a> {
        Signal(&self.0[OTHERS_WORD])
    }

    pub fn ring(self) {
        self.doorbell().increment();
        self.doorbell().wake();
    }

    pub fn mailbox(self, index: usize) -> Mailbox<'a> {
        let words = &self.0[HEADER_WORDS + index * MAILBOX_WORDS..][..MAILBOX_WORDS];
        let (request, answer) = words[1..].split_at(LETTER_WORDS);
        let (board, half) = (index % ANNEXES / 2, index % 2);
        let end = HEADER_WORDS + MAILBOXES * MAILBOX_WORDS + (board + 1) * BOARD_WORDS;
        let annex = Frame(&self.0[end - (half + 1) * ANNEX_WORDS..][..ANNEX_WORDS]);
        Mailbox { state: Signal(&words[0]), request: Frame(request), answer: Frame(answer), annex }
    }

    pub fn board(self, topic: Topic) -> Board<'a> {
        let start = HEADER_WORDS + MAILBOXES * MAILBOX_WORDS + topic as usize * BOARD_WORDS;
        let words = &self.0[start..][..BOARD_WORDS - 2 * ANNEX_WORDS];
        Board { asked: Signal(&words[0]), answered: Signal(&words[1]), frame: Frame(&words[2..]) }
    }
}

/// Reads `bytes` as raw words and as the payload of an intact frame.
#[cfg(any(test, fuzzing))]
#[allow(missing_docs)]
pub fn fuzz_page(bytes: &[u8]) {
    use super::request::{Answer, Request};
    use super::{PoolStatus, ThreadStatus, Why, json};
    let raw = bytes.chunks_exact(4).map(|word| u32::from_ne_bytes(word.try_into().unwrap()));
    let words: Vec<_> = raw.chain([0; Frame::HEAD + 1]).map(AtomicU32::new).collect();
    let _ = (version(&words), Frame(&words).read());
    assert!(Frame(&words).write(7, bytes));
    assert_eq!(Frame(&words).read(), Some((7, bytes.to_vec())));
    let _ = (json::read::<Request>(bytes), json::read::<Answer>(bytes), json::read::<Why>(bytes));
    let _ = json::read::<std::collections::BTreeMap<json::Key<u64>, Vec<ThreadStatus>>>(bytes);
    for pool in json::read::<Vec<PoolStatus>>(bytes).unwrap_or_default() {
        assert_eq!(pool.to_json(super::Pid(1))["pid"], 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn frames_round_trip(data: Vec<u8>) {
            fuzz_page(&data);
        }

        #[test]
        fn a_changed_word_is_noticed(data: [u8; 30], index in 0..12usize, flip in 1u32..) {
            let words: [AtomicU32; 12] = Default::default();
            prop_assert!(!Frame(&words).write(1, &[0; 33]));
            prop_assert!(Frame(&words).write(1, &data));
            words[index].fetch_xor(flip, Ordering::Relaxed);
            prop_assert_eq!(Frame(&words).read(), None);
        }
    }
}
