//! A promise sets aside room for packets as well as for bytes.

use crate::common::*;
use qos_admission::path::{Plan, Request};
use qos_core::{Arrival, DropPolicy, FlowId, Length, Port, PortConfig, Size, Span, Time};

fn small_port() -> PortConfig {
    let mut config = link();
    (config.buffer, config.max_packets) = (Size::bytes(200_000), None);
    config
}

/// How many of the flow's own packets are lost as it sends `count` at once.
fn lost_of(port: &mut Port<()>, flow: FlowId, bytes: u32, count: usize) -> u64 {
    port.enqueue_burst(Time::ZERO, vec![Arrival::new(flow, Length::bytes(bytes), ()); count], drop);
    port.flow_counters(flow).unwrap().dropped.packets
}

#[test]
fn tiny_packets_within_one_reservation_take_no_slots_from_another() {
    for policy in [DropPolicy::Fair, DropPolicy::Tail] {
        let mut config = small_port();
        config.drop_policy = policy;
        let mut port = port("token-bucket+sp", config);
        let [honest, tiny] = [6_400, 20_000]
            .map(|burst| port.add_flow(&bucket(1_000, burst).hop_delay(Span::millis(50))).unwrap());
        assert_eq!(lost_of(&mut port, honest, 64, 50), 0);
        assert!(lost_of(&mut port, tiny, 1, 20_000) > 0);
        assert_eq!(lost_of(&mut port, honest, 64, 50), 0);
    }
}

#[test]
fn a_flow_whose_largest_packet_is_short_gets_slots_for_those() {
    let mut port = port("token-bucket+fcfs", small_port());
    let spec = bucket(100, 100_000).max_packet(Length::bytes(20)).hop_delay(Span::millis(200));
    let flow = port.add_flow(&spec).unwrap();
    assert_eq!(lost_of(&mut port, flow, 20, 5_000), 0);
}

#[test]
fn a_plan_refuses_only_the_flow_that_lacks_slots() {
    let mut config = small_port();
    config.max_packets = Some(1_000);
    let mut ports = [port::<()>("wfq", config)];
    let requests = [1, 500]
        .map(|least| Request::new(bucket(1_000, 10_000).min_packet(Length::bytes(least)), vec![0]));
    let outcomes = Plan::new(&registry(), &ports, requests.into())
        .unwrap()
        .install(&mut ports, Time::ZERO, |_, _| ())
        .unwrap();
    assert!(outcomes[0].as_ref().is_err_and(|error| error.to_string().contains("min_packet")));
    assert!(outcomes[1].is_ok());
}
