//! One FIFO queue, linked through its packets.

use core::hint::select_unpredictable;

use super::Line;
use crate::{Length, PacketId, Packets};

/// A FIFO queue in eight bytes, linked through its packets: cheap enough for one per flow.
///
/// Its links take the place of each packet's key and eligibility.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fifo(Line);

impl Fifo {
    /// The oldest packet.
    #[inline]
    pub fn front(&self) -> Option<PacketId> {
        self.0.front()
    }

    /// The oldest packet's length on the wire, or else the largest length there is.
    #[doc(hidden)]
    #[inline]
    pub fn front_length(&self, packets: &Packets) -> Length {
        select_unpredictable(
            self.is_empty(),
            Length::bytes(u32::MAX),
            packets.wire_length(self.0.head),
        )
    }

    /// Its forward links, for fetching ahead.
    #[doc(hidden)]
    #[inline]
    pub fn line(&self) -> &Line {
        &self.0
    }

    /// Whether it has no packet.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.front().is_none()
    }

    /// Adds a packet at the back.
    #[inline]
    pub fn push(&mut self, id: PacketId, packets: &mut Packets) {
        let (previous, packet) = (self.0.append(id), &mut packets[id]);
        (packet.time, packet.link) = (previous.0.into(), 0);
        packets[previous].link = id.0;
    }

    /// Takes the oldest packet.
    #[inline]
    pub fn pop(&mut self, packets: &Packets) -> Option<PacketId> {
        self.0.pop(packets)
    }

    /// Takes out a packet that is in this queue.
    pub fn remove(&mut self, id: PacketId, packets: &mut Packets) {
        let (previous, next) = (packets[id].time, PacketId(packets[id].link));
        self.0.unlink(id, PacketId(previous as u32), packets);
        packets[next].time = previous;
    }
}
