//! A packet's way in, up to the buffer check.

use super::{Arrival, BATCH, Dropped, Port};
use crate::packet::Stage;
use crate::{FlowIndex, Length, PacketId, Time};

/// Packets that have a slot, and have yet to meet the plugins.
struct Batch {
    ids: [PacketId; BATCH],
    count: usize,
    /// Whether any is best effort.
    mixed: bool,
}

impl<P> Port<P> {
    /// Takes one packet. If it or another is lost, `on_drop` gets it.
    #[inline]
    pub fn enqueue(&mut self, now: Time, arrival: Arrival<P>, on_drop: impl FnMut(Dropped<P>)) {
        self.enqueue_burst(now, [arrival], on_drop);
    }

    /// Takes packets that arrived together, with the same result as one at a time.
    #[inline]
    pub fn enqueue_burst(
        &mut self,
        now: Time,
        arrivals: impl IntoIterator<Item = Arrival<P>>,
        mut on_drop: impl FnMut(Dropped<P>),
    ) {
        let now = self.advance(now, &mut on_drop);
        let mut arrivals = arrivals.into_iter();
        let mut batch = Batch { ids: [PacketId::NONE; BATCH], count: 0, mixed: false };
        loop {
            let blocked = self.store_while_room(now, &mut arrivals, &mut batch);
            let batch_was_full = batch.count == BATCH;
            self.flush(now, &mut batch, &mut on_drop);
            match blocked {
                // Only now, with the batch in its queues, is it known who holds what.
                Some(arrival) => match self.make_room(arrival.flow, arrival.length, &mut on_drop) {
                    Ok(()) => {
                        let Arrival { flow, length, packet } = arrival;
                        self.store(now, flow.index, length, packet, &mut batch);
                    }
                    Err(reason) => self.turn_away(arrival, reason, &mut on_drop),
                },
                None if batch_was_full => {}
                None => return,
            }
        }
    }

    /// Stores arrivals until they end, the batch is full, or one needs a closer look.
    #[inline]
    fn store_while_room(
        &mut self,
        now: Time,
        arrivals: &mut impl Iterator<Item = Arrival<P>>,
        batch: &mut Batch,
    ) -> Option<Arrival<P>> {
        let buffer = self.config.buffer.as_bytes();
        while batch.count < BATCH {
            let arrival = arrivals.next()?;
            let Arrival { flow, length, .. } = arrival;
            let fits = self.accounts.get(flow).is_some_and(|account| {
                length <= account.max_packet
                    && account.is_within_limit(length)
                    && self.accounts.committed + u64::from(account.excess_of(length)) <= buffer
            });
            if !fits || self.store.free.is_empty() {
                return Some(arrival);
            }
            self.store(now, flow.index, length, arrival.packet, batch);
        }
        None
    }

    /// Puts a packet in a free slot, which the caller has made sure of.
    #[inline(always)]
    fn store(&mut self, now: Time, flow: FlowIndex, length: Length, payload: P, batch: &mut Batch) {
        let id = self.store.free.pop().unwrap_or_default();
        let account = &mut self.accounts.table[flow];
        self.accounts.committed += u64::from(account.excess_of(length));
        account.packets += 1;
        account.bytes += length.as_bytes();
        let older = core::mem::replace(&mut account.newest, id);
        self.counters.queued.add_packet(length);

        let packet = &mut self.store.packets[id];
        (packet.flow, packet.length, packet.older) = (flow, length, older);
        (packet.stage, packet.sequence, packet.eligible) =
            (Stage::Scheduler, self.next_sequence, now);
        self.next_sequence += 1;
        self.store.payloads[id.get()] = Some(payload);

        batch.ids[batch.count % BATCH] = id;
        batch.count += 1;
        batch.mixed |= flow == FlowIndex::BEST_EFFORT;
    }

    #[inline]
    fn flush(&mut self, now: Time, batch: &mut Batch, on_drop: &mut impl FnMut(Dropped<P>)) {
        let (count, mixed) = (core::mem::take(&mut batch.count), core::mem::take(&mut batch.mixed));
        let ids = &mut batch.ids[..count];
        if ids.is_empty() {
            return;
        }
        if self.carrier.is_some() {
            self.read_labels(ids);
        }
        if mixed || self.plugins.regulates {
            self.regulate_and_queue(now, ids);
        } else {
            self.schedule(ids);
        }
        self.return_refused(on_drop);
    }

    fn read_labels(&mut self, ids: &[PacketId]) {
        let Some(carrier) = &mut self.carrier else { return };
        for id in ids {
            if let Some(payload) = &self.store.payloads[id.get()] {
                let mut label = carrier.read(payload);
                label.due = label.due.map(|due| self.clock.port_time(due));
                self.store.packets.labels[id.get()] = label;
            }
        }
    }
}
