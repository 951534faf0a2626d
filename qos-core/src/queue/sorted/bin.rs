//! One array of keyed entries, sorted only when its order is needed.

use core::hint::select_unpredictable;

use super::Key;

pub(super) const CAPACITY: usize = 32;
pub(super) const HALF: usize = CAPACITY / 2;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(4))]
pub(super) struct Entry {
    pub key: Key,
    /// The user's value or, in an index bin, the number of a bin one level down.
    pub value: u32,
}

/// Which of a bin's entries are in use. Kept apart from the bins, so that an insert reads one
/// small table and writes one cache line.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fill {
    pub start: u8,
    /// Entries before this one are in order.
    pub sorted: u8,
    pub end: u8,
}

impl Fill {
    pub fn in_order(count: usize) -> Self {
        Self { start: 0, sorted: count as u8, end: count as u8 }
    }

    #[inline]
    pub fn range(self) -> core::ops::Range<usize> {
        self.start.into()..self.end.into()
    }
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(super) struct Bin(pub [Entry; CAPACITY]);

impl Bin {
    /// In an index bin of `count` entries, the one that leads to `key`. The first has no lower bound.
    #[inline]
    pub fn route(&self, count: usize, key: Key) -> usize {
        let (mut at, mut left) = (0, count);
        while left > 1 {
            let middle = at + left / 2;
            let bound = self.0[middle % CAPACITY].key;
            at = select_unpredictable(key.before(bound), at, middle);
            left -= left / 2;
        }
        at % CAPACITY
    }

    /// Puts all of the entries in order.
    #[inline]
    pub fn sort(&mut self, fill: &mut Fill) {
        if fill.sorted < fill.end {
            self.sort_new_entries(fill);
        }
    }

    fn sort_new_entries(&mut self, fill: &mut Fill) {
        let entries = &mut self.0[fill.range()];
        let mut in_order = usize::from(fill.sorted - fill.start).max(1);
        while in_order < entries.len()
            && !{ entries[in_order].key }.before(entries[in_order - 1].key)
        {
            in_order += 1;
        }
        if entries.len() - in_order > 2 {
            sort_roughly(entries);
            in_order = 1;
        }
        for next in in_order..entries.len() {
            let (entry, mut at) = (entries[next], next);
            while at > 0 && { entry.key }.before(entries[at - 1].key) {
                entries[at] = entries[at - 1];
                at -= 1;
                entries[at] = entry;
            }
        }
        fill.sorted = fill.end;
    }
}

/// Sorts by the leading bits of the ranks, by counting for each entry how many precede it.
///
/// That has no branch to mispredict and compiles to vector instructions. Entries whose leading
/// bits agree keep their order, for an insertion sort to finish.
fn sort_roughly(entries: &mut [Entry]) {
    const POSITION_BITS: u32 = CAPACITY.ilog2();
    let origin = entries[0].key.rank;
    let offset = |entry: &Entry| entry.key.rank.wrapping_sub(origin) as i64;
    let spread = entries.iter().fold(0, |spread, entry| spread | offset(entry).unsigned_abs());
    let shift = (u64::BITS - spread.leading_zeros()).saturating_sub(14 - POSITION_BITS);

    let mut codes = [i16::MAX; CAPACITY];
    for (position, (code, entry)) in codes.iter_mut().zip(&*entries).enumerate() {
        *code = ((offset(entry) >> shift) as i16) << POSITION_BITS | position as i16;
    }
    let mut places = [0i16; CAPACITY];
    for &other in &codes[..entries.len()] {
        for (place, &code) in places.iter_mut().zip(&codes) {
            *place += i16::from(other < code);
        }
    }
    let mut sorted = [Entry::default(); CAPACITY];
    for (entry, &place) in entries.iter().zip(&places) {
        sorted[place as usize % CAPACITY] = *entry;
    }
    entries.copy_from_slice(&sorted[..entries.len()]);
}
