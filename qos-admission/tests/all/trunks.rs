//! A trunk's rate changes, and its ports' books follow.

use qos_admission::path::{Request, Trunk};
use qos_admission::shadow::{Circuit, CircuitSpec, Timers};
use qos_core::{
    Arrival, FlowId, FlowSpec, Length, Port, PortConfig, Rate, Registry, Size, Span, Time,
};

/// It has 4 of 10 Mbit/s, and packets in its first port's scheduler.
fn busy_trunk(discipline: &str) -> ([Port<()>; 2], Trunk) {
    let registry = Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS]).unwrap();
    let mut ports = [(); 2]
        .map(|()| Port::new(&registry, discipline, PortConfig::new(Rate::mbit(10))).unwrap());
    let request =
        Request::new(FlowSpec::new().rate(Rate::mbit(4)).burst(Size::bytes(1_522)), [0, 1])
            .within(Span::millis(50));
    let trunk = Trunk::establish(&mut ports, Time::ZERO, request, |_, _| ()).unwrap();
    ports[0].enqueue(
        Time::ZERO,
        Arrival::new(trunk.hops()[0].1, Length::bytes(1_000), ()),
        |_| panic!(),
    );
    (ports, trunk)
}

fn settle(ports: &mut [Port<()>; 2], trunk: &mut Trunk) -> [u64; 2] {
    let due = trunk.next_wakeup().unwrap();
    while ports[0].dequeue(due, |_| panic!()).is_some() {}
    trunk.wake(ports, due, |_, _| panic!());
    ports.each_ref().map(|port| port.reserved_rate().as_bits() / 1_000_000)
}

#[test]
fn behind_buckets_it_can_grow_to_the_whole_link_and_keeps_its_handles() {
    let (mut ports, mut trunk) = busy_trunk("rcsp");
    let handles = trunk.hops().to_vec();
    trunk.resize(&mut ports, Time::ZERO, Rate::mbit(10), |_, _| panic!()).unwrap();
    assert!(trunk.resize(&mut ports, Time::ZERO, Rate::mbit(11), |_, _| panic!()).is_err());
    trunk.resize(&mut ports, Time::ZERO, Rate::mbit(1), |_, _| panic!()).unwrap();
    assert_eq!(
        (ports[1].reserved_rate(), trunk.next_wakeup()),
        (Rate::mbit(10), Some(Time::from_nanos(50_000_000 + 1_522 * 800)))
    );
    assert_eq!((settle(&mut ports, &mut trunk), trunk.hops()), ([1, 1], &handles[..]));
}

#[test]
fn at_a_guaranteed_rate_both_rates_are_held_until_the_packets_have_left() {
    let (mut ports, mut trunk) = busy_trunk("wfq");
    assert!(trunk.resize(&mut ports, Time::ZERO, Rate::mbit(7), |_, _| panic!()).is_err());
    trunk.resize(&mut ports, Time::ZERO, Rate::mbit(6), |_, _| panic!()).unwrap();
    assert_eq!(ports[0].reserved_rate(), Rate::mbit(10));
    assert_eq!(settle(&mut ports, &mut trunk), [6, 6]);
}

#[test]
fn a_circuit_that_shrinks_after_a_late_host_s_burst_does_not_stall() {
    let mut spec = CircuitSpec::new(Rate::mbit(1), Rate::mbit(100), Span::millis(1));
    spec.lateness = Span::millis(5);
    let registry = Registry::new(&[qos_sched::PLUGINS]).unwrap();
    let mut port = Port::new(&registry, "fcfs", spec.port_config()).unwrap();
    let (mut circuit, now) = (
        Circuit::new(Timers::default(), spec, Time::ZERO).unwrap().unused(),
        Time::ZERO + Span::secs(1),
    );
    circuit.set_rate(Rate::mbit(100)).unwrap();
    port.enqueue_burst(
        now,
        (0..100).map(|_| Arrival::new(FlowId::BEST_EFFORT, Length::bytes(1_000), ())),
        |_| panic!(),
    );
    // 5 ms at 100 Mbit/s are 62.5 packets.
    assert_eq!(std::iter::from_fn(|| circuit.dequeue(now, &mut port, |_| panic!())).count(), 63);
    circuit.set_rate(Rate::mbit(1)).unwrap();
    assert_eq!(circuit.next_wakeup(&port), Some(now + Span::nanos(39_999)));
}
