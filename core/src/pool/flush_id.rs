//! Telling waits for earlier jobs apart, in three bytes of a queue entry.

use std::num::NonZeroU8;

/// Names a flush. A job that is accepted while some are waiting carries the newest one's.
///
/// The numbers wrap around. Those in use are never far apart, since a job holds up every flush
/// after the one that it carries.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct FlushId(NonZeroU8, [u8; 2]);

impl Default for FlushId {
    fn default() -> Self {
        Self(NonZeroU8::MIN, [0; 2])
    }
}

impl FlushId {
    /// In the top three bytes, so that it wraps as they do.
    fn number(self) -> u32 {
        u32::from_le_bytes([0, self.0.get(), self.1[0], self.1[1]])
    }

    /// Moves on to the next id, and returns it.
    pub fn advance(&mut self) -> Self {
        let [_, low, high @ ..] = self.number().wrapping_add(1 << u8::BITS).to_le_bytes();
        *self = Self(NonZeroU8::new(low).unwrap_or(NonZeroU8::MIN), high);
        *self
    }

    pub fn is_after(self, other: Self) -> bool {
        self.number().wrapping_sub(other.number()).cast_signed() > 0
    }
}

#[test]
fn ids_stay_in_order_as_they_wrap_around() {
    let mut next = FlushId(NonZeroU8::MIN, [0xfc, 0xff]);
    let ids = Vec::from_iter((0..2000).map(|_| next.advance()));
    assert!(ids[1999].number() < ids[0].number());
    for (earlier, later) in ids.iter().zip(&ids[1..]).chain([(&ids[0], &ids[1999])]) {
        assert!(later.is_after(*earlier) && !earlier.is_after(*later) && !later.is_after(*later));
    }
}
