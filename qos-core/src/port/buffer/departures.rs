//! Packets that leave the buffer: sent, or dropped.

use super::Buffer;
use super::batch_charge::{Settled, settle, settle_many};
use crate::packet::{Hint, Stage};
use crate::{Count, DropReason, Dropped, FlowId, MAX_BURST, Packet, PacketId, Sent, Time};

impl<P> Buffer<P> {
    /// Hands packets to `on_sent`, with times on the port's clock, and counts them. The rank of a
    /// scheduled packet's key stands as its deadline.
    #[inline]
    pub fn send<const MOST: usize>(
        &mut self,
        ids: &[PacketId],
        on_sent: &mut impl FnMut(Sent<P>),
    ) -> Count {
        match self.accounts.reserved {
            0 => self.send_with::<false, MOST>(ids, on_sent),
            _ => self.send_with::<true, MOST>(ids, on_sent),
        }
    }

    /// With `MOST` at 1, its loop and what that needs set up compile away.
    #[inline]
    fn send_with<const RESERVES: bool, const MOST: usize>(
        &mut self,
        ids: &[PacketId],
        on_sent: &mut impl FnMut(Sent<P>),
    ) -> Count {
        let ids = if MOST == 1 { ids.first_chunk::<1>().map_or(&[][..], |one| one) } else { ids };
        if ids.is_empty() {
            return Count::default();
        }
        let store = &mut self.store;
        let (notes, hints) = (&store.packets.notes[..], &store.packets.hints[..]);
        let (slots, accounts) = (&mut store.packets.slots[..], &mut self.accounts.table.0[..]);
        let describe = |id: PacketId, packet: &Packet, generation, payload| {
            on_sent(Sent {
                flow: FlowId { index: packet.flow, generation },
                length: packet.length,
                packet: payload,
                eligible: notes.get(id.get()).map(|note| note.eligible),
                is_marked: hints.get(id.get()).is_some_and(|hint| hint.0 & Hint::MARKED != 0),
                deadline: (packet.stage() == Stage::Scheduler)
                    .then(|| Time::from_nanos(packet.key().rank)),
            });
        };
        let Settled { sent, freed, any_tally_is_full } = match MOST {
            1 => settle::<P, RESERVES>(ids, slots, &mut store.payloads, accounts, describe),
            _ => settle_many::<P, RESERVES>(ids, slots, &mut store.payloads, accounts, describe),
        };
        let (ids, rest) = ids.split_at(sent.packets as usize);
        match *ids {
            [id] => store.free[store.free_count] = id,
            _ => store.free[store.free_count..][..ids.len()].copy_from_slice(ids),
        }
        store.free_count += ids.len();
        if any_tally_is_full {
            ids.iter().for_each(|&id| self.accounts.carry_over(store.packets[id].flow));
        }
        self.accounts.committed -= freed;
        self.counters.sent += sent;
        self.counters.queued.packets -= sent.packets;
        self.counters.queued.bytes -= sent.bytes;
        match rest {
            [] => sent,
            [_, rest @ ..] => [sent, self.send_rest(rest, on_sent)].into_iter().sum(),
        }
    }

    /// A faulty plugin has named a slot that is already empty.
    #[cold]
    fn send_rest(&mut self, ids: &[PacketId], on_sent: &mut impl FnMut(Sent<P>)) -> Count {
        self.send_with::<true, MAX_BURST>(ids, on_sent)
    }

    /// Gives back a packet that has a slot, and is on no account yet.
    pub fn turn_away(&mut self, id: PacketId, reason: DropReason) -> Option<Dropped<P>> {
        let (packet, payload) = self.store.take(id)?;
        let flow = FlowId { index: packet.flow, generation: packet.link };
        Some(self.count_drop(Dropped { flow, length: packet.length, packet: payload, reason }))
    }

    /// Gives back a packet that is on an account, and in no queue.
    pub fn discard(&mut self, id: PacketId, reason: DropReason) -> Option<Dropped<P>> {
        let (Packet { flow, length, .. }, packet) = self.store.take(id)?;
        self.accounts.committed -= self.accounts.table[flow].freed_by(length);
        self.accounts.table[flow].refund(length);
        self.counters.queued.packets -= 1;
        self.counters.queued.bytes -= u64::from(length.as_bytes());
        Some(self.count_drop(Dropped { flow: self.accounts.id_of(flow), length, packet, reason }))
    }

    fn count_drop(&mut self, dropped: Dropped<P>) -> Dropped<P> {
        if dropped.reason != DropReason::UnknownFlow {
            self.accounts.ledgers[dropped.flow.index].dropped.add_packet(dropped.length);
        }
        self.counters.dropped[dropped.reason as usize].add_packet(dropped.length);
        dropped
    }

    /// Gives back every packet, without relying on anything that a panic may have left half done.
    pub fn abandon(&mut self, mut on_drop: impl FnMut(Dropped<P>)) {
        for (payload, slot) in self.store.payloads.iter_mut().zip(&self.store.packets.slots) {
            let account = self.accounts.table.0.get(slot.flow.get());
            let generation = account.map_or(1, |account| account.generation | 1);
            let flow = FlowId { index: slot.flow, generation };
            if let Some(packet) = payload.take() {
                on_drop(Dropped { flow, length: slot.length, packet, reason: DropReason::Drained });
            }
        }
    }
}
