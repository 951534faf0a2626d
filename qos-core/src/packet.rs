//! What plugins see of packets.

use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use crate::prefetch::prefetch;
use crate::queue::Key;
use crate::{DropReason, FlowIndex, Label, Length, Time};

/// Names a packet while it is in a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PacketId(pub(crate) u32);

impl PacketId {
    /// Slot 0 never holds a packet, so that a list can end there.
    pub(crate) const NONE: Self = Self(0);

    /// A number from 1 to the port's `max_packets`, for plugins that keep tables by packet.
    #[inline]
    pub const fn get(self) -> usize {
        self.0 as usize
    }
}

/// Who has a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    #[default]
    Free,
    Calendar,
    Scheduler,
    Background,
    Refused(DropReason),
}

/// A packet's description. The packet itself stays with the port.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packet {
    pub(crate) flow: FlowIndex,
    pub(crate) length: Length,
    /// The flow's packet before this one, if that is still here.
    pub(crate) older: PacketId,
    pub(crate) overhead: u16,
    pub(crate) stage: Stage,
    pub(crate) sequence: u64,
    pub(crate) eligible: Time,
    pub(crate) key: Key,
}

impl Packet {
    /// The flow it belongs to.
    #[inline]
    pub fn flow(&self) -> FlowIndex {
        self.flow
    }

    /// Its length as the flow sent it. Regulators count this.
    #[inline]
    pub fn length(&self) -> Length {
        self.length
    }

    /// Its length with the link's overhead. Schedulers count this.
    #[inline]
    pub fn wire_length(&self) -> Length {
        Length::bytes(self.length.as_bytes() + u32::from(self.overhead))
    }

    /// Its place in the order of arrival, for breaking ties.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// When it became eligible. Until a regulator has answered, this is its arrival.
    #[inline]
    pub fn eligible(&self) -> Time {
        self.eligible
    }

    /// The key that the scheduler gave it.
    #[inline]
    pub fn key(&self) -> Key {
        self.key
    }

    /// Keeps a key with the packet. The FIFO queues of [`crate::queue`] overwrite its `tie`.
    #[inline]
    pub fn set_key(&mut self, key: Key) {
        self.key = key;
    }
}

/// The descriptions of all the packets in a port, indexed by [`PacketId`].
#[derive(Debug, Default)]
pub struct Packets {
    pub(crate) slots: Vec<Packet>,
    /// Empty unless the port has a label carrier.
    pub(crate) labels: Vec<Label>,
    /// The ends of the list of refused packets, which is linked through their keys.
    first_refused: PacketId,
    last_refused: PacketId,
    newly_refused: usize,
}

impl Packets {
    /// Gives a packet up for the port to drop. The plugin must no longer hold it.
    #[cold]
    pub fn refuse(&mut self, id: PacketId, reason: DropReason) {
        self.newly_refused += 1;
        self[id].stage = Stage::Refused(reason);
        self[id].key.tie = 0;
        match core::mem::replace(&mut self.last_refused, id) {
            PacketId::NONE => self.first_refused = id,
            last => self[last].key.tie = id.0.into(),
        }
    }

    /// A packet's description, and the label it came with.
    #[inline]
    pub fn with_label(&self, id: PacketId) -> (&Packet, Label) {
        (&self[id], self.labels.get(id.get()).copied().unwrap_or_default())
    }

    /// Starts loading a description into the cache.
    #[inline]
    pub fn prefetch(&self, id: PacketId) {
        prefetch(&self.slots, id.get());
    }

    #[inline]
    pub(crate) fn any_refused(&self) -> bool {
        self.first_refused != PacketId::NONE
    }

    /// How many were refused since this was last asked.
    #[inline]
    pub(crate) fn take_newly_refused(&mut self) -> usize {
        core::mem::take(&mut self.newly_refused)
    }

    pub(crate) fn next_refused(&mut self) -> Option<(PacketId, DropReason)> {
        let id = self.first_refused;
        let Stage::Refused(reason) = self.slots.get(id.get())?.stage else { return None };
        self.first_refused = PacketId(self[id].key.tie as u32);
        if self.first_refused == PacketId::NONE {
            self.last_refused = PacketId::NONE;
        }
        Some((id, reason))
    }

    /// `count` blank descriptions, for testing queues without a port.
    #[cfg(test)]
    pub(crate) fn blank(count: usize) -> Self {
        Self { slots: alloc::vec![Packet::default(); count + 1], ..Self::default() }
    }
}

impl Index<PacketId> for Packets {
    type Output = Packet;

    #[inline]
    fn index(&self, id: PacketId) -> &Packet {
        &self.slots[id.get()]
    }
}

impl IndexMut<PacketId> for Packets {
    #[inline]
    fn index_mut(&mut self, id: PacketId) -> &mut Packet {
        &mut self.slots[id.get()]
    }
}
