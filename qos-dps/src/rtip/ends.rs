//! A channel's two ends.

use qos_core::Time;

use super::timing::timestamp_of;
use super::{Discard, Discards, Header};

/// A number up to this far behind is an old packet's. Any other comes after a gap, however long.
const LOOKS_BACK: u16 = 64;

/// The end that numbers a channel's packets.
#[derive(Clone, Debug)]
pub struct Sender {
    id: u16,
    sequence: u16,
}

impl Sender {
    /// For the channel that has this id at its first node.
    pub const fn new(id: u16) -> Self {
        Self { id, sequence: 0 }
    }

    /// Writes the next header over the first [`Header::LENGTH`] bytes of a packet.
    pub fn write(&mut self, now: Time, packet: &mut [u8]) -> Result<(), Discard> {
        let length = packet.len().try_into().map_err(|_| Discard::TooLong)?;
        Header::new(self.id, length, self.sequence, timestamp_of(now)).put_in(packet)?;
        self.sequence = self.sequence.wrapping_add(1);
        Ok(())
    }
}

/// A packet for the receiving client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery<'a> {
    /// What follows the header.
    pub payload: &'a [u8],
    /// Its sequence number.
    pub sequence: u16,
    /// How many packets are missing just before it.
    pub missing: u16,
}

/// What a receiver has had. It cannot know of packets that were lost after the last to come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reception {
    /// The packets that it has delivered.
    pub delivered: u64,
    /// The runs of missing packets.
    pub gaps: u64,
    /// The packets in those. A run counts modulo 65,536.
    pub missing: u64,
    /// The packets that it has not taken.
    pub discards: Discards,
}

/// The end that delivers a channel's packets in order, and tells of gaps.
#[derive(Clone, Debug)]
pub struct Receiver {
    id: u16,
    expected: u16,
    reception: Reception,
}

impl Receiver {
    /// For the channel whose packets come with this id.
    pub fn new(id: u16) -> Self {
        Self { id, expected: 0, reception: Reception::default() }
    }

    /// Takes a packet.
    pub fn accept<'a>(&mut self, packet: &'a [u8]) -> Result<Delivery<'a>, Discard> {
        let header = Header::of(packet).and_then(|header| {
            match header.sequence.wrapping_sub(self.expected) {
                _ if header.channel != self.id => Err(Discard::UnknownChannel),
                missing if missing > u16::MAX - LOOKS_BACK => Err(Discard::Stale),
                missing => Ok((header, missing)),
            }
        });
        let (Header { sequence, length, .. }, missing) = self.reception.discards.count(header)?;
        self.expected = sequence.wrapping_add(1);
        self.reception.delivered += 1;
        self.reception.gaps += u64::from(missing > 0);
        self.reception.missing += u64::from(missing);
        Ok(Delivery { payload: &packet[Header::LENGTH..length.into()], sequence, missing })
    }

    /// What it has had so far.
    pub fn reception(&self) -> &Reception {
        &self.reception
    }
}
