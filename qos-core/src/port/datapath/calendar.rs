//! The packets that are not yet eligible.

use crate::queue::SortedQueue;
use crate::{Packet, PacketId, Time};

pub(super) struct Calendar {
    queue: SortedQueue,
    /// Its first time, or `Time::MAX`.
    next_due: Time,
    /// Best effort may have been put in it, behind packets that were due.
    pub holds_best_effort: bool,
}

impl Default for Calendar {
    fn default() -> Self {
        Self { queue: SortedQueue::default(), next_due: Time::MAX, holds_best_effort: false }
    }
}

impl Calendar {
    pub fn reserve(&mut self, packets: usize) {
        self.queue.reserve(packets);
    }

    #[inline]
    pub fn next_due(&self) -> Time {
        self.next_due
    }

    #[inline]
    pub fn insert(&mut self, id: PacketId, packet: &mut Packet, due: Time) {
        self.next_due = self.next_due.min(due);
        self.queue.insert(packet.set_key(due.as_nanos(), 0), id);
    }

    pub fn remove(&mut self, packet: &Packet) {
        self.queue.remove(packet.key());
        self.find_next_due();
    }

    /// Takes out packets that are due, in order, until `out` is full. Returns how many.
    #[inline]
    pub fn take_due(&mut self, now: Time, out: &mut [PacketId]) -> usize {
        let count = self.queue.pop_until(now.as_nanos(), out);
        self.find_next_due();
        count
    }

    #[inline]
    pub fn upcoming(&self, out: &mut [PacketId]) -> usize {
        self.queue.upcoming(out)
    }

    #[inline]
    fn find_next_due(&mut self) {
        self.next_due = self.queue.first().map_or(Time::MAX, |(key, _)| Time::from_nanos(key.rank));
    }
}
