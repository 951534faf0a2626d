//! Shares that are given up some time after the call that asked for it.

use qos_admission::path::{Request, Trunk};
use qos_core::{Arrival, Length, Port, PortConfig, Rate, Span, Time};

use crate::network::{MILLI, Network, bucket, registry};

fn at(millis: u64) -> Time {
    Time::from_nanos(millis * MILLI)
}

fn trunk_of(kbit: u64, discipline: &str, arrival_jitter: Span) -> ([Port<()>; 1], Trunk) {
    let mut config = PortConfig::new(Rate::kbit(8_000));
    config.link.arrival_jitter = arrival_jitter;
    let mut ports = [Port::new(&registry(), discipline, config).unwrap()];
    let request = Request::new(bucket(kbit, 3_000), [0]).within(Span::millis(50));
    let trunk = Trunk::establish(&mut ports, at(0), request, |_, _| ()).unwrap();
    (ports, trunk)
}

#[test]
fn a_refused_resize_does_not_put_off_an_earlier_one() {
    let (mut ports, mut trunk) = trunk_of(6_000, "token-bucket+sp", Span::ZERO);
    trunk.resize(&mut ports, at(0), Rate::kbit(1_000), |_, _| ()).unwrap();
    trunk.resize(&mut ports, at(50), Rate::kbit(9_000), |_, _| ()).unwrap_err();
    trunk.wake(&mut ports, at(60), |_, _| ());
    assert_eq!(trunk.held(), Rate::kbit(1_000));
}

#[test]
fn a_resize_keeps_the_handle_of_a_packet_in_front_of_the_port() {
    let (mut ports, mut trunk) = trunk_of(1_000, "wfq", Span::millis(2));
    let (_, handle) = trunk.hops()[0];
    trunk.resize(&mut ports, at(1), Rate::kbit(2_000), |_, _| ()).unwrap();
    ports[0].enqueue(at(2), Arrival::new(handle, Length::bytes(1_000), ()), drop);
    assert_eq!(ports[0].counters().queued.packets, 1);
}

#[test]
fn a_core_port_s_share_comes_free_whether_or_not_anyone_asks() {
    let mut network = Network::new(&registry(), &["start-time", "start-time"]);
    let spec = |kbit| bucket(kbit, 1_000).hop_delay(Span::millis(10));
    let local = network.join(spec(1_000), &[1]);
    let leaver = network.join(spec(5_000), &[0, 1]);
    network.release(leaver);
    network.run_for(1_000 * MILLI);
    network.send(Some(local));
    assert!(network.establish(&Network::request(spec(5_000), &[0, 1])).is_ok());
}
