//! The next few entries to leave, in order.

use core::hint::select_unpredictable;

use super::entry::{Entry, Key, RUN};

const CAPACITY: usize = 4 * RUN;

/// Sorted entries at the end of an array, so that smaller ones are added without moving the rest.
#[derive(Debug)]
pub(super) struct Front {
    entries: [Entry; CAPACITY],
    start: usize,
}

impl Default for Front {
    fn default() -> Self {
        Self { entries: [Entry::default(); CAPACITY], start: CAPACITY }
    }
}

impl Front {
    #[inline]
    pub fn entries(&self) -> &[Entry] {
        &self.entries[self.start..]
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.start
    }

    #[inline]
    pub fn skip(&mut self, count: usize) {
        self.start += count;
    }

    /// Adds `count` places before all the others, for the caller to fill.
    #[inline]
    pub fn prepend(&mut self, count: usize) -> &mut [Entry] {
        self.start -= count;
        &mut self.entries[self.start..][..count]
    }

    /// Adds sorted entries, for which there is room.
    #[inline]
    pub fn merge(&mut self, run: &[Entry]) {
        let (mut old, mut new) = (self.start, 0);
        self.start -= run.len();
        while new < run.len() && old < CAPACITY {
            let take_old = self.entries[old].before(&run[new]);
            let entry = *select_unpredictable(take_old, &self.entries[old], &run[new]);
            self.entries[old - (run.len() - new)] = entry;
            old += usize::from(take_old);
            new += usize::from(!take_old);
        }
        if new < run.len() {
            self.entries[CAPACITY - (run.len() - new)..].copy_from_slice(&run[new..]);
        }
    }

    /// Takes out the `RUN` largest entries of a front that has at least that many.
    pub fn take_largest(&mut self) -> [Entry; RUN] {
        let largest = core::array::from_fn(|at| self.entries[CAPACITY - RUN + at]);
        self.entries.copy_within(self.start..CAPACITY - RUN, self.start + RUN);
        self.start += RUN;
        largest
    }

    pub fn remove(&mut self, key: Key) -> Option<u32> {
        let at = self.start + self.entries().iter().position(|entry| { entry.key } == key)?;
        let value = self.entries[at].value;
        self.entries.copy_within(self.start..at, self.start + 1);
        self.start += 1;
        Some(value)
    }
}
