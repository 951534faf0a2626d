//! Deficit Round Robin (Shreedhar and Varghese): backlogged flows take turns; a turn adds the
//! flow's quantum to its deficit, and it sends while that covers its next packet.
//!
//! Deficits are bytes with 30 fraction bits, so quanta that follow rates keep their proportions.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use qos_core::queue::Fifo;
use qos_core::{
    Contract, FlowIndex, Length, Order, PacketId, Packets, PerFlow, Plugin, Scheduler,
    SchedulerTraits, SettingError, Time,
};

use super::quanta::{FRACTION_BITS, Quanta, Share};

pub const PLUGIN: Plugin = Plugin::scheduler(
    "drr",
    "Deficit round robin, by each flow's quantum or else its rate",
    |_, link| {
        let quanta = Quanta::new(link.max_wire_packet());
        let (flows, active) = Default::default();
        Ok(Box::new(Drr { quanta, flows, active, turn_has_begun: false }))
    },
);

struct Drr {
    quanta: Quanta,
    flows: PerFlow<Flow>,
    /// The flow in front has the turn. One that `remove` emptied stays until its turn comes.
    active: VecDeque<FlowIndex>,
    turn_has_begun: bool,
}

#[derive(Default)]
#[repr(align(32))]
struct Flow {
    queue: Fifo,
    deficit: u64,
    share: Share,
    is_active: bool,
}

#[inline]
fn cost(length: Length) -> u64 {
    u64::from(length.as_bytes()) << FRACTION_BITS
}

impl Drr {
    /// After a round in which nobody could send, grants at once all further rounds like it.
    #[cold]
    fn skip_empty_rounds(&mut self, packets: &Packets) {
        let rounds_needed = self.active.iter().filter_map(|&index| {
            let flow = &self.flows[index];
            let lacking =
                cost(packets[flow.queue.front()?].wire_length()).saturating_sub(flow.deficit);
            Some(lacking.div_ceil(self.quanta.of(flow.share)))
        });
        let skipped = rounds_needed.min().unwrap_or(0).saturating_sub(1);
        for &index in &self.active {
            let flow = &mut self.flows[index];
            flow.deficit += skipped * self.quanta.of(flow.share);
        }
    }

    #[inline]
    fn end_turn(&mut self, packets: &Packets) {
        self.active.pop_front();
        self.turn_has_begun = false;
        if let Some(&later) = self.active.get(16) {
            self.flows.prefetch(later);
            packets.prefetch(self.flows[self.active[8]].queue.front().unwrap_or_default());
        }
    }

    #[inline]
    fn retire(&mut self, index: FlowIndex, packets: &Packets) {
        (self.flows[index].deficit, self.flows[index].is_active) = (0, false);
        self.end_turn(packets);
    }
}

impl Scheduler for Drr {
    fn traits(&self) -> SchedulerTraits {
        SchedulerTraits::new(Order::RoundRobin)
    }

    /// Its queues are linked through the packets.
    fn reserve(&mut self, _packets: usize) {}

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        match (contract.quantum, contract.wire_rate) {
            (None, None) => Err(SettingError::new(
                "rate",
                "`drr` needs the flow's `rate` or `quantum`; add one",
            )),
            _ => Ok(()),
        }
    }

    fn set_flow(&mut self, _now: Time, flow: FlowIndex, contract: &Contract) {
        self.flows.entry(flow).share = self.quanta.set(flow, Some(contract));
        self.active.reserve(self.flows.rows() - self.active.len());
    }

    fn remove_flow(&mut self, _now: Time, flow: FlowIndex) {
        self.quanta.set(flow, None);
    }

    #[inline]
    fn push(&mut self, id: PacketId, packets: &mut Packets) {
        let index = packets[id].flow();
        let flow = &mut self.flows[index];
        flow.queue.push(id, packets);
        if !core::mem::replace(&mut flow.is_active, true) {
            self.active.push_back(index);
        }
    }

    fn push_burst(&mut self, burst: &[PacketId], packets: &mut Packets) {
        burst.iter().for_each(|&id| self.flows.prefetch(packets[id].flow()));
        burst.iter().for_each(|&id| self.push(id, packets));
    }

    #[inline]
    fn pop(&mut self, _now: Time, packets: &mut Packets) -> Option<PacketId> {
        let mut passed = 0;
        loop {
            let index = *self.active.front()?;
            let flow = &mut self.flows[index];
            let Some(id) = flow.queue.front() else {
                self.retire(index, packets);
                continue;
            };
            if !core::mem::replace(&mut self.turn_has_begun, true) {
                flow.deficit += self.quanta.of(flow.share);
            }
            if let Some(rest) = flow.deficit.checked_sub(cost(packets[id].wire_length())) {
                flow.deficit = rest;
                flow.queue.pop(packets);
                if flow.queue.is_empty() {
                    self.retire(index, packets);
                }
                return Some(id);
            }
            self.end_turn(packets);
            self.active.push_back(index);
            passed += 1;
            if passed > self.active.len() {
                self.skip_empty_rounds(packets);
                passed = 0;
            }
        }
    }

    fn remove(&mut self, _now: Time, id: PacketId, packets: &mut Packets) {
        let flow = &mut self.flows[packets[id].flow()];
        flow.queue.remove(id, packets);
        if flow.queue.is_empty() {
            flow.deficit = 0;
        }
    }
}
