//! Packets of any type come back exactly once, whether or not they fit their slots.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use qos_core::{
    Arrival, FlowId, FlowSpec, Length, Pacing, PacketId, Packets, Plugin, Port, PortConfig, Rate,
    Registry, Scheduler, Time,
};

#[derive(Clone)]
#[repr(align(32))]
struct Aligned(Rc<u32>);

const SENT: u32 = 5_000;

fn pass_through<P>(wrap: impl Fn(Rc<u32>) -> P, number_of: impl Fn(&P) -> u32) {
    let mut config = PortConfig::new(Rate::gbit(1));
    (config.max_packets, config.pacing) = (Some(100), Pacing::Pulled);
    let registry = Registry::new(&[qos_sched::PLUGINS]).unwrap();
    let mut port = Port::new(&registry, "fcfs", config).unwrap();
    let numbers: Vec<_> = (0..2 * SENT).map(Rc::new).collect();
    for (count, number) in (1..).zip(&numbers) {
        // The slots move while they are few, and then gain blocks.
        port.reserve_packets(count).unwrap();
        let arrival = Arrival::new(FlowId::BEST_EFFORT, Length::bytes(64), wrap(number.clone()));
        port.enqueue(Time::ZERO, arrival, |_| panic!());
    }
    let mut sent = Vec::new();
    port.dequeue_burst(Time::ZERO, SENT as usize, |one| sent.push(number_of(&one.packet)), drop);
    assert_eq!(sent, (0..SENT).collect::<Vec<_>>());
    let held = || numbers.iter().filter(|number| Rc::strong_count(number) > 1).count();
    assert_eq!(held(), SENT as usize);
    drop(port);
    assert_eq!(held(), 0);
}

#[test]
fn small_large_and_aligned_packets_are_sent_or_dropped_with_the_port() {
    pass_through(|number| number, |packet| **packet);
    pass_through(|number| (number, u64::MAX), |packet| *packet.0);
    pass_through(|number| (number, [7u8; 100]), |packet| *packet.0);
    pass_through(Aligned, |packet| *packet.0);
}

struct Thief;

impl Scheduler for Thief {
    fn reserve(&mut self, _packets: usize) {}

    fn push(&mut self, _id: PacketId, packets: &mut Packets) {
        drop(std::mem::take(packets));
    }

    fn pop(&mut self, _now: Time, _packets: &mut Packets) -> Option<PacketId> {
        None
    }

    fn remove(&mut self, _now: Time, _id: PacketId, _packets: &mut Packets) {}
}

/// Another port's slots could hold packets of another type.
#[test]
fn a_port_reads_no_slots_but_its_own() {
    const THIEF: &[Plugin] = &[Plugin::scheduler("thief", "", |_, _| Ok(Box::new(Thief)))];
    let registry = Registry::new(&[qos_sched::PLUGINS, THIEF]).unwrap();
    let mut port = Port::new(&registry, "thief", PortConfig::new(Rate::gbit(1))).unwrap();
    let flow = port.add_flow(&FlowSpec::new()).unwrap();
    let mut enqueue = || port.enqueue(Time::ZERO, Arrival::new(flow, Length::bytes(64), 7), drop);
    enqueue();
    let cause = catch_unwind(AssertUnwindSafe(enqueue)).unwrap_err();
    assert_eq!(cause.downcast_ref(), Some(&"a plugin replaced the port's packets"));
}
