//! A packet's way out, and when to come for it.

use super::{BATCH, Count, Dropped, Port, Sent};
use crate::packet::Stage;
use crate::{FlowId, Label, PacketId, Size, Time};

impl<P> Port<P> {
    /// The next packet for the link, if there is one at `now`.
    #[inline]
    pub fn dequeue(&mut self, now: Time, on_drop: impl FnMut(Dropped<P>)) -> Option<Sent<P>> {
        let mut next = None;
        self.dequeue_burst(now, 1, |sent| next = Some(sent), on_drop);
        next
    }

    /// Hands up to `most` packets to `on_sent`, and returns how many.
    ///
    /// A paced port gives those whose turn on the link has come, so more than one needs a
    /// [`lateness`](crate::Link::lateness).
    #[inline]
    pub fn dequeue_burst(
        &mut self,
        now: Time,
        most: usize,
        mut on_sent: impl FnMut(Sent<P>),
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> usize {
        let now = self.advance(now, &mut on_drop);
        if self.scheduled == 0 && self.background.is_empty() {
            return 0;
        }
        self.pacer.begin(now);
        let mut ids = [PacketId::NONE; BATCH];
        let mut total = 0;
        while total < most {
            let wanted = self.pacer.allowance(now).min((most - total).min(BATCH) as u64) as usize;
            let count = self.choose(now, &mut ids[..wanted]);
            if self.carrier.is_some() {
                self.write_labels(&ids[..count]);
            }
            total += self.send(&ids[..count], &mut on_sent);
            self.return_refused(&mut on_drop);
            if count == 0 || count < wanted {
                break;
            }
        }
        total
    }

    /// When [`dequeue`](Self::dequeue) next has something to do; `None` if the port is empty.
    ///
    /// The answer is exact: a nanosecond earlier no packet comes. An arrival may bring it forward.
    #[inline]
    pub fn next_wakeup(&self) -> Option<Time> {
        if self.counters.queued.packets == 0 {
            return None;
        }
        let ready = match self.scheduled {
            _ if !self.background.is_empty() => Time::ZERO,
            0 => self.next_due,
            _ if self.plugins.traits.holds_packets => {
                self.plugins.scheduler.not_before().min(self.next_due)
            }
            _ => Time::ZERO,
        };
        Some(self.clock.caller_time(ready.max(self.pacer.not_before()).max(self.clock.now())))
    }

    /// When the last bit of the latest dequeued packet leaves, rounded up to a nanosecond.
    #[inline]
    pub fn link_free_at(&self) -> Time {
        self.clock.caller_time(self.pacer.free_at())
    }

    #[inline]
    fn choose(&mut self, now: Time, out: &mut [PacketId]) -> usize {
        let packets = &mut self.store.packets;
        let mut count = 0;
        if self.scheduled > 0 && !out.is_empty() {
            count = self.plugins.scheduler.pop_burst(now, packets, out).min(out.len());
            self.scheduled = self.scheduled.saturating_sub(count + packets.take_newly_refused());
        }
        while count < out.len() {
            let Some(id) = self.background.pop(packets) else { break };
            out[count] = id;
            count += 1;
        }
        count
    }

    #[inline]
    fn send(&mut self, ids: &[PacketId], on_sent: &mut impl FnMut(Sent<P>)) -> usize {
        let (clock, sets_deadlines) = (self.clock, self.plugins.traits.sets_deadlines);
        let (mut sent, mut freed) = (Count::default(), 0);
        for &id in ids {
            let Some((packet, payload)) = self.store.take(id) else { continue };
            let account = &mut self.accounts.table[packet.flow];
            freed += account.release(packet.length);
            account.sent.add_packet(packet.length);
            sent.add_packet(packet.length);
            on_sent(Sent {
                flow: FlowId { index: packet.flow, generation: account.generation },
                length: packet.length,
                packet: payload,
                eligible: clock.caller_time(packet.eligible),
                deadline: (sets_deadlines && packet.stage == Stage::Scheduler)
                    .then(|| clock.caller_time(Time::from_nanos(packet.key.rank))),
            });
        }
        self.accounts.committed -= freed;
        self.counters.sent += sent;
        self.counters.queued.packets -= sent.packets;
        self.counters.queued.bytes -= sent.bytes;
        let overhead = sent.packets * u64::from(self.config.link.overhead.as_bytes());
        self.pacer.send(Size::bytes(sent.bytes + overhead));
        sent.packets as usize
    }

    fn write_labels(&mut self, ids: &[PacketId]) {
        let Some(carrier) = &mut self.carrier else { return };
        let mut link = self.pacer;
        for &id in ids {
            let Some(payload) = &mut self.store.payloads[id.get()] else { continue };
            let packet = &self.store.packets[id];
            let profile = &self.profiles[self.accounts.table[packet.flow].profile];
            let latest = profile.terms.contract.hop_delay.map(|delay| packet.eligible + delay);
            let mut label =
                Label { due: latest.map(|latest| latest + self.config.link.propagation) };
            link.send(packet.wire_length());
            if let Some(installed) = self.plugins.regulators.get_mut(profile.regulator) {
                installed.regulator.stamp(packet, link.free_at(), &mut label);
            }
            label.due = label.due.map(|due| self.clock.caller_time(due));
            carrier.write(payload, label);
        }
    }
}
