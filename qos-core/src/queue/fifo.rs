//! One FIFO queue, linked through its packets.

use crate::{PacketId, Packets};

/// A FIFO queue in eight bytes, linked through its packets: cheap enough for one per flow.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fifo {
    head: PacketId,
    tail: PacketId,
}

const NEXT: u64 = u32::MAX as u64;

#[inline]
fn next_of(id: PacketId, packets: &Packets) -> PacketId {
    PacketId(packets[id].key.tie as u32)
}

#[inline]
fn set_next(id: PacketId, next: PacketId, packets: &mut Packets) {
    let links = &mut packets[id].key.tie;
    *links = *links & !NEXT | u64::from(next.0);
}

impl Fifo {
    /// The oldest packet.
    #[inline]
    pub fn front(&self) -> Option<PacketId> {
        (self.head != PacketId::NONE).then_some(self.head)
    }

    /// Whether it has no packet.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head == PacketId::NONE
    }

    /// Adds a packet at the back.
    #[inline]
    pub fn push(&mut self, id: PacketId, packets: &mut Packets) {
        // An empty queue writes to the unused slot, which saves a branch that cannot be predicted.
        let empty = self.is_empty();
        let previous = if empty { PacketId::NONE } else { self.tail };
        packets[id].key.tie = u64::from(previous.0) << 32;
        set_next(previous, id, packets);
        self.head = if empty { id } else { self.head };
        self.tail = id;
    }

    /// Takes the oldest packet.
    #[inline]
    pub fn pop(&mut self, packets: &Packets) -> Option<PacketId> {
        let id = self.front()?;
        self.head = next_of(id, packets);
        Some(id)
    }

    /// Takes out a packet that is in this queue.
    pub fn remove(&mut self, id: PacketId, packets: &mut Packets) {
        let next = next_of(id, packets);
        // `pop` leaves the head's backward link stale.
        if id == self.head {
            self.head = next;
            return;
        }
        let previous = PacketId((packets[id].key.tie >> 32) as u32);
        set_next(previous, next, packets);
        if id == self.tail {
            self.tail = previous;
        } else {
            packets[next].key.tie = u64::from(previous.0) << 32 | packets[next].key.tie & NEXT;
        }
    }
}
