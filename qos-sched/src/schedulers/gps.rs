//! The fluid system that WFQ follows: generalized processor sharing.
//!
//! Its virtual time runs at `C / Σr` of the flows backlogged in the fluid, not in the real queue,
//! and changes slope whenever one of them runs dry.
//!
//! Virtual times are nanoseconds with 48 fraction bits. They wrap: a slow flow alone on a fast
//! link makes them run a billion times faster than the clock.

use qos_core::queue::{Key, SortedQueue};
use qos_core::{FlowIndex, Length, PerFlow, Rate, Time};

const FRACTION_BITS: u32 = 48;

/// No tag is further ahead than this, so that wrapped keys still compare rightly.
const HORIZON: u128 = 1 << (62 + FRACTION_BITS);

pub struct Gps {
    link_rate: u128,
    /// The real time that `virtual_now` stands for.
    now: Time,
    virtual_now: u128,
    backlogged_rate: u128,
    flows: PerFlow<Flow>,
    /// Each backlogged flow, at or before its finish tag. An arrival leaves the entry alone; it
    /// is moved on when virtual time reaches it.
    departures: SortedQueue<FlowIndex>,
}

#[derive(Default)]
#[repr(align(64))]
struct Flow {
    /// The tag of its last packet. It means something only while the flow has an `entry`.
    finish: u128,
    per_byte: u128,
    rate: u64,
    entry: Option<Key>,
}

/// A tag to 1/256 ns. The offset keeps simple fractions away from the edges, where rounding
/// errors would part tags that are truly equal.
#[inline]
fn coarse(tag: u128) -> (u64, u8) {
    let steps = tag.wrapping_add(0x68_DB8B_AC71) >> (FRACTION_BITS - 8);
    ((steps >> 8) as u64, steps as u8)
}

impl Gps {
    pub fn new(link_rate: Rate) -> Self {
        Self {
            link_rate: link_rate.as_bits().into(),
            now: Time::ZERO,
            virtual_now: 0,
            backlogged_rate: 0,
            flows: PerFlow::default(),
            departures: SortedQueue::default(),
        }
    }

    #[inline]
    pub fn prefetch(&self, flow: FlowIndex) {
        self.flows.prefetch(flow);
    }

    /// Serves the fluid up to `now`.
    #[inline]
    pub fn advance(&mut self, now: Time) {
        if now > self.now {
            let elapsed = u128::from((now - self.now).as_nanos());
            self.now = now;
            self.serve((elapsed * self.link_rate).saturating_mul(1 << FRACTION_BITS));
        }
    }

    /// Spends `work`, which is time × rate, so that departures cost no division.
    fn serve(&mut self, mut work: u128) {
        while let Some((entry, index)) = self.departures.first() {
            if let Some(soon) = self.departures.peek(4) {
                self.flows.prefetch(soon);
            }
            if entry != self.entry_for(index) {
                self.departures.pop();
                self.enter(index);
                continue;
            }
            let ahead = self.ahead(index);
            let Some(rest) = work.checked_sub(ahead.saturating_mul(self.backlogged_rate)) else {
                self.virtual_now = self.virtual_now.wrapping_add(work / self.backlogged_rate);
                return;
            };
            work = rest;
            self.virtual_now = self.virtual_now.wrapping_add(ahead);
            self.departures.pop();
            self.flows[index].entry = None;
            self.backlogged_rate -= u128::from(self.flows[index].rate);
        }
    }

    /// Pours a packet in, and returns its finish tag as a rank and a fraction.
    #[inline(always)]
    pub fn add(&mut self, index: FlowIndex, length: Length) -> (u64, u8) {
        let own = self.flows[index].per_byte * u128::from(length.as_bytes());
        self.set_ahead(index, self.ahead(index) + own);
        coarse(self.flows[index].finish)
    }

    /// Takes out what is left of a flow's last `length` bytes.
    pub fn take_back(&mut self, index: FlowIndex, length: Length) {
        let own = self.flows[index].per_byte * u128::from(length.as_bytes());
        let ahead = self.ahead(index).saturating_sub(own);
        self.forget(index);
        self.set_ahead(index, ahead);
    }

    /// The flow keeps its fluid backlog, which now drains at the new rate.
    pub fn set_rate(&mut self, index: FlowIndex, rate: Rate) {
        let old_rate = u128::from(self.flows.entry(index).rate);
        // Doubling keeps the cost of adding flows one by one linear.
        self.departures.reserve(self.flows.rows().next_power_of_two());
        let backlog = self.ahead(index).saturating_mul(old_rate);
        self.forget(index);
        let flow = &mut self.flows[index];
        flow.rate = rate.as_bits().max(1);
        flow.per_byte = (u128::from(Rate::NANOS_PER_BYTE) << FRACTION_BITS) / u128::from(flow.rate);
        if backlog > 0 {
            self.set_ahead(index, backlog / u128::from(self.flows[index].rate));
        }
    }

    /// Empties the flow's fluid backlog.
    pub fn forget(&mut self, index: FlowIndex) {
        if let Some(entry) = self.flows[index].entry.take() {
            self.departures.remove(entry);
            self.backlogged_rate -= u128::from(self.flows[index].rate);
        }
    }

    /// The virtual time that the flow's backlog needs.
    #[inline]
    fn ahead(&self, index: FlowIndex) -> u128 {
        let flow = &self.flows[index];
        let ahead = flow.finish.wrapping_sub(self.virtual_now);
        if flow.entry.is_some() && ahead <= HORIZON { ahead } else { 0 }
    }

    #[inline(always)]
    fn set_ahead(&mut self, index: FlowIndex, ahead: u128) {
        let flow = &mut self.flows[index];
        flow.finish = self.virtual_now.wrapping_add(ahead.min(HORIZON));
        if flow.entry.is_none() {
            self.backlogged_rate += u128::from(flow.rate);
            self.enter(index);
        }
    }

    #[inline]
    fn entry_for(&self, index: FlowIndex) -> Key {
        let finish = self.flows[index].finish;
        // The index, in the low 25 bits, only keeps the keys distinct.
        let fraction = (finish as u64) << (64 - FRACTION_BITS) >> 25 << 25;
        Key { rank: (finish >> FRACTION_BITS) as u64, tie: fraction | index.get() as u64 }
    }

    #[inline]
    fn enter(&mut self, index: FlowIndex) {
        let entry = self.entry_for(index);
        self.flows[index].entry = Some(entry);
        self.departures.insert(entry, index);
    }
}
