//! The port's own work: buffer accounts, pacing and the caller's clock.

use crate::common::{BEST_EFFORT, Bench, rated, roomy};
use qos_core::{
    Admission, Arrival, Choice, Contract, DropPolicy, DropReason, FlowSpec, Length, Pacing, Plugin,
    Port, PortConfig, Promise, Rate, Refusal, Registry, Size, Span, Time,
};

fn holding(bytes: u64) -> PortConfig {
    let mut config = PortConfig::new(Rate::mbit(8));
    config.buffer = Size::bytes(bytes);
    config
}

#[test]
fn one_flow_may_fill_the_buffer_and_then_makes_room_for_another() {
    let trace = [(0, 0, 1_000); 5].into_iter().chain([(0, 1, 1_000); 3]);
    let bench = Bench::new("fcfs", holding(4_000), &vec![FlowSpec::new(); 2]).run(trace.clone());
    use DropReason::{BufferFull, PushedOut};
    assert_eq!(bench.dropped, [(4, BufferFull), (3, PushedOut), (2, PushedOut), (7, BufferFull)]);
    assert_eq!(bench.port.counters().dropped_for(PushedOut).bytes, 2_000);

    let mut config = holding(4_000);
    config.drop_policy = DropPolicy::Tail;
    assert_eq!(
        Bench::new("fcfs", config, &vec![FlowSpec::new(); 2]).run(trace).order(),
        [0, 1, 2, 3]
    );
}

#[test]
fn a_flood_that_has_stopped_is_found_among_many_flows() {
    // Large packets use up the bytes, and small ones the slots.
    for (flood_length, max_packets) in [(1_000, 100_000), (1, 3_000)] {
        let mut config = holding(3_000_000);
        config.max_packets = Some(max_packets);
        let flood = vec![(0, 7_777, flood_length); 3_000];
        let others = (0..1_000).map(|flow| (0, flow, 1_000));
        let bench =
            Bench::new("fcfs", config, &vec![FlowSpec::new(); 10_000]).offer(flood).offer(others);
        assert_eq!(bench.dropped.len(), 1_000);
        assert!(bench.dropped.iter().all(|&(packet, _)| packet < 3_000));
    }
}

#[test]
fn a_flows_own_limits_are_named() {
    let spec = FlowSpec::new().buffer(Size::bytes(500)).max_packet(Length::bytes(300));
    let trace = [(0, 0, 301), (0, 0, 300), (0, 0, 201), (0, 0, 200), (0, BEST_EFFORT, u32::MAX)];
    let bench = Bench::new("fcfs", holding(10_000), &[spec]).run(trace);
    use DropReason::{FlowBufferFull, TooBig};
    assert_eq!(bench.dropped, [(0, TooBig), (2, FlowBufferFull), (4, TooBig)]);
}

struct ReserveBurst;

impl Admission for ReserveBurst {
    fn insert(&mut self, _: &Contract) {}

    fn remove(&mut self, _: &Contract) {}

    fn verdict(&self, flow: &Contract) -> Result<Promise, Refusal> {
        let mut bound = qos_core::Bound::default();
        bound.buffer = flow.bucket.unwrap().burst;
        Ok(Promise::Firm(bound))
    }
}

#[test]
fn reserved_buffer_is_kept_from_others_even_if_they_came_first() {
    let plugin = Plugin::admission("burst", "", |_| None, |_, _| Ok(Box::new(ReserveBurst)));
    let registry = Registry::new(&[qos_sched::PLUGINS, &[plugin]]).unwrap();
    for (policy, flood_first) in
        [(DropPolicy::Fair, false), (DropPolicy::Tail, false), (DropPolicy::Tail, true)]
    {
        let mut config = holding(10_000);
        (config.admission, config.drop_policy, config.report_eligibility) =
            (Some(Choice::new("burst")), policy, true);
        let mut bench = Bench::new("fcfs", holding(1), &[]);
        bench.port = Port::new(&registry, "fcfs", config).unwrap();
        bench = bench.offer(vec![(0, BEST_EFFORT, 1_000); if flood_first { 20 } else { 0 }]);
        bench
            .flows
            .push(bench.port.add_flow(&rated(Rate::kbit(1)).burst(Size::bytes(7_000))).unwrap());
        let bench = bench.offer([(0, BEST_EFFORT, 1_000); 20]).offer([(0, 0, 1_000); 7]).run([]);
        assert_eq!([0, BEST_EFFORT].map(|flow| bench.sent_bytes(flow)), [7_000, 3_000]);
    }
}

