//! Numbered FIFO queues in array chunks, under a bitmap of those that have packets.

use alloc::vec;
use alloc::vec::Vec;

use super::bitmap::Bitmap;
use super::reserve_total;
use crate::prefetch::prefetch;
use crate::{PacketId, Packets};

/// Fills two cache lines.
const CHUNK: usize = 29;

/// Chunk 0 is always full and in no lane, so pushing to an empty lane needs no test of its own.
const NO_CHUNK: u32 = 0;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
struct Chunk {
    start: u16,
    end: u16,
    previous: u32,
    next: u32,
    ids: [PacketId; CHUNK],
}

impl Chunk {
    #[inline]
    fn queued(&self) -> &[PacketId] {
        &self.ids[self.start.into()..self.end.into()]
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Ends {
    head: u32,
    tail: u32,
}

/// Numbered FIFO queues that share their memory: priority levels, or bins.
///
/// Packets sit side by side in chunks, so reading a lane does not chase a pointer for each.
#[derive(Debug)]
pub struct Lanes {
    ends: Vec<Ends>,
    occupied: Bitmap,
    chunks: Vec<Chunk>,
    first_free: u32,
}

impl Lanes {
    /// Lanes numbered from 0 to `count - 1`.
    pub fn new(count: usize) -> Self {
        Self {
            ends: vec![Ends::default(); count],
            occupied: Bitmap::new(count),
            chunks: vec![Chunk { end: CHUNK as u16, ..Chunk::default() }],
            first_free: NO_CHUNK,
        }
    }

    /// Makes room for `packets` packets in all.
    pub fn reserve(&mut self, packets: usize) {
        // Away from a lane's two ends, any two neighbours hold more than one chunk's worth.
        let chunks = 2 * packets / CHUNK + 3 * self.ends.len();
        reserve_total(&mut self.chunks, chunks.min(packets) + 1);
    }

    /// The first lane at or after `lane` that has a packet.
    #[inline]
    pub fn first_occupied(&self, lane: usize) -> Option<usize> {
        self.occupied.first_from(lane)
    }

    /// Adds a packet at the back of a lane.
    #[inline]
    pub fn push(&mut self, lane: usize, id: PacketId, packets: &mut Packets) {
        let mut tail = self.ends[lane].tail;
        if usize::from(self.chunks[tail as usize].end) >= CHUNK {
            tail = self.append_chunk(lane);
        }
        let chunk = &mut self.chunks[tail as usize];
        chunk.ids[usize::from(chunk.end)] = id;
        chunk.end += 1;
        packets[id].key.tie = tail.into();
    }

    /// Moves a lane's oldest packets to `out`, as many as fit, and returns how many.
    #[inline]
    pub fn pop_into(&mut self, lane: usize, out: &mut [PacketId]) -> usize {
        let mut count = 0;
        while count < out.len() && self.ends[lane].head != NO_CHUNK {
            let head = self.ends[lane].head;
            let chunk = &mut self.chunks[head as usize];
            let taken = chunk.queued().len().min(out.len() - count);
            out[count..count + taken].copy_from_slice(&chunk.queued()[..taken]);
            chunk.start += taken as u16;
            count += taken;
            if chunk.start == chunk.end {
                self.unlink(lane, head);
            }
        }
        count
    }

    /// Takes out a packet that is in this lane.
    pub fn remove(&mut self, lane: usize, id: PacketId, packets: &mut Packets) {
        let home = packets[id].key.tie as u32;
        let chunk = &mut self.chunks[home as usize];
        let Some(offset) = chunk.queued().iter().position(|&queued| queued == id) else { return };
        let at = usize::from(chunk.start) + offset;
        chunk.ids.copy_within(at + 1..chunk.end.into(), at);
        chunk.end -= 1;
        let previous = chunk.previous;
        if chunk.start == chunk.end {
            self.unlink(lane, home);
        } else {
            self.absorb_next(lane, home, packets);
        }
        self.absorb_next(lane, previous, packets);
    }

    /// Merges the next chunk into this one if both fit, so that removals leave no sparse chunks.
    fn absorb_next(&mut self, lane: usize, index: u32, packets: &mut Packets) {
        let next = self.chunks[index as usize].next;
        if index == NO_CHUNK || next == NO_CHUNK {
            return;
        }
        let absorbed = self.chunks[next as usize];
        let chunk = &mut self.chunks[index as usize];
        let (kept, added) = (chunk.queued().len(), absorbed.queued().len());
        if kept + added > CHUNK {
            return;
        }
        chunk.ids.copy_within(usize::from(chunk.start)..chunk.end.into(), 0);
        chunk.ids[kept..kept + added].copy_from_slice(absorbed.queued());
        (chunk.start, chunk.end) = (0, (kept + added) as u16);
        for &id in absorbed.queued() {
            packets[id].key.tie = index.into();
        }
        self.unlink(lane, next);
    }

    fn append_chunk(&mut self, lane: usize) -> u32 {
        if self.first_free == NO_CHUNK {
            self.first_free = self.chunks.len() as u32;
            self.chunks.push(Chunk::default());
        }
        let (index, ends) = (self.first_free, &mut self.ends[lane]);
        let chunk = &mut self.chunks[index as usize];
        self.first_free = chunk.next;
        (chunk.start, chunk.end, chunk.previous, chunk.next) = (0, 0, ends.tail, NO_CHUNK);
        match core::mem::replace(&mut ends.tail, index) {
            NO_CHUNK => {
                ends.head = index;
                self.occupied.set(lane);
            }
            tail => self.chunks[tail as usize].next = index,
        }
        index
    }

    fn unlink(&mut self, lane: usize, index: u32) {
        let chunk = &mut self.chunks[index as usize];
        let (previous, next) = (chunk.previous, chunk.next);
        chunk.next = core::mem::replace(&mut self.first_free, index);
        let ends = &mut self.ends[lane];
        match previous {
            NO_CHUNK => ends.head = next,
            _ => self.chunks[previous as usize].next = next,
        }
        match next {
            NO_CHUNK => ends.tail = previous,
            _ => self.chunks[next as usize].previous = previous,
        }
        if ends.head == NO_CHUNK {
            self.occupied.clear(lane);
            if let Some(following) = self.ends.get(lane + 1) {
                prefetch(&self.chunks, following.head as usize);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;
    use crate::queue::Fifo;

    const LANES: [usize; 3] = [0, 70, 9000];
    const PACKETS: usize = 400;

    proptest! {
        /// `Fifo` has the same job as one lane, so it runs against the same model.
        #[test]
        fn lanes_and_fifos_match_deques(
            steps in prop::collection::vec((0..8u8, 0..3usize, 0..PACKETS), 0..3000),
        ) {
            let (mut packets, mut linked) = (Packets::blank(PACKETS), Packets::blank(PACKETS));
            let mut free: Vec<_> = (1..=PACKETS as u32).map(PacketId).collect();
            let (mut lanes, mut fifos) = (Lanes::new(9001), [Fifo::default(); 3]);
            let mut model: [VecDeque<PacketId>; 3] = Default::default();
            for (action, which, pick) in steps {
                let (lane, queue) = (LANES[which], &mut model[which]);
                match action {
                    0..=4 => if let Some(id) = free.pop() {
                        lanes.push(lane, id, &mut packets);
                        fifos[which].push(id, &mut linked);
                        queue.push_back(id);
                    },
                    5 => {
                        let mut out = [PacketId::NONE; 3];
                        let count = lanes.pop_into(lane, &mut out[..pick % 4]);
                        prop_assert_eq!(count, queue.len().min(pick % 4));
                        for &id in &out[..count] {
                            prop_assert_eq!(Some(id), queue.pop_front());
                            prop_assert_eq!(Some(id), fifos[which].pop(&linked));
                            free.push(id);
                        }
                    }
                    _ => if let Some(id) = queue.remove(pick % queue.len().max(1)) {
                        lanes.remove(lane, id, &mut packets);
                        fifos[which].remove(id, &mut linked);
                        free.push(id);
                    },
                }
                let first = (which..3).find(|&at| !model[at].is_empty()).map(|at| LANES[at]);
                prop_assert_eq!(lanes.first_occupied(lane), first);
                prop_assert_eq!(fifos[which].front(), model[which].front().copied());
            }
        }
    }

    #[test]
    fn a_starved_lane_that_keeps_losing_packets_stays_within_its_reserve() {
        let (mut packets, mut lanes) = (Packets::blank(1000), Lanes::new(1));
        lanes.reserve(1000);
        let reserved = lanes.chunks.capacity();
        // Each round leaves one packet behind in what would be a chunk of its own.
        for kept in 1..900 {
            let round = || (kept..kept + 40).map(PacketId);
            round().for_each(|id| lanes.push(0, id, &mut packets));
            round().skip(1).for_each(|id| lanes.remove(0, id, &mut packets));
        }
        assert_eq!(lanes.chunks.capacity(), reserved);
    }
}
