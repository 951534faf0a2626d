//! Who loses a packet when the buffer is full.

use super::Buffer;
use crate::packet::Stage;
use crate::{DropPolicy, DropReason, FlowId, FlowIndex, Length, Packet, PacketId};

/// How many accounts and how many queued packets one search looks at.
const SAMPLE: usize = 16;

/// What the port has run out of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    Bytes,
    Slots,
}

/// Finds the flow that holds the most, without any cost while the buffer has room.
///
/// A search looks at the last one's result and at the next few accounts and packets in turn.
/// That is exact for a few flows; among many, a flood is found by the packets it owns.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct VictimSearch {
    largest: FlowIndex,
    next_account: usize,
    next_slot: usize,
}

/// What a packet that the quick check did not pass asks of the buffer.
pub struct Request {
    pub flow: FlowIndex,
    length: Length,
    /// What it would take from the shared buffer.
    excess: u64,
    is_reserved: bool,
    has_reserved_slot: bool,
}

impl Request {
    /// A reservation is kept even while older packets still fill the room it was given.
    pub fn is_owed(&self, shortage: Shortage) -> bool {
        self.is_reserved && shortage == Shortage::Bytes
    }
}

impl<P> Buffer<P> {
    /// What an uncharged packet needs, or why no room would help it.
    pub fn request_of(&self, id: PacketId) -> Result<Request, DropReason> {
        let Packet { flow, length, link: generation, .. } = self.packets()[id];
        let account = self.accounts.get(FlowId { index: flow, generation });
        let account = account.ok_or(DropReason::UnknownFlow)?;
        if length > account.max_packet() {
            return Err(DropReason::TooBig);
        }
        if !account.is_within_limit(length) {
            return Err(DropReason::FlowBufferFull);
        }
        let excess = account.excess_of(length);
        let is_reserved = excess == 0 && self.accounts.reserved_for(flow).bytes > 0;
        let has_reserved_slot = u64::from(account.packets()) < self.slots_of(flow);
        Ok(Request { flow, length, excess, is_reserved, has_reserved_slot })
    }

    pub fn shortage(&self, request: &Request) -> Option<Shortage> {
        let needed = match request.is_reserved {
            true => self.counters.queued.bytes + u64::from(request.length.as_bytes()),
            false => self.accounts.committed + request.excess,
        };
        if self.counters.queued.packets >= self.store.capacity() as u64 {
            return Some(Shortage::Slots);
        }
        (needed > self.size.as_bytes()).then_some(Shortage::Bytes)
    }

    /// The flow that should give a packet up for this one, if any.
    pub fn victim(&mut self, request: &Request, shortage: Shortage) -> Option<FlowIndex> {
        let claim = match shortage {
            Shortage::Bytes if request.is_reserved => 0,
            Shortage::Slots if request.has_reserved_slot => 0,
            _ if self.drop_policy == DropPolicy::Tail => return None,
            Shortage::Bytes => self.held(shortage, request.flow) + request.excess,
            Shortage::Slots => self.held(shortage, request.flow) + 1,
        };
        let mut search = self.victims;
        let victim = self.search(&mut search, shortage, request.flow, claim);
        self.victims = search;
        victim
    }

    fn slots_of(&self, flow: FlowIndex) -> u64 {
        let reserved = self.accounts.reserved_for(flow);
        if reserved.bytes > 0 { reserved.slots } else { 0 }
    }

    /// What a flow holds beyond its reservation.
    fn held(&self, shortage: Shortage, flow: FlowIndex) -> u64 {
        let account = &self.accounts.table[flow];
        match (shortage, account.packets()) {
            (Shortage::Bytes, _) => account.excess(),
            (Shortage::Slots, 0) => 0,
            (Shortage::Slots, packets) => u64::from(packets).saturating_sub(self.slots_of(flow)),
        }
    }

    /// A flow that holds more than `claim`.
    fn search(
        &self,
        search: &mut VictimSearch,
        shortage: Shortage,
        arriving: FlowIndex,
        claim: u64,
    ) -> Option<FlowIndex> {
        let total = match shortage {
            Shortage::Bytes => self.counters.queued.bytes,
            Shortage::Slots => self.counters.queued.packets,
        };
        let (table, slots) = (&self.accounts.table, self.packets());
        let held = |flow: FlowIndex| self.held(shortage, flow);
        // A flow that holds half of everything needs no search to be the largest.
        if claim > 0 && held(arriving) * 2 >= total {
            search.largest = arriving;
            return None;
        }
        // A reserved packet must not be lost, so its search goes on until it has been everywhere.
        let rounds = if claim == 0 { table.rows().div_ceil(SAMPLE) } else { 1 };
        for _ in 0..rounds {
            let accounts =
                (0..SAMPLE.min(table.rows())).map(|_| step(&mut search.next_account, table.rows()));
            let packets = (0..SAMPLE)
                .map(|_| &slots[PacketId(step(&mut search.next_slot, slots.opened()) as u32)]);
            let owners =
                packets.filter(|packet| packet.stage() != Stage::Free).map(|packet| packet.flow);
            let flows = accounts.map(|index| FlowIndex(index as u32)).chain(owners);
            search.largest =
                flows.chain([arriving, search.largest]).max_by_key(|&flow| (held(flow), flow))?;
            if held(search.largest) > claim {
                return Some(search.largest);
            }
        }
        None
    }
}

/// Moves a cursor round a table of `size` places.
fn step(cursor: &mut usize, size: usize) -> usize {
    *cursor = if *cursor + 1 < size { *cursor + 1 } else { 0 };
    *cursor
}
