//! A B+ tree of entries, whose leaves are sorted only when they split or their turn comes.
//!
//! Every bin is at least half full, except the first of its level, which is being emptied.

use alloc::collections::TryReserveError;
use alloc::vec;
use alloc::vec::Vec;
use core::hint::select_unpredictable;

use super::entry::{Bin, Entry, Key, RUN as CAPACITY, Range, insertion_sort, sort_into};
use crate::memory::{Table, try_reserve_total};

const HALF: usize = CAPACITY / 2;

/// Which of a bin's entries are in use.
#[derive(Clone, Copy, Debug, Default)]
struct Fill {
    start: u8,
    /// Entries before this one are in order.
    sorted: u8,
    end: u8,
}

impl Fill {
    fn in_order(count: usize) -> Self {
        Self { start: 0, sorted: count as u8, end: count as u8 }
    }

    #[inline]
    fn range(self) -> core::ops::Range<usize> {
        self.start.into()..self.end.into()
    }
}

impl Bin {
    /// In an index bin of `count` entries, the one that leads to `key`. The first has no bound.
    #[inline]
    fn route(&self, count: usize, key: Key) -> usize {
        let (mut at, mut left) = (0, count);
        while left > 1 {
            let middle = at + left / 2;
            at = select_unpredictable(key.before(self.0[middle % CAPACITY].key), at, middle);
            left -= left / 2;
        }
        at % CAPACITY
    }

    fn sort(&mut self, fill: &mut Fill) {
        let entries = &mut self.0[fill.range()];
        if fill.end - fill.sorted > 2 && !entries.is_sorted_by(Entry::before) {
            let mut unsorted = [Entry::default(); CAPACITY];
            unsorted[..entries.len()].copy_from_slice(entries);
            sort_into(&unsorted[..entries.len()], Range::of(entries), entries);
        } else {
            insertion_sort(entries, usize::from(fill.sorted - fill.start));
        }
        fill.sorted = fill.end;
    }
}

#[derive(Debug)]
pub(super) struct Tree {
    bins: Table<Bin>,
    fills: Vec<Fill>,
    free: Vec<u32>,
    root: usize,
    /// The levels of index bins above the leaves.
    height: u32,
    /// The leaf with the smallest keys. It is empty only if the tree is.
    first: usize,
    smallest: Option<Entry>,
    len: usize,
}

impl Default for Tree {
    fn default() -> Self {
        let mut bins = Table::default();
        bins.reserve(1);
        bins.try_push(Bin::default);
        let fills = vec![Fill::default()];
        Self { bins, fills, free: Vec::new(), root: 0, height: 0, first: 0, smallest: None, len: 0 }
    }
}

impl Tree {
    /// Half-full bins on every level, and the first of each level beside them.
    fn bins_for(items: usize) -> usize {
        items / (HALF - 1) + 10
    }

    pub fn memory_for(items: usize) -> usize {
        let bins = Self::bins_for(items);
        Table::<Bin>::memory_for(bins) + bins * (size_of::<Fill>() + 4)
    }

    /// Makes room for `items` items in all.
    pub fn try_reserve(&mut self, items: usize) -> Result<(), TryReserveError> {
        let bins = Self::bins_for(items);
        self.bins.try_reserve(bins)?;
        try_reserve_total(&mut self.fills, bins)?;
        try_reserve_total(&mut self.free, bins)
    }

    #[inline(never)]
    pub fn insert(&mut self, entry: Entry) {
        if self.smallest.is_none_or(|smallest| entry.before(&smallest)) {
            self.smallest = Some(entry);
        }
        let mut node = self.root;
        for _ in 0..self.height {
            let bin = &self.bins[node];
            node = bin.0[bin.route(self.fills[node].end.into(), entry.key)].value as usize;
        }
        self.len += 1;
        let end = &mut self.fills[node].end;
        match self.bins[node].0.get_mut(usize::from(*end)) {
            Some(place) => (*place, *end) = (entry, *end + 1),
            None => self.insert_splitting(entry),
        }
    }

