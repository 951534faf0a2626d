//! Bin Sort Fair Queueing (Cheung and Pencea): `v[k] = max(T, v[k-1]) + l/r`, where `T` is the
//! start of the current bin. Bins of width `Δ` are served in turn, each first in, first out.
//!
//! The nearest bins are a ring of lanes. Packets further ahead wait in a sorted queue, so the
//! number of bins costs no memory and can be unlimited.

use alloc::boxed::Box;
use alloc::vec::Vec;

use qos_core::queue::{Key, Lanes, SortedQueue};
use qos_core::{
    Contract, Divisor, DropReason, FlowIndex, Link, Order, PacketId, Packets, Param, Params,
    PerFlow, Plugin, RateClock, Scheduler, SchedulerTraits, SettingError, Span, Time, limits,
};
use serde::Deserialize;

pub const PLUGIN: Plugin =
    Plugin::scheduler("bsfq", "Bin sort fair queueing: nearly WFQ, in constant time", build)
        .with_params(&[
            Param {
                name: "bin",
                kind: "time",
                default: "1ms, or the time of 32 largest packets if that is less",
                summary: "The virtual time that one bin covers; narrower is nearer to WFQ",
            },
            Param {
                name: "bins",
                kind: "count",
                default: "unlimited",
                summary: "A packet this many bins ahead of the current one is dropped",
            },
        ]);

#[derive(Deserialize)]
struct Settings {
    bin: Option<Span>,
    bins: Option<u64>,
}

const RING: usize = 1 << 14;
/// As far ahead as a sorted queue's keys can be.
const MOST_BINS: u64 = 1 << 62;

fn build(params: &Params, link: &Link) -> Result<Box<dyn Scheduler>, SettingError> {
    let Settings { bin, bins } = params.parse()?;
    let bin = bin.unwrap_or(link.packet_time().times(32).min(Span::millis(1)));
    SettingError::check_range("bin", bin, Span::nanos(1), limits::MAX_SPAN)?;
    SettingError::check_range("bins", bins.unwrap_or(1), 1, MOST_BINS)?;
    Ok(Box::new(Bsfq {
        width: Divisor::new(bin.as_nanos()),
        bins,
        current: 0,
        queued: 0,
        flows: PerFlow::default(),
        ring: Lanes::new(RING),
        far: SortedQueue::default(),
        far_ties: Vec::new(),
        next_far_tie: 0,
    }))
}

struct Bsfq {
    width: Divisor,
    bins: Option<u64>,
    /// The bin of the packet in service. Virtual time can outrun 64 bits within days.
    current: u128,
    queued: usize,
    flows: PerFlow<Tag>,
    ring: Lanes,
    far: SortedQueue,
    /// By packet, the order in which those beyond the ring came.
    far_ties: Vec<u64>,
    next_far_tie: u64,
}

#[derive(Clone, Copy, Default)]
struct Tag {
    bin: u128,
    within_bin: RateClock,
}

impl Bsfq {
    /// The flow's last tag, as a clock that starts with the current bin.
    fn since_current(&self, flow: FlowIndex) -> RateClock {
        let Tag { bin, mut within_bin } = self.flows[flow];
        match bin.checked_sub(self.current) {
            Some(ahead) => within_bin.delay(Span::nanos(self.width.get()).times(ahead as u64)),
            None => within_bin.reset_if(true),
        }
        within_bin
    }

    fn set_since_current(&mut self, flow: FlowIndex, mut within_bin: RateClock) {
        let bin = self.current + u128::from(within_bin.take_periods(self.width));
        self.flows[flow] = Tag { bin, within_bin };
    }

    #[cold]
    fn push_far(&mut self, rank: u64, id: PacketId) {
        self.next_far_tie += 1;
        self.far_ties.resize(self.far_ties.len().max(id.get() + 1), 0);
        self.far_ties[id.get()] = self.next_far_tie;
        self.far.insert(Key { rank, tie: self.next_far_tie }, id);
    }

