//! Virtual Clock (Lixia Zhang): by the time a packet would finish on a link of its flow's own
//! rate, `F[k] = max(e, F[k-1]) + l/r`.

use alloc::boxed::Box;

use qos_core::queue::{Key, SortedQueue};
use qos_core::{
    Contract, FlowIndex, Order, PacketId, Packets, PerFlow, Plugin, RateClock, Scheduler,
    SchedulerTraits, SettingError, Time,
};

pub const PLUGIN: Plugin = Plugin::scheduler(
    "vc",
    "Virtual Clock: by the time a packet would finish at its flow's own rate",
    |_, _| Ok(Box::<VirtualClock>::default()),
);

#[derive(Default)]
struct VirtualClock {
    finish: PerFlow<RateClock>,
    queue: SortedQueue,
}

impl Scheduler for VirtualClock {
    fn traits(&self) -> SchedulerTraits {
        let mut traits = SchedulerTraits::new(Order::GuaranteedRate);
        traits.sets_deadlines = true;
        traits
    }

    fn reserve(&mut self, packets: usize) {
        self.queue.reserve(packets);
    }

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        contract.rate_for(PLUGIN.name).map(drop)
    }

    fn must_requeue(&self, old: &Contract, new: &Contract) -> bool {
        old.wire_rate != new.wire_rate
    }

    fn set_flow(&mut self, now: Time, flow: FlowIndex, contract: &Contract) {
        self.finish.entry(flow).change_rate(now, contract.wire_rate.unwrap_or_default());
    }

    fn remove_flow(&mut self, _now: Time, flow: FlowIndex) {
        self.finish[flow] = RateClock::default();
    }

    #[inline]
    fn push(&mut self, id: PacketId, packets: &mut Packets) {
        let packet = &mut packets[id];
        let finish = &mut self.finish[packet.flow()];
        finish.catch_up(packet.eligible());
        finish.advance(packet.wire_length());
        let (due, fraction) = finish.ceil_with_fraction();
        packet.set_key(Key::of(packet, due.as_nanos(), fraction));
        self.queue.insert(packet.key(), id);
    }

    #[inline]
    fn pop(&mut self, _now: Time, _packets: &mut Packets) -> Option<PacketId> {
        self.queue.pop().map(|(_, id)| id)
    }

    fn remove(&mut self, _now: Time, id: PacketId, packets: &mut Packets) {
        let packet = &packets[id];
        self.queue.remove(packet.key());
        self.finish[packet.flow()].refund(packet.wire_length());
    }
}
