//! What the pool notes of a job when it accepts it, and needs again when the job leaves.

use crate::kinds::{KINDS, KindId, WaiterId};
use crate::ledger::Accepted;
use crate::timing::Stamp;
use std::num::{NonZeroU32, NonZeroU64};
use std::sync::OnceLock;
use std::time::Duration;

const KIND_BITS: u32 = 14;
const _: () = assert!(KINDS <= 1 << KIND_BITS);
/// The job went to the front of its class.
const FRONT: u64 = 2 << KIND_BITS;

/// From the top: a [`Stamp`] in 32 bits, a [`FlushId`] in 16, [`FRONT`], a one, and a [`KindId`] in 14.
///
/// It is one word, never zero and last in its entry, so that an `Option<Entry>` has no tag and is
/// copied in the same pieces everywhere. A load that spans two recent stores stalls the CPU.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Receipt(NonZeroU64);

impl Default for Receipt {
    fn default() -> Self {
        Self(NonZeroU64::new(1 << KIND_BITS).unwrap())
    }
}

impl Receipt {
    #[inline]
    pub(crate) fn new(queued_at: Option<Stamp>, kind: KindId) -> Self {
        let stamp = queued_at.map_or(0, |it| it.0.get());
        Self(Self::default().0 | u64::from(stamp) << u32::BITS | u64::from(kind.0))
    }

    pub(crate) fn after_flush(self, flush: Option<FlushId>) -> Self {
        Self(self.0 | flush.map_or(0, |it| it.0.get().into()))
    }

    #[inline]
    pub(crate) fn at_front(self, front: bool) -> Self {
        Self(self.0 | if front { FRONT } else { 0 })
    }

    #[inline]
    pub(crate) fn is_at_front(self) -> bool {
        self.0.get() & FRONT != 0
    }

    #[inline]
    pub(crate) fn accepted(self) -> Accepted {
        Accepted(NonZeroU32::new((self.0.get() >> u32::BITS) as u32).map(Stamp))
    }

    #[inline]
    pub(crate) fn after(self) -> Option<FlushId> {
        NonZeroU32::new(self.0.get() as u32 & !(FlushId::STEP.get() - 1)).map(FlushId)
    }

    #[inline]
    pub(crate) fn kind(self) -> KindId {
        KindId(self.0.get() as u16 % (1 << KIND_BITS))
    }
}

/// Names a job that waits for some time to come. The earliest is least.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Timer {
    /// On the monotonic clock.
    pub due: Duration,
    pub number: u64,
}

/// How a job came in.
pub(crate) enum Admission {
    Queued(Receipt),
    /// It gets its receipt when it is due.
    Delayed(Timer, Box<OnceLock<Receipt>>),
    /// It gets its receipt when there is room.
    Awaited(WaiterId, Box<OnceLock<Receipt>>),
}

impl Default for Admission {
    fn default() -> Self {
        Self::Queued(Receipt::default())
    }
}

/// Names a flush, in its top 16 bits. A job that is accepted while some are waiting carries the
/// newest one's.
///
/// The numbers wrap around. Those in use are never far apart, since a job holds up every flush
/// after the one that it carries.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct FlushId(NonZeroU32);

impl Default for FlushId {
    fn default() -> Self {
        Self(Self::STEP)
    }
}

impl FlushId {
    const STEP: NonZeroU32 = NonZeroU32::new(4 << KIND_BITS).unwrap();

    /// Moves on to the next id, and returns it.
    pub fn advance(&mut self) -> Self {
        self.0 = self.0.checked_add(Self::STEP.get()).unwrap_or(Self::STEP);
        *self
    }

    pub fn is_after(self, other: Self) -> bool {
        self.0.get().wrapping_sub(other.0.get()).cast_signed() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAST: FlushId = FlushId(NonZeroU32::new(0xffff_0000).unwrap());

    #[test]
    fn the_parts_of_a_receipt_keep_apart() {
        for stamp in [None, Some(Stamp(NonZeroU32::MAX))] {
            for after in [None, Some(FlushId::default()), Some(LAST)] {
                for kind in [KindId(0), KindId((1 << KIND_BITS) - 1)] {
                    assert!(!Receipt::new(stamp, kind).after_flush(after).is_at_front());
                    let it = Receipt::new(stamp, kind).after_flush(after).at_front(true);
                    assert_eq!((it.accepted().0, it.after(), it.kind()), (stamp, after, kind));
                }
            }
        }
    }

    #[test]
    fn flush_ids_stay_in_order_as_they_wrap_around() {
        let mut next = LAST;
        assert_eq!(next.advance(), FlushId::default());
        assert!(next.is_after(LAST) && !LAST.is_after(next) && !next.is_after(next));
    }
}
