//! Round robin's list of backlogged flows.

use alloc::collections::TryReserveError;
use alloc::vec::Vec;

use qos_core::FlowIndex;

/// A ring that, unlike a `VecDeque`, can add or not add without a branch.
#[derive(Default)]
pub struct ActiveList {
    /// A power of two long, and never full.
    ring: Vec<FlowIndex>,
    head: usize,
    tail: usize,
}

impl ActiveList {
    pub fn reserve(&mut self, flows: usize) {
        if flows >= self.ring.len() {
            self.move_to(Vec::new(), flows);
        }
    }

    pub fn try_reserve(&mut self, flows: usize) -> Result<(), TryReserveError> {
        if flows >= self.ring.len() {
            let mut ring = Vec::new();
            ring.try_reserve_exact((flows + 1).next_power_of_two())?;
            self.move_to(ring, flows);
        }
        Ok(())
    }

    fn move_to(&mut self, mut ring: Vec<FlowIndex>, flows: usize) {
        ring.extend(self.iter());
        (self.head, self.tail) = (0, ring.len());
        ring.resize((flows + 1).next_power_of_two(), FlowIndex::BEST_EFFORT);
        self.ring = ring;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.tail.wrapping_sub(self.head)
    }

    /// The flow `place` places from the front. Past the end, it is some flow that once existed.
    #[inline]
    pub fn get(&self, place: usize) -> FlowIndex {
        self.ring[self.head.wrapping_add(place) & (self.ring.len() - 1)]
    }

    pub fn iter(&self) -> impl Iterator<Item = FlowIndex> + '_ {
        (0..self.len()).map(|place| self.get(place))
    }

    #[inline]
    pub fn push_if(&mut self, condition: bool, flow: FlowIndex) {
        let mask = self.ring.len() - 1;
        self.ring[self.tail & mask] = flow;
        self.tail = self.tail.wrapping_add(condition.into());
    }

    /// Takes a flow out, and returns the place that it had.
    pub fn remove(&mut self, flow: FlowIndex) -> Option<usize> {
        let place = self.iter().position(|listed| listed == flow)?;
        let mask = self.ring.len() - 1;
        for before in (0..place).rev() {
            self.ring[self.head.wrapping_add(before + 1) & mask] = self.get(before);
        }
        self.pop();
        Some(place)
    }

    #[inline]
    pub fn pop(&mut self) {
        self.head = self.head.wrapping_add(1);
    }
}
