//! Taking packets out of their queues before their turn, and putting them back.

use super::accounts::older;
use super::{Dropped, Port};
use crate::packet::Stage;
use crate::{DropReason, FlowIndex, PacketId};

impl<P> Port<P> {
    /// Takes a flow's newest packet out of whichever queue has it.
    pub(super) fn withdraw(&mut self, id: PacketId) {
        let packet = self.store.packets[id];
        match packet.stage() {
            Stage::Calendar => {
                self.calendar.remove(packet.key());
                self.find_next_due();
                let place = self.regulator_of(packet.flow);
                if let Some(installed) = self.plugins.regulators.get_mut(place) {
                    installed.regulator.withdraw(&packet);
                }
            }
            Stage::Scheduler => {
                self.note_holding_until(self.clock.now());
                self.plugins.scheduler.remove(self.clock.now(), id, &mut self.store.packets);
                self.scheduled -= 1;
            }
            Stage::Background => self.background.remove(id, &mut self.store.packets),
            Stage::Free | Stage::Managed | Stage::Refused => {}
        }
    }

    /// A flow's packets, newest first.
    pub(super) fn queued_of(&self, flow: FlowIndex) -> impl Iterator<Item = PacketId> {
        let packets = &self.store.packets;
        core::iter::successors(self.accounts.newest(flow, packets), |&id| older(id, packets))
    }

    /// Whether the scheduler has any of a flow's packets.
    pub(super) fn has_scheduled(&self, flow: FlowIndex) -> bool {
        self.queued_of(flow).any(|id| self.store.packets[id].stage() == Stage::Scheduler)
    }

    /// Withdraws into `in_hand` the packets of `flow` that are held, or else all that no manager has.
    pub(super) fn take_in_hand(&mut self, flow: FlowIndex, only_held: bool) {
        let (packets, mut in_hand) = (&self.store.packets, core::mem::take(&mut self.in_hand));
        if self.managed.has(flow) {
            in_hand.extend(self.managed.head(flow));
        } else {
            let is_wanted = |&id: &PacketId| !only_held || packets[id].stage() == Stage::Calendar;
            in_hand.extend(self.queued_of(flow).take_while(is_wanted));
            // Only a scheduler that reorders within a flow breaks the chain.
            if !only_held && in_hand.len() != self.accounts.table[flow].packets() as usize {
                in_hand.clear();
                in_hand.extend(self.store.queued().filter(|&id| packets[id].flow == flow));
                in_hand.sort_unstable_by_key(|&id| core::cmp::Reverse(packets[id].sequence()));
            }
        }
        self.in_hand = in_hand;
        self.withdraw_in_hand();
    }

    /// Withdraws into `in_hand` the packets of all flows that are at a wanted stage.
    pub(super) fn take_all_in_hand(&mut self, is_wanted: impl Fn(Stage) -> bool) {
        self.in_hand
            .extend(self.store.queued().filter(|&id| is_wanted(self.store.packets[id].stage())));
        self.in_hand
            .sort_unstable_by_key(|&id| core::cmp::Reverse(self.store.packets[id].sequence()));
        self.withdraw_in_hand();
    }

    fn withdraw_in_hand(&mut self) {
        for at in 0..self.in_hand.len() {
            self.withdraw(self.in_hand[at]);
        }
    }

    /// Queues the packets in hand as if they arrived now; those that were eligible stay so.
    pub(super) fn put_back_in_hand(&mut self) {
        let now = self.clock.now();
        while let Some(id) = self.in_hand.pop() {
            let still_ahead = self.store.packets[id].eligible() - now;
            if let Some(note) = self.store.packets.notes.get_mut(id.get()) {
                note.label.ahead = note.label.ahead.map(|_| still_ahead);
            }
            let packet = &mut self.store.packets[id];
            packet.time = now.as_nanos();
            match packet.stage() {
                Stage::Calendar => self.regulate_and_queue(now, &mut [id], true),
                _ => self.queue_eligible(id),
            }
        }
    }

    pub(super) fn drop_in_hand(
        &mut self,
        reason: DropReason,
        on_drop: &mut impl FnMut(Dropped<P>),
    ) {
        while let Some(id) = self.in_hand.pop() {
            self.discard(id, reason, on_drop);
        }
    }
}
