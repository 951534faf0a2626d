//! Loading what packets will need, in a port that has too many for the cache.
//!
//! Only a packet's slot says which account is its own. So the slots of the next burst out are asked
//! for as this one leaves, and their accounts when the next burst comes in.

use super::DataPath;
use crate::{MAX_BURST as BATCH, PacketId};

/// The packets that the scheduler expects to send next.
pub(super) struct Upcoming {
    ids: [PacketId; BATCH],
    count: usize,
}

impl Default for Upcoming {
    fn default() -> Self {
        Self { ids: [PacketId::NONE; BATCH], count: 0 }
    }
}

impl<P> DataPath<P> {
    #[inline(never)]
    pub(super) fn fetch_for_arrivals(&mut self, ids: &[PacketId]) {
        let packets = self.buffer.packets();
        if self.buffer.accounts().outgrow_cache() {
            if let Some(sole) = self.plugins.sole_regulator() {
                sole.prefetch_burst(ids, packets);
            }
            self.plugins.scheduler().prefetch_burst(ids, packets);
            let expected = &self.upcoming.ids[..core::mem::take(&mut self.upcoming.count)];
            expected.iter().for_each(|&id| self.buffer.accounts().prefetch(packets[id].flow));
        }
    }

    /// For packets that have left the calendar.
    #[inline(never)]
    pub(super) fn fetch_for_release(&mut self, ids: &[PacketId]) {
        let (packets, mut later) = (self.buffer.packets(), [PacketId::NONE; BATCH]);
        let count = self.calendar.upcoming(&mut later[..ids.len()]);
        ids.iter().chain(&later[..count]).for_each(|&id| self.buffer.prefetch(id));
        if let Some(carrier) = &self.carrier {
            carrier.prefetch_all(ids, &self.buffer);
        }
        if self.buffer.accounts().outgrow_cache() {
            self.plugins.scheduler().prefetch_burst(ids, packets);
            ids.iter().for_each(|&id| self.buffer.accounts().prefetch(packets[id].flow));
        }
    }

    #[inline(never)]
    pub(super) fn fetch_for_departures(&mut self, ids: &[PacketId]) {
        let (buffer, upcoming) = (&self.buffer, &mut self.upcoming);
        let fetch = |&id: &PacketId| buffer.prefetch(id);
        ids.iter().for_each(fetch);
        ids.iter().for_each(|&id| self.buffer.accounts().prefetch(buffer.packets()[id].flow));
        upcoming.count =
            self.plugins.scheduler().upcoming(&mut upcoming.ids[..ids.len()]).min(ids.len());
        upcoming.ids[..upcoming.count].iter().for_each(fetch);
    }
}
