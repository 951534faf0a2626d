//! Counting the times that the host was later than its bounds allow for.

use super::DataPath;
use crate::Time;

impl<P> DataPath<P> {
    /// Says that whatever takes its packets had no room until `time`, so its host was not late.
    pub fn note_paused_until(&mut self, time: Time) {
        self.held_until = self.held_until.max(self.clock.port_time(time));
    }

    /// The host has come at `now` for a link that has been free since `free_at`.
    #[inline(never)]
    pub(super) fn count_lateness(&mut self, now: Time, free_at: Time) {
        self.note_holding_until(now);
        let lateness = now - free_at.max(self.held_until);
        if lateness > self.link.lateness {
            self.buffer.count_lateness(lateness);
        }
    }

    /// Notes for how long, up to `time`, the scheduler has held all its packets back. The link was
    /// idle then through no fault of the host.
    pub(super) fn note_holding_until(&mut self, time: Time) {
        if self.traits().holds_packets && self.scheduled > 0 && !self.has_background() {
            self.held_until = self.held_until.max(self.plugins.scheduler().not_before().min(time));
        }
    }
}
