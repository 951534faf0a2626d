//! Virtual Clock (Lixia Zhang): by the time a packet would finish on a link of its flow's own
//! rate, `F[k] = max(e, F[k-1]) + l/r`.

use alloc::boxed::Box;
use alloc::collections::TryReserveError;

use qos_core::queue::PacketQueue;
use qos_core::{
    Contract, FlowIndex, FlowLines, FlowState, Load, Order, PacketId, Packets, Plugin, Rate,
    RateClock, Scheduler, SchedulerTraits, SettingError, Span, Time,
};

use crate::arbiters::tags::{Rule, Tags};

pub const PLUGIN: Plugin = Plugin::scheduler(
    "vc",
    "Virtual Clock: by the time a packet would finish at its flow's own rate",
    |_, _| Ok(Box::<VirtualClock>::default()),
)
.ordering_classes(|_, link| Ok(Tags::boxed(Rule::VirtualClock, link)));

#[derive(Default)]
pub(super) struct VirtualClock {
    pub finish: FlowState<RateClock>,
    pub queue: PacketQueue,
}

impl Scheduler for VirtualClock {
    fn memory(&self, load: Load) -> usize {
        PacketQueue::memory_for(load.packets) + self.finish.memory(load.flows)
    }

    fn traits(&self) -> SchedulerTraits {
        let mut traits = SchedulerTraits::new(Order::GuaranteedRate);
        traits.sets_deadlines = true;
        traits
    }

    fn reserve(&mut self, packets: usize) {
        self.queue.reserve(packets);
    }

    fn try_reserve(&mut self, load: Load) -> Result<(), TryReserveError> {
        self.queue.try_reserve(load.packets)
    }

    fn set_link_rate(&mut self, _now: Time, _rate: Rate) -> bool {
        true
    }

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        contract.rate_for(PLUGIN.name).map(drop)
    }

    fn must_requeue(&self, old: &Contract, new: &Contract) -> bool {
        old.wire_rate != new.wire_rate
    }

    fn set_flow(&mut self, now: Time, flow: FlowIndex, contract: &Contract) {
        self.finish.entry(flow).take_rate_of(now, contract);
    }

    fn lead(&mut self, now: Time, flow: FlowIndex, horizon: Span) -> Option<Span> {
        // A tag beyond the horizon overtook only packets that were themselves ahead of their rates.
        Some(
            Some(self.finish[flow].ceil() - now)
                .filter(|&lead| lead <= horizon)
                .unwrap_or_default(),
        )
    }

    fn is_caught_up(&mut self, now: Time, horizon: Span) -> bool {
        self.queue.first_rank().is_none_or(|rank| rank > (now + horizon).as_nanos())
    }

    fn remove_flow(&mut self, _now: Time, flow: FlowIndex) {
        self.finish[flow] = RateClock::default();
    }

    #[inline(always)]
    fn push(&mut self, id: PacketId, packets: &mut Packets) {
        let length = packets.wire_length(id);
        let packet = &mut packets[id];
        let finish = &mut self.finish[packet.flow()];
        finish.catch_up(packet.eligible());
        finish.advance(length);
        let (due, fraction) = finish.ceil_with_fraction();
        self.queue.insert(packet.set_key(due.as_nanos(), fraction), id);
    }

    #[inline]
    fn pop(&mut self, _now: Time, packets: &mut Packets) -> Option<PacketId> {
        self.queue.pop(packets)
    }

    fn share_flow_lines(&mut self, lines: &mut FlowLines<'_>) {
        self.finish.share(lines);
    }

    fn pop_burst(&mut self, _now: Time, packets: &mut Packets, out: &mut [PacketId]) -> usize {
        self.queue.pop_into(packets, out)
    }

    fn upcoming(&self, out: &mut [PacketId]) -> usize {
        self.queue.upcoming(out)
    }

    fn remove(&mut self, _now: Time, id: PacketId, packets: &mut Packets) {
        let packet = &packets[id];
        self.queue.remove(id, packets);
        self.finish[packet.flow()].refund(packets.wire_length(id));
    }
}
