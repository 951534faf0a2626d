//! A packet's way out, and when to come for it.

use super::till::{Settled, settle, settle_many};
use super::{BATCH, Dropped, Port, Sent};
use crate::packet::{Hint, Stage};
use crate::{FlowId, FlowIndex, Packet, PacketId, Size, Time};

impl<P> Port<P> {
    /// The next packet for the link, if there is one at `now`.
    #[inline]
    pub fn dequeue(&mut self, now: Time, mut on_drop: impl FnMut(Dropped<P>)) -> Option<Sent<P>> {
        let (now, mut next) = (self.advance_briefly(now, &mut on_drop), None);
        if self.has_eligible(now) {
            self.dequeue_batches::<1>(now, 1, |sent| next = Some(sent), on_drop);
        }
        next
    }

    /// Hands up to `most` packets to `on_sent`, and returns how many.
    ///
    /// A paced port gives those whose turn on the link has come, so more than one needs a
    /// [`lateness`](crate::Link::lateness). Call again while [`next_wakeup`](Self::next_wakeup) is
    /// not in the future: promises count on that.
    #[inline]
    pub fn dequeue_burst(
        &mut self,
        now: Time,
        most: usize,
        on_sent: impl FnMut(Sent<P>),
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> usize {
        let now = self.advance_briefly(now, &mut on_drop);
        if self.has_eligible(now) {
            self.dequeue_batches::<BATCH>(now, most, on_sent, on_drop)
        } else {
            0
        }
    }

    #[inline]
    fn has_eligible(&self, now: Time) -> bool {
        self.counters.queued.packets > 0
            && (self.scheduled > 0 || self.has_background())
            && !self.is_behind(now)
    }

    /// It is a call of its own, so that an empty poll need not set up for it.
    #[inline(never)]
    fn dequeue_batches<const MOST: usize>(
        &mut self,
        now: Time,
        most: usize,
        mut on_sent: impl FnMut(Sent<P>),
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> usize {
        if let Some(free_at) = self.pacer.begin(now) {
            self.count_lateness(now, free_at);
        }
        let mut ids = [PacketId::NONE; MOST];
        let mut total = 0;
        while total < most {
            let wanted = match MOST {
                1 => usize::from(self.pacer.not_before() <= now),
                _ => self.pacer.allowance(now).min((most - total).min(MOST) as u64) as usize,
            };
            let count = self.choose(now, &mut ids[..wanted]);
            if MOST > 1 && self.store.packets.outgrow_cache() {
                self.fetch_for_departures(&ids[..count]);
            }
            if self.carrier.is_some() {
                self.write_labels(&ids[..count]);
            }
            total += match self.accounts.reserved {
                0 => self.send::<false, MOST>(&ids[..count], &mut on_sent),
                _ => self.send::<true, MOST>(&ids[..count], &mut on_sent),
            };
            self.return_refused(&mut on_drop);
            if MOST == 1 || count == 0 || count < wanted {
                break;
            }
            self.allow_steps();
        }
        self.look_for_quiet();
        total
    }

    /// When [`dequeue`](Self::dequeue) next has something to do; `None` if the port is empty.
    ///
    /// The answer is exact: a nanosecond earlier no packet comes. An arrival may bring it forward.
    /// The call at that time can bring nothing only if it reaches the
    /// [`work_limit`](crate::PortConfig::work_limit), or passes a packet from a regulator to a
    /// class that is over its ceiling.
    #[inline]
    pub fn next_wakeup(&self) -> Option<Time> {
        if self.counters.queued.packets == 0 {
            return None;
        }
        if self.is_behind(self.clock.now()) {
            return Some(self.clock.caller_time(self.clock.now()));
        }
        let ready = match self.scheduled {
            _ if self.has_background() => Time::ZERO,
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

    /// Whether best effort is waiting outside the scheduler.
    #[inline]
    pub(super) fn has_background(&self) -> bool {
        !self.background.is_empty()
            || self.managed.waiting(FlowIndex::BEST_EFFORT) > 0 && self.spare.in_force.is_none()
    }

    /// Whether it may have given nothing only for lack of steps.
    #[inline]
    fn scheduler_is_behind(&self) -> bool {
        self.store.packets.steps == 0 && self.scheduled > 0
    }

    #[inline]
    fn choose(&mut self, now: Time, out: &mut [PacketId]) -> usize {
        if self.managed.any() { self.choose_singly(now, out) } else { self.choose_queued(now, out) }
    }

    /// A managed flow's next packet must be in the scheduler before that chooses again.
    #[inline(never)]
    fn choose_singly(&mut self, now: Time, out: &mut [PacketId]) -> usize {
        for (count, place) in out.iter_mut().enumerate() {
            if self.choose_queued(now, core::slice::from_mut(place)) == 1 {
                self.replace_head(*place);
                continue;
            }
            let may_send = self.has_background() && !self.scheduler_is_behind();
            let next = may_send.then(|| self.pop_managed(now, FlowIndex::BEST_EFFORT));
            let Some(id) = next.flatten() else { return count };
            *place = id;
        }
        out.len()
    }

    #[inline]
    fn choose_queued(&mut self, now: Time, out: &mut [PacketId]) -> usize {
        let packets = &mut self.store.packets;
        let mut count = 0;
        if self.scheduled > 0 && !out.is_empty() {
            count = match out {
                [one] => {
                    self.plugins.scheduler.pop(now, packets).map(|id| *one = id).map_or(0, |()| 1)
                }
                _ => self.plugins.scheduler.pop_burst(now, packets, out).min(out.len()),
            };
            self.scheduled = self.scheduled.saturating_sub(count + packets.take_newly_refused());
        }
        while count < out.len() && !self.scheduler_is_behind() {
            let Some(id) = self.background.pop(&self.store.packets) else { break };
            out[count] = id;
            count += 1;
        }
        count
    }

    /// With `MOST` at 1, its loop and what that needs set up compile away.
    #[inline]
    fn send<const RESERVES: bool, const MOST: usize>(
        &mut self,
        ids: &[PacketId],
        on_sent: &mut impl FnMut(Sent<P>),
    ) -> usize {
        let ids = if MOST == 1 { ids.first_chunk::<1>().map_or(&[][..], |one| one) } else { ids };
        if ids.is_empty() {
            return 0;
        }
        let (clock, sets_deadlines) = (self.clock, self.plugins.traits.sets_deadlines);
        let store = &mut self.store;
        let (notes, hints) = (&store.packets.notes[..], &store.packets.hints[..]);
        let (slots, accounts) = (&mut store.packets.slots[..], &mut self.accounts.table.0[..]);
        let hand_over = |id: PacketId, packet: &Packet, generation, payload| {
            on_sent(Sent {
                flow: FlowId { index: packet.flow, generation },
                length: packet.length,
                packet: payload,
                eligible: notes.get(id.get()).map(|note| clock.caller_time(note.eligible)),
                is_marked: hints.get(id.get()).is_some_and(|hint| hint.0 & Hint::MARKED != 0),
                deadline: (sets_deadlines && packet.stage() == Stage::Scheduler)
                    .then(|| clock.caller_time(Time::from_nanos(packet.key().rank))),
            });
        };
        let Settled { sent, freed, any_tally_is_full } = match MOST {
            1 => settle::<P, RESERVES>(ids, slots, &mut store.payloads, accounts, hand_over),
            _ => settle_many::<P, RESERVES>(ids, slots, &mut store.payloads, accounts, hand_over),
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
        let overhead = sent.packets * u64::from(self.config.link.overhead.as_bytes());
        self.pacer.send(Size::bytes(sent.bytes + overhead));
        match rest {
            [] => ids.len(),
            [_, rest @ ..] => ids.len() + self.send_rest(rest, on_sent),
        }
    }

    /// A faulty plugin has named a slot that is already empty.
    #[cold]
    fn send_rest(&mut self, ids: &[PacketId], on_sent: &mut impl FnMut(Sent<P>)) -> usize {
        self.send::<true, BATCH>(ids, on_sent)
    }
}
