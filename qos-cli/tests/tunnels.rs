//! Matching, hashing and segmenting inside tunnels.

mod common;

use common::captures::*;
use common::wrappings::*;
use common::{Folder, PORT, run};

fn flow_of(keys: &str, frame: &[u8]) -> String {
    let scenario = format!("{PORT}[[flow]]\nname = 'f'\nbest_effort = true\nmatch = {{ {keys} }}");
    run(scenario, pcap([frame.to_vec()])).1.log()[0]["flow"].clone()
}

#[test]
fn an_inner_match_and_its_split_look_inside_each_tunnel() {
    for (name, frame) in tunnels(&udp4(5, 6000)).into_iter().chain([("none", ethernet_udp(6000))]) {
        let keys = "dst = '10.9.0.0/16', proto = 'udp', dst_port = 6000, split = '5-tuple'";
        assert_eq!(
            flow_of(&format!("inner = true, {keys}"), &frame),
            "f udp 10.0.0.1:5 > 10.9.0.2:6000",
            "{name}"
        );
        assert_eq!(flow_of(keys, &frame) == "best-effort", name != "none", "{name}");
        assert_eq!(flow_of("inner = true, dst = '192.0.2.2'", &frame), "best-effort", "{name}");
    }
}

#[test]
fn what_cannot_be_seen_inside_meets_no_inner_key() {
    let vxlan = tunnels(&udp4(5, 6000)).remove(0).1;
    let mut with_arp = vxlan.clone();
    with_arp[63] = 6;
    for frame in [&with_arp[..], &vxlan[..70]] {
        assert_eq!(flow_of("inner = true", frame), "best-effort");
    }
    let mut fragment = vxlan;
    fragment[20] = 0x20;
    assert_eq!(flow_of("inner = true, dst = '192.0.2.2'", &fragment), "f");
}

#[test]
fn fq_codel_can_keep_a_tunnel_s_connections_apart() {
    let in_gre = |port| tunnels(&udp4(5, port)).remove(3).1;
    let mut frames = vec![(0, in_gre(1)); 100];
    frames.push((1, in_gre(2)));
    let place_of_last = |manager: &str| {
        let log =
            run(format!("{PORT}best_effort = '{manager}'"), LITTLE.pcap(ETHERNET, 1, 999, &frames))
                .1
                .log();
        log.iter().position(|row| row["packet"] == "100").unwrap()
    };
    // A new queue is served once the old one has used its quantum, which is 12 of these packets.
    assert!(place_of_last("fq-codel(inner=true)") <= 12);
    assert_eq!(place_of_last("fq-codel"), 100);
}

#[test]
fn offloaded_tcp_in_a_tunnel_is_cut_for_the_outer_mtu() {
    let data = &tcp_with(5_000)[40..];
    for (name, frame) in tunnels(&tcp_with(5_000)) {
        let (headers, folder) = (frame.len() - data.len(), Folder::new(PORT, pcap([frame])));
        assert_eq!(folder.qos("run s.toml in --write link=out").stderr, "", "{name}");
        let segments: Vec<_> =
            frames_of(&folder.read("out")).into_iter().map(|(_, frame)| frame).collect();
        let parts: Vec<_> = segments.iter().map(|segment| &segment[headers..]).collect();
        assert_eq!(parts, data.chunks(1_514 - headers).collect::<Vec<_>>(), "{name}");
        for (number, segment) in segments.iter().enumerate() {
            let inner = etherparse::SlicedPacket::from_ip(&segment[headers - 40..]).unwrap();
            let Some(etherparse::TransportSlice::Tcp(tcp)) = inner.transport else {
                panic!("{name}")
            };
            assert_eq!(
                tcp.sequence_number() as usize,
                1_000 + number * (1_514 - headers),
                "{name}"
            );
            assert_eq!(
                tcp.checksum(),
                tcp.calc_checksum_ipv4([10, 0, 0, 1], [10, 9, 0, 2]).unwrap(),
                "{name}"
            );
        }
    }
}
