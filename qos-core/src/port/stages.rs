//! Moving packets between the regulators, the calendar and the scheduler.

use core::hint::select_unpredictable;

use super::{BATCH, Dropped, Port};
use crate::packet::Stage;
use crate::rate_clock::END_OF_TIME;
use crate::{FlowIndex, PacketId, Scheduler, Time};

impl<P> Port<P> {
    /// Brings the port up to the caller's time for a change, and returns its own. Best effort's
    /// rate is left for a packet call to review, so that a change which then fails leaves no trace.
    pub(super) fn advance(&mut self, reading: Time, on_drop: &mut impl FnMut(Dropped<P>)) -> Time {
        let now = self.clock.update(reading);
        self.release_due(now, usize::MAX);
        self.return_refused(on_drop);
        self.note_holding_until(now);
        now
    }

    /// The same for a packet call, which may leave some of the work to the next.
    #[inline]
    pub(super) fn advance_briefly(
        &mut self,
        reading: Time,
        on_drop: &mut impl FnMut(Dropped<P>),
    ) -> Time {
        let now = self.clock.update(reading);
        self.allow_steps();
        if self.next_due.min(self.spare.review_at) <= now {
            self.do_what_is_due(now, on_drop);
        }
        now
    }

    #[inline]
    pub(super) fn allow_steps(&mut self) {
        self.store.packets.steps = self.config.work_limit;
    }

    /// The scheduler, with nothing put off, for a change to its flows or a question about one.
    pub(super) fn settled_scheduler(&mut self) -> &mut dyn Scheduler {
        let steps = core::mem::replace(&mut self.store.packets.steps, usize::MAX);
        self.plugins.scheduler.finish_work(&mut self.store.packets);
        self.store.packets.steps = steps;
        &mut *self.plugins.scheduler
    }

    /// Whether packets that are due are still in the calendar. Until they are out, nothing may pass them.
    #[inline]
    pub(super) fn is_behind(&self, now: Time) -> bool {
        self.next_due <= now
    }

    #[inline(never)]
    fn do_what_is_due(&mut self, now: Time, on_drop: &mut impl FnMut(Dropped<P>)) {
        if self.is_behind(now) {
            self.release_due(now, self.config.work_limit);
            self.return_refused(on_drop);
        }
        if self.spare.review_at <= now && !self.is_behind(now) {
            self.review_spare_rate();
            self.return_refused(on_drop);
        }
    }

    fn release_due(&mut self, now: Time, mut most: usize) {
        let mut ids = [PacketId::NONE; BATCH];
        while self.is_behind(now) && most > 0 {
            let count = self.calendar.pop_until(now.as_nanos(), &mut ids[..most.min(BATCH)]);
            most -= count;
            self.find_next_due();
            if self.store.packets.outgrow_cache() {
                self.fetch_for_release(&ids[..count]);
            }
            if self.holds_best_effort {
                ids[..count].iter().for_each(|&id| self.queue_eligible(id));
            } else {
                let slots = &mut self.store.packets.slots[..];
                ids[..count].iter().for_each(|id| slots[id.get()].set_stage(Stage::Scheduler));
                self.schedule(&ids[..count]);
            }
        }
        self.holds_best_effort &= self.is_behind(now);
    }

    #[inline]
    pub(super) fn find_next_due(&mut self) {
        let first = self.calendar.first();
        self.next_due = first.map_or(Time::MAX, |(key, _)| Time::from_nanos(key.rank));
    }

    #[inline]
    pub(super) fn regulator_of(&self, flow: FlowIndex) -> usize {
        self.terms_of(flow).regulator
    }

    /// Sends each of at most `BATCH` packets that arrive at `now` to the queue it belongs in.
    pub(super) fn regulate_and_queue(
        &mut self,
        now: Time,
        ids: &mut [PacketId],
        any_best_effort: bool,
    ) {
        if self.plugins.regulates {
            self.regulate(ids, any_best_effort);
        }
        let is_behind = self.is_behind(now);
        self.holds_best_effort |= is_behind && (any_best_effort || self.managed.any());
        if !any_best_effort && !self.managed.any() && !is_behind {
            return self.hold_or_schedule(now, ids);
        }
        let mut eligible = 0;
        for at in 0..ids.len() {
            let (id, packet) = (ids[at], &mut self.store.packets[ids[at]]);
            if matches!(packet.stage(), Stage::Refused) {
                continue;
            }
            let due = packet.eligible().clamp(now, END_OF_TIME);
            if due > now || is_behind {
                packet.set_stage(Stage::Calendar);
                self.next_due = self.next_due.min(due);
                self.calendar.insert(packet.set_key(due.as_nanos(), 0), id);
            } else if self.managed.has(packet.flow) {
                // Its head goes to the scheduler at once, and must not overtake these.
                self.schedule(&ids[..core::mem::take(&mut eligible)]);
                self.give_to_manager(id);
            } else if packet.flow == FlowIndex::BEST_EFFORT && self.spare.in_force.is_none() {
                self.queue_in_background(id);
            } else {
                packet.time = now.as_nanos();
                packet.set_stage(Stage::Scheduler);
                ids[eligible] = id;
                eligible += 1;
            }
        }
        self.schedule(&ids[..eligible]);
    }

