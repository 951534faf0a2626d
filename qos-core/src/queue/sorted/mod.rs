//! A priority queue of array bins that split when full and are sorted when opened.
//!
//! The bins are the leaves of a B+ tree, so their bounds follow the keys: crowded and distant keys
//! need no special case, and one call does a bounded amount of work on each level. Every bin is
//! at least half full, except the first of its level, which is being emptied.

mod bin;
#[cfg(test)]
mod tests;

use alloc::vec;
use alloc::vec::Vec;
use core::marker::PhantomData;

use bin::{Bin, CAPACITY, Entry, Fill, HALF};

use super::reserve_total;
use crate::prefetch::prefetch;
use crate::{FlowIndex, Packet, PacketId, Time};

/// A place in a [`SortedQueue`]: by `rank`, then by `tie`.
///
/// Ranks may wrap around, as long as all in one queue are within 2⁶³ of each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Key {
    /// Decides between equal ranks.
    pub tie: u64,
    /// Usually a time in nanoseconds.
    pub rank: u64,
}

impl Key {
    /// Ranks that are times in a port compare rightly up to here.
    pub const LAST_TIME: Time = Time::from_nanos((1 << 63) - 2);

    /// By `rank`, then by `fraction`, then in order of arrival.
    #[inline]
    pub fn of(packet: &Packet, rank: u64, fraction: u8) -> Self {
        Self { rank, tie: u64::from(fraction) << 56 | packet.sequence() }
    }

    #[inline]
    fn before(self, other: Self) -> bool {
        let wide = |key: Self| u128::from(key.rank) << 64 | u128::from(key.tie);
        (wide(self).wrapping_sub(wide(other)) as i128) < 0
    }
}

/// What a [`SortedQueue`] can order.
pub trait Item: Copy {
    fn pack(self) -> u32;
    fn unpack(value: u32) -> Self;
}

macro_rules! item {
    ($($name:ident),*) => {$(
        impl Item for $name {
            #[inline]
            fn pack(self) -> u32 {
                self.0
            }

            #[inline]
            fn unpack(value: u32) -> Self {
                Self(value)
            }
        }
    )*};
}

item!(PacketId, FlowIndex);

/// Packets, or flows, in exact order of their keys. No two keys may be equal.
#[derive(Debug)]
pub struct SortedQueue<T = PacketId> {
    bins: Vec<Bin>,
    fills: Vec<Fill>,
    free: Vec<u32>,
    root: usize,
    /// The levels of index bins above the leaves.
    height: u32,
    /// The leaf with the smallest keys. It is empty only if the queue is.
    first: usize,
    len: usize,
    item: PhantomData<T>,
}

impl<T> Default for SortedQueue<T> {
    fn default() -> Self {
        Self {
            bins: vec![Bin::default()],
            fills: vec![Fill::default()],
            free: Vec::new(),
            root: 0,
            height: 0,
            first: 0,
            len: 0,
            item: PhantomData,
        }
    }
}

impl<T: Item> SortedQueue<T> {
    /// Makes room for `items` items in all.
    pub fn reserve(&mut self, items: usize) {
        // Half-full bins on every level, and the first of each level beside them.
        let bins = items / (HALF - 1) + 10;
        reserve_total(&mut self.bins, bins);
        reserve_total(&mut self.fills, bins);
        reserve_total(&mut self.free, bins);
    }

    /// How many items it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds an item.
    #[inline]
    pub fn insert(&mut self, key: Key, item: T) {
        let entry = Entry { key, value: item.pack() };
        let mut node = self.root;
        for _ in 0..self.height {
            let bin = &self.bins[node];
            node = bin.0[bin.route(self.fills[node].end.into(), key)].value as usize;
        }
        self.len += 1;
        let end = &mut self.fills[node].end;
        match self.bins[node].0.get_mut(usize::from(*end)) {
            Some(place) => (*place, *end) = (entry, *end + 1),
            None => self.insert_splitting(entry),
        }
    }

    /// The item with the smallest key.
    #[inline]
    pub fn first(&mut self) -> Option<(Key, T)> {
        if self.len == 0 {
            return None;
        }
        let (bin, fill) = (&mut self.bins[self.first], &mut self.fills[self.first]);
        bin.sort(fill);
        let entry = bin.0[usize::from(fill.start) % CAPACITY];
        Some((entry.key, T::unpack(entry.value)))
    }

    /// Takes the item with the smallest key.
    #[inline]
    pub fn pop(&mut self) -> Option<(Key, T)> {
        let first = self.first()?;
        self.len -= 1;
        let fill = &mut self.fills[self.first];
        fill.start += 1;
        if fill.start == fill.end {
            self.close_first();
        }
        Some(first)
    }

    /// Takes out the item with this key, if there is one.
    pub fn remove(&mut self, key: Key) -> Option<T> {
        let value = self.remove_below(self.root, self.height, key)?;
        self.len -= 1;
        self.settle();
        Some(T::unpack(value))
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
            self.bins.push(Bin::default());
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

    #[inline(never)]
    fn close_first(&mut self) {
        self.prune_first(self.root, self.height);
        self.settle();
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
        let mut second = self.root;
        self.first = self.root;
        for _ in 0..self.height {
            second = self.bins[self.first].0[1].value as usize;
            self.first = self.bins[self.first].0[0].value as usize;
        }
        // In a large queue the leaf that opens next has long left the cache.
        if let Some(bin) = self.bins.get(second).filter(|_| self.height > 2) {
            (0..CAPACITY).step_by(3).for_each(|entry| prefetch(&bin.0, entry));
        }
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
