//! A copy of the application's text, so that a job's label may be made at run time and needs no allocation.

use std::fmt;
use std::hash::{Hash, Hasher};

const WORD: usize = size_of::<u64>();
pub(super) const WORDS: usize = 20;
const CAPACITY: usize = WORDS * WORD;

/// A longer text is abbreviated to its head, this, and a hash of all of it in hexadecimal. The abbreviation
/// fits, so it is the same label as the whole text.
const ELLIPSIS: &str = "…";
const DIGITS: usize = 16;

/// The bytes past its length are zero.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct Label {
    len: u8,
    bytes: [u8; CAPACITY],
}

impl Label {
    /// How many bytes of any text it keeps as they are.
    pub const HEAD: usize = CAPACITY - ELLIPSIS.len() - DIGITS;
    const EMPTY: Self = Self { len: 0, bytes: [0; CAPACITY] };

    #[inline]
    pub const fn new(text: &str) -> Self {
        if text.len() <= CAPACITY {
            Self::EMPTY.and(text.as_bytes())
        } else {
            Self::abbreviate(text)
        }
    }

    #[inline]
    const fn and(mut self, more: &[u8]) -> Self {
        let free = self.bytes.split_at_mut(self.len as usize).1;
        free.split_at_mut(more.len()).0.copy_from_slice(more);
        self.len += more.len() as u8;
        self
    }

    #[cold]
    const fn abbreviate(text: &str) -> Self {
        let mut head = Self::HEAD;
        while !text.is_char_boundary(head) {
            head -= 1;
        }
        let mut label = Self::EMPTY.and(text.as_bytes().split_at(head).0).and(ELLIPSIS.as_bytes());
        let mut hash = fnv1a(text.as_bytes());
        while (label.len as usize) < head + ELLIPSIS.len() + DIGITS {
            hash = hash.rotate_left(4);
            label = label.and(&[b"0123456789abcdef"[hash as usize % 16]]);
        }
        label
    }

    pub(super) fn from_words(len: u8, words: [u64; WORDS]) -> Self {
        Self::EMPTY.and(&words.map(u64::to_ne_bytes).as_flattened()[..len.into()])
    }

    #[inline]
    pub(super) fn len(&self) -> u8 {
        self.len
    }

    /// As many as hold some of the text.
    #[inline]
    pub(super) fn words(&self) -> impl Iterator<Item = u64> {
        let words = self.bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
        words.take(usize::from(self.len).div_ceil(WORD))
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.bytes[..self.len.into()]).expect("it was cut between characters")
    }
}

/// The Fowler-Noll-Vo hash. Config files may hold abbreviations, so it must never change.
const fn fnv1a(mut bytes: &[u8]) -> u64 {
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    while let [byte, rest @ ..] = bytes {
        (hash, bytes) = ((hash ^ *byte as u64).wrapping_mul(0x100_0000_01b3), rest);
    }
    hash
}

impl Hash for Label {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.words().for_each(|word| hasher.write_u64(word));
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text().fmt(f)
    }
}

#[test]
fn long_texts_stay_apart_and_each_is_the_same_label_as_its_abbreviation() {
    assert_eq!(fnv1a(b"foobar"), 0x8594_4171_f739_67e8);
    let text = "é".repeat(100);
    let [one, other] = ["1", "2"].map(|end| Label::new(&format!("{text}{end}")));
    assert!(one != other && Label::new(one.text()) == one);
    let hash = fnv1a(format!("{text}1").as_bytes());
    assert_eq!(one.text(), format!("{}…{hash:016x}", &text[..140]));
}
