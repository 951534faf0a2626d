//! The packets themselves, and the slots they sit in.

use alloc::vec::Vec;

use crate::memory::{prefetch, reserve_total};
use crate::packet::{Hint, Note, Stage};
use crate::{Length, MAX_BURST as BATCH, Packet, PacketId, Packets};

pub(super) struct Store<P> {
    pub packets: Packets,
    pub payloads: Vec<Option<P>>,
    /// A stack, up to `free_count`. The slots freed last are still in the cache.
    pub free: Vec<PacketId>,
    pub free_count: usize,
    capacity: usize,
}

impl<P> Store<P> {
    pub fn new(overhead: Length) -> Self {
        let mut packets = Packets::default();
        packets.overhead = overhead.as_bytes();
        packets.slots.push(Packet::default());
        Self { packets, payloads: [None].into(), free: Vec::new(), free_count: 0, capacity: 0 }
    }

    /// The most packets that may be queued.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Beyond the capacity there is room for a batch, which has slots before it has been judged.
    pub fn slots(&self) -> usize {
        self.capacity + BATCH
    }

    pub fn reserve(&mut self, capacity: usize) {
        self.capacity = capacity.max(self.capacity);
        let slots = self.slots();
        reserve_total(&mut self.packets.slots, slots + 1);
        reserve_total(&mut self.payloads, slots + 1);
        reserve_total(&mut self.free, slots);
        self.grow_side_tables();
    }

    pub fn keep_notes(&mut self) {
        let slots = self.slots();
        reserve_total(&mut self.packets.notes, slots + 1);
        self.packets.notes.resize(self.payloads.len(), Note::default());
    }

    pub fn keep_hints(&mut self) {
        let slots = self.slots();
        reserve_total(&mut self.packets.hints, slots + 1);
        self.packets.hints.resize(self.payloads.len(), Hint::default());
    }

    fn grow_side_tables(&mut self) {
        if self.packets.has_notes() {
            self.keep_notes();
        }
        if !self.packets.hints.is_empty() {
            self.keep_hints();
        }
    }

    /// Makes sure that a batch of slots is free.
    #[inline]
    pub fn prepare_batch(&mut self) {
        if self.free_count < BATCH {
            self.open_slots();
        }
    }

    /// Reserved memory is first written here, so a port that never fills never has it supplied.
    #[cold]
    fn open_slots(&mut self) {
        let first = self.payloads.len();
        let end = (first + 4 * BATCH).min(self.slots() + 1);
        self.packets.slots.resize(end, Packet::default());
        self.payloads.resize_with(end, || None);
        self.free.resize(end - 1, PacketId::NONE);
        (first as u32..end as u32).rev().for_each(|id| self.mark_free(PacketId(id)));
        self.grow_side_tables();
    }

    /// The slots on top of the stack, in the order in which they are taken.
    #[inline]
    pub fn peek_free(&self, ids: &mut [PacketId]) {
        let top = &self.free[self.free_count - ids.len()..self.free_count];
        ids.iter_mut().zip(top.iter().rev()).for_each(|(place, &id)| *place = id);
    }

    /// Starts loading all that the store has of a packet.
    #[inline]
    pub fn prefetch(&self, id: PacketId) {
        self.packets.prefetch(id);
        prefetch(&self.payloads, id.get());
        if self.packets.has_notes() {
            prefetch(&self.packets.notes, id.get());
        }
    }

    fn mark_free(&mut self, id: PacketId) {
        self.free[self.free_count] = id;
        self.free_count += 1;
    }

    /// Empties a slot. Gives nothing if a faulty plugin names one that is already empty.
    pub fn take(&mut self, id: PacketId) -> Option<(Packet, P)> {
        let payload = self.payloads.get_mut(id.get())?.take()?;
        let packet = self.packets[id];
        self.packets[id].set_stage(Stage::Free);
        self.mark_free(id);
        Some((packet, payload))
    }

    /// Every queued packet, in no order.
    pub fn queued(&self) -> impl Iterator<Item = PacketId> + '_ {
        let all = (1..self.payloads.len() as u32).map(PacketId);
        all.filter(|&id| self.packets[id].stage() != Stage::Free)
    }
}
