//! The packets themselves, and the slots they sit in.

use alloc::vec::Vec;

use crate::packet::Stage;
use crate::queue::reserve_total;
use crate::{Label, Packet, PacketId, Packets};

pub(super) struct Store<P> {
    pub packets: Packets,
    pub payloads: Vec<Option<P>>,
    /// Last freed, first used again: those slots are still in the cache.
    pub free: Vec<PacketId>,
    capacity: usize,
    overhead: u16,
}

impl<P> Store<P> {
    pub fn new(overhead: u16) -> Self {
        let mut packets = Packets::default();
        packets.slots.push(Packet::default());
        Self { packets, payloads: [None].into(), free: Vec::new(), capacity: 0, overhead }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn reserve(&mut self, capacity: usize) {
        self.capacity = capacity;
        reserve_total(&mut self.packets.slots, capacity + 1);
        reserve_total(&mut self.payloads, capacity + 1);
        reserve_total(&mut self.free, capacity);
        if !self.packets.labels.is_empty() {
            self.keep_labels();
        }
    }

    pub fn keep_labels(&mut self) {
        reserve_total(&mut self.packets.labels, self.capacity + 1);
        self.packets.labels.resize(self.payloads.len(), Label::default());
    }

    /// Whether a slot is free, opening more of the reserved memory if need be. Memory is first
    /// written here, so a port that never fills never makes the system supply it.
    pub fn has_free_slot(&mut self) -> bool {
        if self.free.is_empty() {
            let (first, end) =
                (self.payloads.len(), (self.payloads.len() + 256).min(self.capacity + 1));
            self.packets.slots.resize(end, Packet { overhead: self.overhead, ..Packet::default() });
            self.payloads.resize_with(end, || None);
            self.free.extend((first as u32..end as u32).rev().map(PacketId));
            if !self.packets.labels.is_empty() {
                self.keep_labels();
            }
        }
        !self.free.is_empty()
    }

    /// Empties a slot. Gives nothing if a faulty plugin names one that is already empty.
    #[inline]
    pub fn take(&mut self, id: PacketId) -> Option<(Packet, P)> {
        let payload = self.payloads.get_mut(id.get())?.take()?;
        let packet = self.packets[id];
        self.packets[id].stage = Stage::Free;
        self.free.push(id);
        Some((packet, payload))
    }

    /// Every queued packet, in no order.
    pub fn queued(&self) -> impl Iterator<Item = PacketId> + '_ {
        let all = (1..self.payloads.len() as u32).map(PacketId);
        all.filter(|&id| self.packets[id].stage != Stage::Free)
    }
}
