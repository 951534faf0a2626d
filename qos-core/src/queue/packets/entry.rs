//! A queued packet in eight bytes.

use crate::PacketId;
use crate::queue::Key;

/// The most bits of a rank that an entry keeps. Its place in the wheel gives the others.
pub(super) const RANK_BITS: u32 = 24;
pub(super) const FRACTION_BITS: u32 = 8;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(8))]
pub(super) struct Entry {
    pub id: PacketId,
    /// The low bits of its key's rank, above the fraction.
    pub code: u32,
}

impl Entry {
    #[inline(always)]
    pub fn new(key: Key, id: PacketId) -> Self {
        Self { id, code: (key.rank as u32) << FRACTION_BITS | (key.tie >> 56) as u32 }
    }

    /// Its rank, given one that is no higher, and less than `2^RANK_BITS` lower.
    #[inline(always)]
    pub fn rank_from(self, start: u64) -> u64 {
        let beyond = self.code.wrapping_sub((start as u32) << FRACTION_BITS) >> FRACTION_BITS;
        start.wrapping_add(beyond.into())
    }
}

/// Whether one rank comes before another. Ranks may wrap around.
#[inline(always)]
pub(super) fn is_below(rank: u64, other: u64) -> bool {
    (rank.wrapping_sub(other) as i64) < 0
}