    #[inline(always)]
    pub fn first(&self) -> Option<Entry> {
        self.smallest
    }

    /// The entries of its first few leaves, each in no order.
    pub fn first_leaves(&self) -> impl Iterator<Item = &[Entry]> {
        let entries_of = |node: usize| &self.bins[node].0[self.fills[node].range()];
        let parent =
            (1..self.height).fold(self.root, |node, _| self.bins[node].0[0].value as usize);
        let later = if self.height == 0 { &[] } else { entries_of(parent) }.iter().skip(1);
        [self.first].into_iter().chain(later.map(|entry| entry.value as usize)).map(entries_of)
    }

    /// Takes out the first entry of a tree that has one.
    pub fn pop(&mut self) {
        let fill = &mut self.fills[self.first];
        self.bins[self.first].sort(fill);
        fill.start += 1;
        self.len -= 1;
        if fill.start == fill.end {
            self.prune_first(self.root, self.height);
            self.settle();
        }
        self.find_smallest();
    }

    pub fn remove(&mut self, key: Key) -> Option<u32> {
        let value = self.remove_below(self.root, self.height, key)?;
        self.len -= 1;
        self.settle();
        self.find_smallest();
        Some(value)
    }

    fn find_smallest(&mut self) {
        let (bin, fill) = (&mut self.bins[self.first], &mut self.fills[self.first]);
        bin.sort(fill);
        self.smallest = bin.0[fill.range()].first().copied();
    }

    #[cfg(test)]
    pub fn is_half_full(&self) -> bool {
        self.bins.len() - self.free.len() <= self.len / (HALF - 1) + 4
    }

    #[inline(never)]
    fn insert_splitting(&mut self, entry: Entry) {
        if let Some(upper) = self.insert_below(self.root, self.height, entry) {
            let lower = Entry { key: entry.key, value: self.root as u32 };
            self.root = self.new_bin(&[lower, upper]);
            self.height += 1;
        }
    }

    /// If `node` had to split, returns the index entry for its upper half.
    fn insert_below(&mut self, node: usize, height: u32, entry: Entry) -> Option<Entry> {
        if height == 0 {
            return self.insert_in_leaf(node, entry);
        }
        let at = self.bins[node].route(self.fills[node].end.into(), entry.key);
        let child = self.bins[node].0[at].value as usize;
        let entry = self.insert_below(child, height - 1, entry)?;
        let upper = (usize::from(self.fills[node].end) == CAPACITY).then(|| self.split(node));
        let (node, at) = match upper {
            Some(upper) if at >= HALF => (upper.value as usize, at + 1 - HALF),
            _ => (node, at + 1),
        };
        let count = usize::from(self.fills[node].end);
        self.bins[node].0.copy_within(at..count, at + 1);
        self.bins[node].0[at] = entry;
        self.fills[node] = Fill::in_order(count + 1);
        upper
    }

    fn insert_in_leaf(&mut self, leaf: usize, entry: Entry) -> Option<Entry> {
        let Fill { start, sorted, end } = self.fills[leaf];
        let upper = if start > 0 {
            self.bins[leaf].0.copy_within(self.fills[leaf].range(), 0);
            self.fills[leaf] = Fill { start: 0, sorted: sorted - start, end: end - start };
            None
        } else {
            self.bins[leaf].sort(&mut self.fills[leaf]);
            Some(self.split(leaf))
        };
        let leaf = match upper {
            Some(upper) if !{ entry.key }.before(upper.key) => upper.value as usize,
            _ => leaf,
        };
        self.bins[leaf].0[usize::from(self.fills[leaf].end)] = entry;
        self.fills[leaf].end += 1;
        upper
    }

    /// Moves the upper half of a full, sorted bin to a new one.
    fn split(&mut self, node: usize) -> Entry {
        let mut upper = [Entry::default(); HALF];
        upper.copy_from_slice(&self.bins[node].0[HALF..]);
        self.fills[node] = Fill::in_order(HALF);
        Entry { key: upper[0].key, value: self.new_bin(&upper) as u32 }
    }