    /// Moves to the first bin that has a packet, and fills `out` from it as far as it can.
    #[inline]
    fn serve_bin(&mut self, out: &mut [PacketId]) -> usize {
        let (here, base) = (self.current as usize % RING, self.current as u64);
        let lane = self.ring.first_occupied(here).or_else(|| self.ring.first_occupied(0));
        let near = lane.map_or(u64::MAX, |lane| (lane.wrapping_sub(here) % RING) as u64);
        // Within a bin, packets that found it beyond the ring came first.
        match self.far.first().map(|(key, id)| (key.rank.wrapping_sub(base), id)) {
            Some((ahead, id)) if ahead <= near => {
                self.current += u128::from(ahead);
                self.far.pop();
                out[0] = id;
                1
            }
            _ => {
                self.current += u128::from(near);
                self.ring.pop_into(self.current as usize % RING, out)
            }
        }
    }
}

impl Scheduler for Bsfq {
    fn traits(&self) -> SchedulerTraits {
        SchedulerTraits::new(Order::Bins { width: Span::nanos(self.width.get()), count: self.bins })
    }

    fn reserve(&mut self, packets: usize) {
        self.ring.reserve(packets);
        self.far.reserve(packets);
        self.far_ties.reserve((packets + 1).saturating_sub(self.far_ties.len()));
    }

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        contract.rate_for(PLUGIN.name).map(drop)
    }

    fn must_requeue(&self, old: &Contract, new: &Contract) -> bool {
        old.wire_rate != new.wire_rate
    }

    fn set_flow(&mut self, _now: Time, flow: FlowIndex, contract: &Contract) {
        self.flows.entry(flow);
        let mut tag = self.since_current(flow);
        tag.change_rate(Time::ZERO, contract.wire_rate.unwrap_or_default());
        self.set_since_current(flow, tag);
    }

    fn remove_flow(&mut self, _now: Time, flow: FlowIndex) {
        self.flows[flow] = Tag::default();
    }

    #[inline(always)]
    fn push(&mut self, id: PacketId, packets: &mut Packets) {
        let (flow, length) = (packets[id].flow(), packets.wire_length(id));
        let Tag { bin, mut within_bin } = self.flows[flow];
        within_bin.reset_if(bin < self.current);
        within_bin.advance(length);
        let ahead = bin.saturating_sub(self.current) as u64 + within_bin.take_periods(self.width);
        // Best effort's rate is only what is left over, so the buffer limits it and the bins do not.
        if ahead >= self.bins.filter(|_| flow != FlowIndex::BEST_EFFORT).unwrap_or(MOST_BINS) {
            return packets.refuse(id, DropReason::TooFarAhead);
        }
        let bin = self.current + u128::from(ahead);
        self.flows[flow] = Tag { bin, within_bin };
        self.queued += 1;
        packets[id].set_key(bin as u64, 0);
        if ahead < RING as u64 {
            self.ring.push(bin as usize % RING, id, packets);
        } else {
            self.push_far(bin as u64, id);
        }
    }

    fn prefetch(&self, flow: FlowIndex) {
        self.flows.prefetch(flow);
    }

    fn pop(&mut self, now: Time, packets: &mut Packets) -> Option<PacketId> {
        let mut next = [PacketId::default()];
        (self.pop_burst(now, packets, &mut next) == 1).then_some(next[0])
    }

    fn pop_burst(&mut self, _now: Time, _packets: &mut Packets, out: &mut [PacketId]) -> usize {
        let (wanted, mut count) = (out.len().min(self.queued), 0);
        while count < wanted {
            count += self.serve_bin(&mut out[count..]);
        }
        self.queued -= count;
        // The last bin is over, so every flow starts afresh. The delay bound's proof needs that.
        self.current += u128::from(count > 0 && self.queued == 0);
        count
    }

    fn remove(&mut self, _now: Time, id: PacketId, packets: &mut Packets) {
        let packet = packets[id];
        let rank = packet.key().rank;
        let far_key = self.far_ties.get(id.get()).map(|&tie| Key { rank, tie });
        if far_key.and_then(|key| self.far.remove(key)).is_none() {
            self.ring.remove(rank as usize % RING, id, packets);
        }
        let mut tag = self.since_current(packet.flow());
        tag.refund(packets.wire_length(id));
        self.set_since_current(packet.flow(), tag);
        self.queued -= 1;
        self.current += u128::from(self.queued == 0);
    }
}