#[test]
fn overhead_takes_link_time_and_is_in_no_counter() {
    let mut config = roomy(Rate::mbit(8));
    config.link.overhead = Length::bytes(24);
    let bench = Bench::new("fcfs", config, &[]).run([(0, BEST_EFFORT, 76); 10]);
    assert_eq!((bench.sent[9].time, bench.port.counters().sent.bytes), (1_000_000, 760));
}

/// The packets that each poll gets, of 1,000 bytes on a link that takes 1 ms for one.
fn polls(pacing: Pacing, lateness_ms: u64, at_ms: &[u64]) -> Vec<usize> {
    let mut config = holding(1_000_000);
    (config.pacing, config.link.lateness) = (pacing, Span::millis(lateness_ms));
    let mut port = Bench::new("fcfs", config, &[]).offer([(0, BEST_EFFORT, 1_000); 500]).port;
    at_ms
        .iter()
        .map(|&ms| port.dequeue_burst(Time::ZERO + Span::millis(ms), 100, |_| (), |_| ()))
        .collect()
}

#[test]
fn a_late_host_catches_up_by_its_lateness_and_no_more() {
    assert_eq!(polls(Pacing::Paced, 0, &[0, 10, 20]), [1, 1, 1]);
    assert_eq!(polls(Pacing::Paced, 10, &[0, 10, 20, 20, 100]), [1, 10, 10, 0, 11]);
    assert_eq!(polls(Pacing::Pulled, 0, &[0, 0, 1]), [100, 100, 100]);
}

#[test]
fn an_idle_link_saves_up_nothing() {
    let mut config = holding(1_000_000);
    config.link.lateness = Span::millis(10);
    let mut port =
        Bench::new("fcfs", config, &[]).offer([(50_000_000, BEST_EFFORT, 1_000); 20]).port;
    assert_eq!(port.dequeue_burst(Time::ZERO + Span::millis(50), 100, |_| (), |_| ()), 1);
}

#[test]
fn a_wobbling_clock_is_held_and_any_origin_serves() {
    for origin in [0, 1 << 63, u64::MAX - 10_000_000] {
        let spec = rated(Rate::mbit(8)).burst(Size::bytes(1_000));
        let mut bench = Bench::new("token-bucket+vc", roomy(Rate::gbit(8)), &[spec]);
        for reading in [500, 300, 500, 100] {
            bench.enqueue((origin + reading, 0, 1_000));
        }
        assert_eq!(
            bench.run([]).eligible_times(),
            [0, 1, 2, 3].map(|ms| origin + 500 + ms * 1_000_000)
        );
    }
}

#[test]
fn a_port_moves_to_another_thread() {
    let mut port = Bench::new("wfq", holding(1_000), &[]).port;
    port.enqueue(
        Time::ZERO,
        Arrival::new(qos_core::FlowId::BEST_EFFORT, Length::bytes(1), 7),
        |_| (),
    );
    let sent = std::thread::spawn(move || port.dequeue(Time::ZERO, |_| ())).join().unwrap();
    assert_eq!(sent.map(|sent| sent.packet), Some(7));
}

#[test]
fn every_priority_is_served_in_order() {
    let flows: Vec<_> =
        (0..=255).rev().map(|priority| FlowSpec::new().priority(priority)).collect();
    let trace =
        (0..3).flat_map(|round| (0..256).map(move |flow| (round * 1_000_000_000, flow, 100)));
    let order = Bench::new("sp", holding(1_000_000), &flows).run(trace).flow_order();
    assert_eq!(order, [(); 3].into_iter().flat_map(|()| (0..256).rev()).collect::<Vec<_>>());
}
