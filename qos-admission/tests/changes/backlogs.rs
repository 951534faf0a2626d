//! Changes of discipline while promised packets have been waiting.

use qos_core::{Arrival, DropPolicy, Length, Port, PortConfig, Rate, Size, Span, Time};

use crate::network::{MILLI, Network, bucket, registry};

const NONE: [String; 0] = [];

/// The watched flow's packet has waited for `wait` behind another's burst.
fn behind_a_burst(ports: &[&str], other_kbit: u64, wait: u64) -> Network {
    let mut network = Network::new(&registry(), ports);
    let other = network.join(bucket(other_kbit, 300_000), &[0]);
    let path: Vec<_> = (0..ports.len()).collect();
    let request = Network::request(bucket(80, 1_000), &path).within(Span::millis(105));
    let watched = network.establish(&request).unwrap();
    network.empty_bucket(other);
    network.empty_bucket(watched);
    network.run_for(wait);
    network
}

#[test]
fn a_change_is_refused_if_lost_time_could_never_be_made_up() {
    let refusal = |ports, kbit, wait| behind_a_burst(ports, kbit, wait).reconfigure(0, "wfq").err();
    assert!(refusal(&["vc"], 7_920, 80 * MILLI).unwrap().contains("no rate is spare"));
    assert!(refusal(&["vc", "rcsp"], 7_000, 80 * MILLI).unwrap().contains("next port"));
    assert_eq!(refusal(&["vc"], 7_000, 80 * MILLI), None);
    assert_eq!(refusal(&["vc"], 7_920, 0), None);
    assert_eq!(refusal(&["vc", "rcsp"], 7_000, 0), None);
}

/// The last flow has eight packets queued, and its bucket is full again.
fn with_carried_backlog() -> Network {
    let mut network = Network::with(&registry(), &["token-bucket+fcfs"], |config| {
        config.drop_policy = DropPolicy::Tail;
        config.buffer = Size::bytes(400_000);
    });
    let specs = [bucket(2_000, 20_000)].into_iter().chain(vec![bucket(1_000, 12_000); 5]);
    specs.for_each(|spec| _ = network.join(spec.hop_delay(Span::millis(110)), &[0]));
    network.flood = 500;
    (0..5).for_each(|sender| network.empty_bucket(sender));
    for _ in 0..8 {
        network.send(Some(5));
        network.run_for(8 * MILLI);
    }
    network
}

#[test]
fn a_backlog_that_is_carried_over_costs_no_packet() {
    let mut network = with_carried_backlog();
    let refusal = network.reconfigure(0, "bsfq(bin=1ms,bins=115)").unwrap_err();
    assert!(refusal.contains("last bin"), "{refusal}");
    network.reconfigure(0, "vc").unwrap();
    network.send_what_is_due();
    (0..12).for_each(|_| network.send(Some(5)));
    network.run_for(300 * MILLI);
    assert_eq!(network.wind_down().iter().find(|what| what.contains("lost")), None);
}

#[test]
fn packets_that_waited_for_one_frame_do_not_wait_for_another() {
    let mut network = Network::new(&registry(), &["rj-frame(frame=100ms)+fcfs"]);
    let watched = network.join(bucket(1_000, 1_000).hop_delay(Span::millis(15)), &[0]);
    network.senders[watched].is_greedy = true;
    network.run_for(99 * MILLI);
    network.reconfigure(0, "rj-frame(frame=90ms)+fcfs").unwrap();
    network.run_for(2_000 * MILLI);
    assert_eq!(network.wind_down(), NONE);
}

#[test]
fn a_change_does_not_hide_a_late_host() {
    let mut port = Port::new(&registry(), "vc", PortConfig::new(Rate::kbit(8_000))).unwrap();
    let flow = port.add_flow(&bucket(1_000, 3_000)).unwrap();
    port.enqueue(Time::ZERO, Arrival::new(flow, Length::bytes(1_000), ()), drop);
    let now = Time::from_nanos(500 * MILLI);
    port.reconfigure(now, &"wfq".parse().unwrap(), None, drop).unwrap();
    port.dequeue(now, drop).unwrap();
    assert_eq!(port.counters().times_late, 1);
    assert_eq!(port.counters().worst_lateness, Span::millis(500));
}