    /// The same with no best effort, and no branch on whether a packet is held.
    #[inline]
    fn hold_or_schedule(&mut self, now: Time, ids: &mut [PacketId]) {
        let (mut held, mut held_count, mut eligible_count) = ([PacketId::NONE; BATCH], 0, 0);
        let slots = &mut self.store.packets.slots[..];
        for at in 0..ids.len() {
            let (id, packet) = (ids[at], &mut slots[ids[at].get()]);
            if packet.stage() != Stage::Refused {
                packet.time = packet.eligible().clamp(now, END_OF_TIME).as_nanos();
                let is_held = packet.eligible() > now;
                (held[held_count % BATCH], ids[eligible_count]) = (id, id);
                (held_count, eligible_count) =
                    (held_count + usize::from(is_held), eligible_count + usize::from(!is_held));
                packet.set_stage(select_unpredictable(is_held, Stage::Calendar, Stage::Scheduler));
            }
        }
        let mut next_due = self.next_due;
        for &id in &held[..held_count] {
            let packet = &mut slots[id.get()];
            next_due = next_due.min(packet.eligible());
            self.calendar.insert(packet.set_key(packet.time, 0), id);
        }
        self.next_due = next_due;
        self.schedule(&ids[..eligible_count]);
    }

    /// Hands each regulator its own flows' packets.
    fn regulate(&mut self, ids: &[PacketId], any_best_effort: bool) {
        let (mut own, sole) =
            ([PacketId::NONE; BATCH], self.plugins.sole_regulator().filter(|_| !any_best_effort));
        if let Some(place) = sole {
            self.plugins.regulators[place].regulator.regulate_burst(ids, &mut self.store.packets);
        }
        for place in (0..self.plugins.regulators.len()).filter(|_| sole.is_none()) {
            let mut count = 0;
            for &id in ids {
                own[count % BATCH] = id;
                count += usize::from(self.regulator_of(self.store.packets[id].flow) == place);
            }
            if count > 0 {
                let regulator = &mut self.plugins.regulators[place].regulator;
                regulator.regulate_burst(&own[..count], &mut self.store.packets);
            }
        }
        // These never reached the scheduler, so they must not come off its count.
        self.store.packets.take_newly_refused();
    }

    /// Puts a packet that is already eligible in its queue.
    pub(super) fn queue_eligible(&mut self, id: PacketId) {
        let packet = &mut self.store.packets[id];
        if self.managed.has(packet.flow) && self.managed.head(packet.flow) != Some(id) {
            self.give_to_manager(id);
        } else if packet.flow == FlowIndex::BEST_EFFORT && self.spare.in_force.is_none() {
            self.queue_in_background(id);
        } else {
            packet.set_stage(Stage::Scheduler);
            self.schedule(&[id]);
        }
    }

    #[inline]
    pub(super) fn schedule(&mut self, ids: &[PacketId]) {
        if let Some(&first) = ids.first() {
            self.wake_link_for(first);
            self.note_eligibility(ids);
            self.push_to_scheduler(ids);
        }
    }

    #[inline]
    pub(super) fn push_to_scheduler(&mut self, ids: &[PacketId]) {
        self.scheduled += ids.len();
        match *ids {
            [id] => self.plugins.scheduler.push(id, &mut self.store.packets),
            _ => self.plugins.scheduler.push_burst(ids, &mut self.store.packets),
        }
        self.scheduled -= self.store.packets.take_newly_refused();
    }

    fn queue_in_background(&mut self, id: PacketId) {
        self.wake_link_for(id);
        self.note_eligibility(&[id]);
        self.store.packets[id].set_stage(Stage::Background);
        self.background.push(id, &mut self.store.packets);
    }

    #[inline]
    pub(super) fn note_eligibility(&mut self, ids: &[PacketId]) {
        if self.store.has_notes() {
            let packets = &mut self.store.packets;
            ids.iter().for_each(|&id| packets.notes[id.get()].eligible = packets[id].eligible());
        }
    }

    #[inline]
    pub(super) fn wake_link_for(&mut self, id: PacketId) {
        if self.scheduled == 0 && !self.has_background() {
            self.pacer.was_idle_until(self.store.packets[id].eligible());
        } else if self.plugins.traits.holds_packets {
            self.note_holding_until(self.store.packets[id].eligible());
        }
    }

    /// Gives back the packets that plugins have refused.
    #[inline]
    pub(super) fn return_refused(&mut self, on_drop: &mut impl FnMut(Dropped<P>)) {
        if self.store.packets.any_refused() {
            while let Some((id, reason)) = self.store.packets.next_refused() {
                self.discard(id, reason, on_drop);
            }
        }
    }
}