    #[inline]
    fn new_bin(&mut self, entries: &[Entry]) -> usize {
        let node = self.free.pop().map_or(self.bins.len(), |node| node as usize);
        if node == self.bins.len() {
            // This allocates only in a queue that is given more than it was told to reserve.
            self.bins.reserve(if node < self.bins.capacity() { 0 } else { 2 * node });
            self.bins.try_push(Bin::default);
            self.fills.push(Fill::default());
        }
        self.refill(node, entries);
        node
    }

    #[inline]
    fn refill(&mut self, node: usize, entries: &[Entry]) {
        self.bins[node].0[..entries.len()].copy_from_slice(entries);
        self.fills[node] = Fill::in_order(entries.len());
    }

    /// Frees the bin that entry `at` of an index bin leads to.
    fn drop_child(&mut self, node: usize, at: usize) {
        let count = usize::from(self.fills[node].end);
        self.free.push(self.bins[node].0[at].value);
        self.bins[node].0.copy_within(at + 1..count, at);
        self.fills[node] = Fill::in_order(count - 1);
    }

    fn prune_first(&mut self, node: usize, height: u32) {
        if height > 0 {
            let child = self.bins[node].0[0].value as usize;
            self.prune_first(child, height - 1);
            if self.fills[child].range().is_empty() {
                self.drop_child(node, 0);
            }
        }
    }

    /// Removes needless levels, and finds the first leaf again.
    fn settle(&mut self) {
        while self.height > 0 && self.fills[self.root].end == 1 {
            self.free.push(self.root as u32);
            self.root = self.bins[self.root].0[0].value as usize;
            self.height -= 1;
        }
        if self.len == 0 {
            self.fills[self.root] = Fill::default();
        }
        self.first =
            (0..self.height).fold(self.root, |node, _| self.bins[node].0[0].value as usize);
    }

    fn remove_below(&mut self, node: usize, height: u32, key: Key) -> Option<u32> {
        let (bin, fill) = (&mut self.bins[node], &mut self.fills[node]);
        if height == 0 {
            let at = fill.range().find(|&at| { bin.0[at].key } == key)?;
            let value = bin.0[at].value;
            bin.0.copy_within(at + 1..fill.end.into(), at);
            fill.sorted -= u8::from(at < fill.sorted.into());
            fill.end -= 1;
            return Some(value);
        }
        let count = usize::from(fill.end);
        let at = bin.route(count, key);
        let child = bin.0[at].value as usize;
        let value = self.remove_below(child, height - 1, key)?;
        match self.fills[child].range().len() {
            0 => self.drop_child(node, at),
            1..HALF if count > 1 => self.rebalance(node, at.min(count - 2), height == 1),
            _ => {}
        }
        Some(value)
    }

    /// Merges the children `at` and `at + 1` of `node`, or shares their entries evenly.
    fn rebalance(&mut self, node: usize, at: usize, are_leaves: bool) {
        let children = [at, at + 1].map(|at| self.bins[node].0[at].value as usize);
        let (mut pooled, mut count) = ([Entry::default(); 2 * CAPACITY], 0);
        for (position, child) in (at..).zip(children) {
            self.bins[child].sort(&mut self.fills[child]);
            let entries = &self.bins[child].0[self.fills[child].range()];
            pooled[count..count + entries.len()].copy_from_slice(entries);
            if !are_leaves {
                // A bin's first bound is not kept up; its parent has the true one.
                pooled[count].key = self.bins[node].0[position].key;
            }
            count += entries.len();
        }
        if count <= CAPACITY {
            self.refill(children[0], &pooled[..count]);
            self.drop_child(node, at + 1);
        } else {
            self.refill(children[0], &pooled[..count / 2]);
            self.refill(children[1], &pooled[count / 2..count]);
            self.bins[node].0[at + 1].key = pooled[count / 2].key;
        }
    }
}
