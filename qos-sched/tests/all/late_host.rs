//! A port counts the times that its host is later than it said.

use qos_core::threads::Publisher;
use qos_core::{
    Arrival, ClassSpec, FlowId, FlowSpec, Length, Pacing, Port, PortConfig, Rate, Registry, Size,
    Span, Time,
};

/// A packet takes 1 ms, and the host may be 2 ms late.
fn port(discipline: &str, pacing: Pacing) -> Port<()> {
    let mut config = PortConfig::new(Rate::mbit(8));
    (config.link.max_packet, config.link.lateness) = (Length::bytes(1_000), Span::millis(2));
    config.pacing = pacing;
    Port::new(&Registry::new(&[qos_sched::PLUGINS]).unwrap(), discipline, config).unwrap()
}

fn at(millis: u64) -> Time {
    Time::ZERO + Span::millis(millis)
}

fn offer(port: &mut Port<()>, millis: u64, flow: FlowId, count: usize) {
    port.enqueue_burst(at(millis), vec![Arrival::new(flow, Length::bytes(1_000), ()); count], drop);
}

/// Takes all that the port gives, and returns its counts.
fn poll(port: &mut Port<()>, millis: u64) -> (u64, u64) {
    while port.dequeue(at(millis), drop).is_some() {}
    (port.counters().times_late, port.counters().worst_lateness.as_nanos() / 1_000_000)
}

#[test]
fn only_a_packet_that_could_have_been_sent_makes_a_host_late() {
    for pacing in [Pacing::Paced, Pacing::Pulled] {
        let mut port = port("token-bucket+fcfs", pacing);
        let spec = FlowSpec::new().rate(Rate::kbit(80)).burst(Size::bytes(1_000));
        let flow = port.add_flow(&spec).unwrap();
        assert_eq!(poll(&mut port, 500), (0, 0));
        // They are eligible at 1,000, 1,100, 1,200 and 1,300 ms.
        offer(&mut port, 1_000, flow, 4);
        assert_eq!(poll(&mut port, 1_002), (0, 0));
        assert_eq!(poll(&mut port, 1_107), (1, 7));
        assert_eq!(poll(&mut port, 1_203), (2, 7));
        assert_eq!(poll(&mut port, 1_300), (2, 7));

        let mut publisher = Publisher::default();
        publisher.publish(&port);
        assert_eq!(publisher.port_gauge().read(), *port.counters());
    }
}

#[test]
fn a_busy_link_counts_from_when_it_was_free() {
    let mut port = port("drr", Pacing::Paced);
    offer(&mut port, 0, FlowId::BEST_EFFORT, 20);
    assert_eq!(poll(&mut port, 0), (0, 0));
    // The link is free at 1, and then three packets take it to 4.
    assert_eq!(poll(&mut port, 3), (0, 0));
    assert_eq!(poll(&mut port, 9), (1, 5));
}

#[test]
fn a_ceiling_s_wait_is_not_the_host_s() {
    let mut port = port("tree", Pacing::Paced);
    let spec = ClassSpec::new(Rate::kbit(80)).ceil(Rate::kbit(80));
    port.set_class(Time::ZERO, "slow", &spec, drop).unwrap();
    let slow = port.best_effort_of("slow").unwrap();
    // The class may send every 100 ms.
    offer(&mut port, 0, slow, 5);
    assert_eq!(poll(&mut port, 0), (0, 0));
    offer(&mut port, 50, FlowId::BEST_EFFORT, 1);
    assert_eq!(poll(&mut port, 51), (0, 0));
    assert_eq!(poll(&mut port, 102), (0, 0));
    assert_eq!(poll(&mut port, 206), (1, 6));
    port.set_class(at(250), "slow", &ClassSpec::new(Rate::kbit(80)), drop).unwrap();
    assert_eq!(poll(&mut port, 251), (1, 6));
}
