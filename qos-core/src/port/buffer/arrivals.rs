//! Giving arriving packets their slots, and charging them to their accounts.

use super::Buffer;
use super::batch_charge::BatchCharge;
use crate::memory::prefetch;
use crate::{Arrival, FlowIndex, PacketId, Time};

/// How things stood before some packets were charged.
#[derive(Clone, Copy)]
struct Opened<const RESERVES: bool> {
    charge: BatchCharge<RESERVES>,
    best_effort: u32,
}

/// Some packets that have been charged.
#[derive(Clone, Copy, Default)]
pub struct Charged {
    pub count: usize,
    pub any_best_effort: bool,
}

impl<P> Buffer<P> {
    /// Moves arrivals into slots, and charges the first of them if that is cheap. Returns how many
    /// it took, which of those it charged, and whether it has seen the end of `arrivals`.
    #[inline(always)]
    pub fn fill<const MOST: usize>(
        &mut self,
        now: Time,
        arrivals: &mut impl Iterator<Item = Arrival<P>>,
        ids: &mut [PacketId; MOST],
    ) -> (usize, Charged, bool) {
        self.store.prepare_batch();
        let free_slots = self.free_slots();
        // Accounts that are in the cache need no fetching, so one pass can fill and charge.
        let at_once = free_slots > 0
            && self.store.packets.hints.is_empty()
            && (MOST == 1 || !self.accounts.outgrow_cache());
        let ids = &mut ids[..if at_once { free_slots.min(MOST) } else { MOST }];
        let (count, charged) = match (at_once, self.accounts.reserved) {
            (true, 0) => self.fill_and_charge::<false, MOST>(now, arrivals, ids),
            (true, _) => self.fill_and_charge::<true, MOST>(now, arrivals, ids),
            (false, _) => (self.fill_slots(now, arrivals, ids), Charged::default()),
        };
        (count, charged, count < ids.len() && (!at_once || charged.count == count))
    }

    /// Charges packets that are in their slots, up to the first that needs a closer look.
    #[inline]
    pub fn charge(&mut self, ids: &[PacketId]) -> Charged {
        self.charge_within(&ids[..self.free_slots().min(ids.len())], self.shared_room())
    }

    /// Charges a packet that has had that look.
    pub fn charge_anyway(&mut self, id: PacketId) -> Charged {
        self.charge_within(&[id], i64::MAX)
    }

    #[inline]
    fn free_slots(&self) -> usize {
        self.store.capacity() - self.counters.queued.packets as usize
    }

    /// Moves arrivals into free slots. Until a packet is charged, `link` is its flow's generation.
    #[inline(never)]
    fn fill_slots(
        &mut self,
        now: Time,
        arrivals: &mut impl Iterator<Item = Arrival<P>>,
        ids: &mut [PacketId],
    ) -> usize {
        let store = &mut self.store;
        let slots = &mut store.packets.slots[..];
        let payloads = &mut store.payloads[..slots.len()];
        let (accounts, hints) = (&self.accounts.table.0[..], &mut store.packets.hints[..]);
        let (free, mut count) = (&store.free[store.free_count - ids.len()..store.free_count], 0);
        for (&id, Arrival { flow, length, packet: payload, hint }) in
            free.iter().rev().zip(arrivals)
        {
            prefetch(accounts, flow.index.get());
            let packet = &mut slots[id.get()];
            (packet.flow, packet.length) = (flow.index, length);
            (packet.link, packet.time) = (flow.generation, now.as_nanos());
            payloads[id.get()] = Some(payload);
            hints.get_mut(id.get()).into_iter().for_each(|place| *place = hint);
            count += 1;
        }
        store.peek_free(&mut ids[..count]);
        store.free_count -= count;
        count
    }

    /// The same, charging each. It stops after the first that needs a closer look.
    #[inline(always)]
    fn fill_and_charge<const RESERVES: bool, const MOST: usize>(
        &mut self,
        now: Time,
        arrivals: &mut impl Iterator<Item = Arrival<P>>,
        ids: &mut [PacketId],
    ) -> (usize, Charged) {
        let most = if MOST == 1 { 1 } else { ids.len() };
        let (ids, opened) = (&mut ids[..most], self.begin_charging::<RESERVES>(self.shared_room()));
        let (mut charge, store) = (opened.charge, &mut self.store);
        store.peek_free(ids);
        let (slots, accounts) = (&mut store.packets.slots[..], &mut self.accounts.table.0[..]);
        let is_stopped = match MOST {
            1 => charge.fill_and_charge(now, arrivals, ids, slots, &mut store.payloads, accounts),
            _ => charge.fill_and_charge_many(
                now,
                arrivals,
                ids,
                slots,
                &mut store.payloads,
                accounts,
            ),
        };
        let charged = self.end_charging(charge, opened);
        let count = charged.count + usize::from(is_stopped);
        self.store.free_count -= count;
        (count, charged)
    }

    #[inline]
    fn shared_room(&self) -> i64 {
        self.size.as_bytes() as i64 - self.accounts.committed as i64
    }

    #[inline]
    fn charge_within(&mut self, ids: &[PacketId], room: i64) -> Charged {
        match self.accounts.reserved {
            0 => self.charge_at::<false>(ids, room),
            _ => self.charge_at::<true>(ids, room),
        }
    }

    #[inline]
    fn charge_at<const RESERVES: bool>(&mut self, ids: &[PacketId], room: i64) -> Charged {
        let opened = self.begin_charging::<RESERVES>(room);
        let mut charge = opened.charge;
        charge.charge_all(ids, &mut self.store.packets.slots, &mut self.accounts.table.0);
        self.end_charging(charge, opened)
    }

    #[inline(always)]
    fn begin_charging<const RESERVES: bool>(&self, room: i64) -> Opened<RESERVES> {
        Opened {
            charge: BatchCharge::new(room, self.next_sequence),
            best_effort: self.best_effort_packets(),
        }
    }

    #[inline(always)]
    fn end_charging<const RESERVES: bool>(
        &mut self,
        charge: BatchCharge<RESERVES>,
        opened: Opened<RESERVES>,
    ) -> Charged {
        let (count, shared) = charge.since(&opened.charge);
        self.next_sequence += count.packets;
        self.accounts.committed += shared;
        self.counters.queued += count;
        Charged {
            count: count.packets as usize,
            any_best_effort: self.best_effort_packets() != opened.best_effort,
        }
    }

    #[inline]
    fn best_effort_packets(&self) -> u32 {
        self.accounts.table[FlowIndex::BEST_EFFORT].packets()
    }
}
