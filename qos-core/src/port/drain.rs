//! Giving every packet back.

use super::{Dropped, Port};
use crate::{DropReason, FlowId};

impl<P> Port<P> {
    /// Gives every queued packet to `on_drop`, oldest first. The flows stay.
    pub fn drain(&mut self, mut on_drop: impl FnMut(Dropped<P>)) {
        self.return_refused(&mut on_drop);
        self.empty_managers();
        self.take_all_in_hand(|_| true);
        self.drop_in_hand(DropReason::Drained, &mut on_drop);
        self.look_for_quiet();
    }

    /// Gives every packet to `on_drop`, in no order, without relying on any plugin. This is for a
    /// port in which a plugin or a callback has panicked.
    pub fn abandon(mut self, mut on_drop: impl FnMut(Dropped<P>)) {
        for (payload, slot) in self.store.payloads.iter_mut().zip(&self.store.packets.slots) {
            let account = self.accounts.table.0.get(slot.flow.get());
            let flow = FlowId {
                index: slot.flow,
                generation: account.map_or(1, |account| account.generation | 1),
            };
            if let Some(packet) = payload.take() {
                on_drop(Dropped { flow, length: slot.length, packet, reason: DropReason::Drained });
            }
        }
    }
}
