//! Charging a batch of packets to their accounts, and taking one off them.
//!
//! These loops are a large part of a packet's cost. They are calls of their own, take their tables
//! as arguments and cannot panic, so that the compiler keeps their state in registers.

use super::accounts::{Account, FULL_TALLY};
use crate::packet::State;
use crate::{Arrival, Count, Packet, PacketId, Time};

/// While no buffer is reserved, there is less to work out.
#[derive(Clone, Copy)]
pub(super) struct BatchCharge<const RESERVES: bool> {
    /// What is left of the shared buffer.
    room: i64,
    /// Counted only under `RESERVES`.
    bytes: u64,
    /// The next packet's.
    state: State,
}

impl<const RESERVES: bool> BatchCharge<RESERVES> {
    #[inline]
    pub fn new(room: i64, sequence: u64) -> Self {
        Self { room, bytes: 0, state: State::arriving(sequence) }
    }

    /// What it has charged, and how many of those bytes came from the shared buffer.
    #[inline]
    pub fn since(&self, earlier: &Self) -> (Count, u64) {
        let shared = (earlier.room - self.room) as u64;
        let bytes = if RESERVES { self.bytes } else { shared };
        (Count { packets: self.state.arrivals_since(earlier.state), bytes }, shared)
    }

    /// Charges packets that are in their slots, up to the first that needs a closer look.
    #[inline(never)]
    pub fn charge_all(&mut self, ids: &[PacketId], slots: &mut [Packet], accounts: &mut [Account]) {
        let mut charge = *self;
        for &id in ids {
            let Some(packet) = slots.get_mut(id.get()) else { break };
            if !charge.charge(id, packet, packet.link, accounts) {
                break;
            }
        }
        *self = charge;
    }

    /// Moves arrivals into free slots and charges them. Says whether it stopped at one that needs a
    /// closer look, which has its slot.
    #[inline(always)]
    pub fn fill_and_charge<P>(
        &mut self,
        now: Time,
        arrivals: &mut impl Iterator<Item = Arrival<P>>,
        ids: &[PacketId],
        slots: &mut [Packet],
        payloads: &mut [Option<P>],
        accounts: &mut [Account],
    ) -> bool {
        let (mut charge, payloads) = (*self, &mut payloads[..slots.len()]);
        let mut is_stopped = false;
        for &id in ids {
            let Some(packet) = slots.get_mut(id.get()) else { break };
            let Some(Arrival { flow, length, packet: payload, .. }) = arrivals.next() else {
                break;
            };
            payloads[id.get()] = Some(payload);
            (packet.flow, packet.length, packet.time) = (flow.index, length, now.as_nanos());
            if !charge.charge(id, packet, flow.generation, accounts) {
                (packet.link, is_stopped) = (flow.generation, true);
                break;
            }
        }
        *self = charge;
        is_stopped
    }

    #[inline(never)]
    pub fn fill_and_charge_many<P>(
        &mut self,
        now: Time,
        arrivals: &mut impl Iterator<Item = Arrival<P>>,
        ids: &[PacketId],
        slots: &mut [Packet],
        payloads: &mut [Option<P>],
        accounts: &mut [Account],
    ) -> bool {
        self.fill_and_charge(now, arrivals, ids, slots, payloads, accounts)
    }

    /// Charges a packet, unless it needs a closer look.
    #[inline(always)]
    fn charge(
        &mut self,
        id: PacketId,
        packet: &mut Packet,
        generation: u32,
        accounts: &mut [Account],
    ) -> bool {
        let length = packet.length;
        let Some(account) = accounts.get_mut(packet.flow.get()) else { return false };
        if account.generation != generation
            || length > account.max_packet
            || !account.is_within_limit(length)
        {
            return false;
        }
        let excess =
            i64::from(if RESERVES { account.excess_of(length) } else { length.as_bytes() });
        if excess > self.room {
            return false;
        }
        self.room -= excess;
        self.bytes += if RESERVES { length.as_bytes().into() } else { 0 };
        packet.older = account.charge(id, length);
        packet.state = self.state;
        self.state = self.state.of_next_arrival();
        true
    }
}

/// What came of [`settle`].
pub(super) struct Settled {
    pub sent: Count,
    /// Of the shared buffer.
    pub freed: u64,
    pub any_tally_is_full: bool,
}

/// Takes packets off their accounts and out of their slots, up to the first slot that is empty.
#[inline(always)]
pub(super) fn settle<P, const RESERVES: bool>(
    ids: &[PacketId],
    slots: &mut [Packet],
    payloads: &mut [Option<P>],
    accounts: &mut [Account],
    mut on_sent: impl FnMut(PacketId, &Packet, u32, P),
) -> Settled {
    let payloads = &mut payloads[..slots.len()];
    let (mut count, mut bytes, mut freed, mut tallies) = (0, 0, 0, 0);
    while let Some(&id) = ids.get(count) {
        let Some(slot) = slots.get_mut(id.get()) else { break };
        let packet = *slot;
        let Some(account) = accounts.get_mut(packet.flow.get()) else { break };
        let Some(payload) = payloads[id.get()].take() else { break };
        slot.state = State::FREE;
        (count, bytes) = (count + 1, bytes + u64::from(packet.length.as_bytes()));
        freed += if RESERVES { account.freed_by(packet.length) } else { 0 };
        tallies |= account.count_sent(packet.length);
        on_sent(id, &packet, account.generation, payload);
    }
    Settled {
        sent: Count { packets: count as u64, bytes },
        freed: if RESERVES { freed } else { bytes },
        any_tally_is_full: tallies & FULL_TALLY != 0,
    }
}

#[inline(never)]
pub(super) fn settle_many<P, const RESERVES: bool>(
    ids: &[PacketId],
    slots: &mut [Packet],
    payloads: &mut [Option<P>],
    accounts: &mut [Account],
    on_sent: impl FnMut(PacketId, &Packet, u32, P),
) -> Settled {
    settle::<P, RESERVES>(ids, slots, payloads, accounts, on_sent)
}
