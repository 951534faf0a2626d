//! One FIFO queue, linked through its packets.

use core::hint::select_unpredictable;

use crate::{Length, PacketId, Packets};

/// A FIFO queue in eight bytes, linked through its packets: cheap enough for one per flow.
///
/// Its links take the place of each packet's key and eligibility.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fifo {
    head: PacketId,
    tail: PacketId,
}

impl Fifo {
    /// The oldest packet.
    #[inline]
    pub fn front(&self) -> Option<PacketId> {
        (self.head != PacketId::NONE).then_some(self.head)
    }

    /// The oldest packet's length on the wire, or else the largest length there is.
    #[inline]
    pub fn front_length(&self, packets: &Packets) -> Length {
        select_unpredictable(
            self.is_empty(),
            Length::bytes(u32::MAX),
            packets.wire_length(self.head),
        )
    }

    /// Starts loading the packet that has `depth` others before it. Those had better be loaded.
    #[inline]
    pub fn prefetch(&self, depth: usize, packets: &Packets) {
        packets.prefetch((0..depth).fold(self.head, |id, _| PacketId(packets[id].link)));
    }

    /// Starts loading the packet that `push` will link to.
    #[inline]
    pub fn prefetch_back(&self, packets: &Packets) {
        packets.prefetch(select_unpredictable(self.is_empty(), PacketId::NONE, self.tail));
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
        let previous = select_unpredictable(self.is_empty(), PacketId::NONE, self.tail);
        self.head = select_unpredictable(self.is_empty(), id, self.head);
        self.tail = id;
        let packet = &mut packets[id];
        (packet.time, packet.link) = (previous.0.into(), 0);
        packets[previous].link = id.0;
    }

    /// Takes the oldest packet.
    #[inline]
    pub fn pop(&mut self, packets: &Packets) -> Option<PacketId> {
        let id = self.front()?;
        self.head = PacketId(packets[id].link);
        Some(id)
    }

    /// Takes out a packet that is in this queue.
    pub fn remove(&mut self, id: PacketId, packets: &mut Packets) {
        let (previous, next) = (PacketId(packets[id].time as u32), PacketId(packets[id].link));
        // `pop` leaves the head's backward link stale.
        if id == self.head {
            self.head = next;
            return;
        }
        packets[previous].link = next.0;
        if id == self.tail {
            self.tail = previous;
        } else {
            packets[next].time = previous.0.into();
        }
    }
}
