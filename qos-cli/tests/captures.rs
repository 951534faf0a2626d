//! Captures in every form that `qos run` reads.

mod common;

use std::io::Write;

use common::captures::*;
use common::{Folder, PORT, run};
use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};

fn matching(rule: &str) -> String {
    format!("{PORT}[[flow]]\nname = \"it\"\nmatch = {{ {rule} }}\n")
}

fn voice() -> String {
    matching("proto = \"udp\", dst_port = 6000")
}

/// Which of the frames the rule takes.
fn taken(rule: &str, frames: &[Vec<u8>]) -> Vec<u64> {
    let log = run(matching(rule), pcap(frames.to_vec())).1.log();
    log.iter().filter(|row| row["flow"] == "it").map(|row| row["packet"].parse().unwrap()).collect()
}

#[test]
fn matches_see_through_every_link_layer() {
    let mac = |rest: &[u8]| ethernet(rest, &[]);
    let cooked = |kind: [u8; 2]| [&[0; 14][..], &kind].concat();
    let cooked2 = |kind: [u8; 2]| [&kind, &[0; 18][..]].concat();
    let (v4, v6) = (false, true);
    let mut headers = vec![
        (1, mac(&[8, 0]), v4),
        (1, mac(&[0x86, 0xdd]), v6),
        (1, mac(&[0x81, 0, 0, 5, 8, 0]), v4),
        (1, mac(&[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6, 0x86, 0xdd]), v6),
        (1, mac(&[0x81, 0, 0, 5, 0x88, 0x47, 0, 1, 0, 9, 0, 2, 1, 9]), v4),
        (1, mac(&[0x88, 0x47, 0, 2, 1, 9]), v6),
        (1, mac(&[0x88, 0x64, 0x11, 0, 0, 1, 0, 102, 0, 0x21]), v4),
        (1, mac(&[0, 108, 0xaa, 0xaa, 3, 0, 0, 0, 8, 0]), v4),
        (0x2400_0001, mac(&[8, 0]), v4),
        (113, cooked([8, 0]), v4),
        (113, [cooked([0x81, 0]), vec![0, 5, 0x86, 0xdd]].concat(), v6),
        (276, cooked2([0x86, 0xdd]), v6),
        (0, vec![2, 0, 0, 0], v4),
        (0, vec![30, 0, 0, 0], v6),
        (108, vec![0, 0, 0, 24], v6),
    ];
    headers.extend(
        [(12, v4), (14, v6), (101, v4), (101, v6), (228, v4), (229, v6)]
            .map(|(link, ip)| (link, vec![], ip)),
    );
    for (link, header, is_v6) in headers {
        let frame =
            |port| [header.clone(), if is_v6 { udp6(port) } else { udp4(5, port) }].concat();
        let (result, _) =
            run(voice(), LITTLE.pcap(link, 1_000, 96, &[(0, frame(6000)), (0, frame(6001))]));
        let bytes = ["it", "best-effort"].map(|flow| result.number(flow, "bytes"));
        assert_eq!(
            (bytes, result.stderr.as_str()),
            ([header.len() as u64 + 100; 2], ""),
            "{link} {header:?}"
        );
    }
}

#[test]
fn ports_are_found_behind_options_and_never_in_later_fragments() {
    let edited = |mut packet: Vec<u8>, at: usize, new: &[u8], insert_at: usize, inserted: &[u8]| {
        packet[at..at + new.len()].copy_from_slice(new);
        packet.splice(insert_at..insert_at, inserted.iter().copied());
        ethernet(if packet[0] >> 4 == 4 { &[8, 0] } else { &[0x86, 0xdd] }, &packet)
    };
    let frames = [
        edited(udp4(5, 6000), 0, &[0x46], 20, &[1; 4]),
        edited(udp4(5, 6000), 2, &[0, 0], 0, &[]),
        edited(udp4(5, 6000), 6, &[0x20, 0], 0, &[]),
        edited(udp6(6000), 6, &[0], 40, &[44, 0, 1, 4, 0, 0, 0, 0, 17, 0, 0, 1, 0, 0, 0, 9]),
        edited(udp4(5, 6000), 6, &[0, 9], 0, &[]),
        edited(udp6(6000), 6, &[44], 40, &[17, 0, 0, 8, 0, 0, 0, 9]),
        ethernet(&[8, 6], &udp4(5, 6000)),
        ethernet_udp(6000)[..35].to_vec(),
        vec![1, 2, 3],
    ];
    assert_eq!(taken("proto = \"udp\", dst_port = 6000", &frames), [0, 1, 2, 3]);
    assert_eq!(taken("proto = 17", &frames), [0, 1, 2, 3, 4, 5, 7]);
}

#[test]
fn each_match_key_selects() {
    let mut expedited = udp4(5, 6000);
    expedited[1] = 46 << 2 | 1;
    let frames = [
        ethernet(&[8, 0], &expedited),
        ethernet(&[0x88, 0xa8, 0xe0, 5, 0x81, 0, 0, 6, 8, 0], &udp4(80, 7000)),
        ethernet(&[0x86, 0xdd], &udp6(6005)),
    ];
    for (rule, expected) in [
        ("", &[0, 1, 2][..]),
        ("dscp = \"EF\"", &[0]),
        ("dscp = 0", &[1, 2]),
        ("vlan = 5", &[1]),
        ("vlan = 6", &[1]),
        ("src = \"10.0.0.1\", dst = \"10.9.0.0/16\"", &[0, 1]),
        ("dst = \"10.0.0.0/16\"", &[]),
        ("src = \"2001:db8::/32\"", &[2]),
        ("src_port = [80, 443]", &[1]),
        ("dst_port = \"6000-6010\"", &[0, 2]),
        ("proto = \"tcp\"", &[]),
    ] {
        assert_eq!(taken(rule, &frames), expected, "{rule}");
    }
}

#[test]
fn the_first_match_wins_and_a_split_makes_one_flow_for_each_five_tuple() {
    let scenario =
        voice() + "[[flow]]\nname = \"each\"\nmatch = { split = \"5-tuple\", max_flows = 2 }\n";
    let (result, _) = run(scenario, pcap([6000, 1, 2, 1, 3].map(ethernet_udp)));
    let names =
        ["it", "each udp 10.0.0.1:5 > 10.9.0.2:1", "each udp 10.0.0.1:5 > 10.9.0.2:2", "each"];
    assert_eq!(names.map(|name| result.number(name, "sent")), [1, 2, 1, 1]);
    assert!(result.stderr.contains("`max_flows` of 2"));
}

#[test]
fn pcap_is_read_in_both_byte_orders_and_resolutions_zipped_and_piped() {
    let frames = [0, 1_500_000].map(|time| (1_766_099_856_999_000_000 + time, ethernet_udp(6000)));
    for (endian, tick) in [(LITTLE, 1), (LITTLE, 1_000), (BIG, 1), (BIG, 1_000)] {
        let plain = endian.pcap(ETHERNET, tick, 64, &frames);
        let zip = |part: &[u8]| {
            let mut zipper = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            zipper.write_all(part).and_then(|()| zipper.finish()).unwrap()
        };
        for file in [[zip(&plain[..50]), zip(&plain[50..])].concat(), plain] {
            let folder = Folder::new(voice(), file);
            assert_eq!(folder.qos("run s.toml - --log log.csv").status, 0);
            assert_eq!(folder.column("departure_ns"), [114_000, 1_614_000]);
        }
    }
}

#[test]
fn pcapng_has_sections_and_interfaces_with_their_own_clocks() {
    let (framed, raw) = (ethernet_udp(6000), udp6(6000));
    let obsolete =
        [LITTLE.bytes(0, 4), LITTLE.words(&[0, 104_000, 100, 100]), raw.clone()].concat();
    let file = [
        BIG.section(),
        BIG.interface(ETHERNET, 12, 100),
        BIG.interface(101, 0x80 | 32, 0),
        BIG.packet(0, 0, &framed),
        BIG.block(5, vec![9; 13]),
        BIG.packet(0, 1_000_000_007_000, &framed),
        BIG.packet(1, (102 << 32) + (1 << 31), &raw),
        LITTLE.section(),
        LITTLE.interface(229, 3, 0),
        LITTLE.block(3, [LITTLE.words(&[100]), raw.clone()].concat()),
        LITTLE.block(2, obsolete),
    ];
    let (result, folder) = run(voice(), file.concat());
    assert_eq!((result.number("it", "packets"), result.stderr.as_str()), (5, ""));
    assert_eq!(
        folder.column("arrival_ns"),
        [0, 1_000_000_007, 2_500_000_000, 2_500_000_000, 4_000_000_000]
    );
}

#[test]
fn offloaded_packets_become_the_segments_of_the_wire() {
    let data: Vec<u8> = (0..4_000).map(|at| at as u8).collect();
    for is_v6 in [false, true] {
        let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let ip = if is_v6 { link.ipv6([1; 16], [2; 16], 9) } else { link.ipv4([1; 4], [2; 4], 9) };
        let mut frame = Vec::new();
        ip.tcp(1, 2, u32::MAX - 9, 9).psh().cwr().write(&mut frame, &data).unwrap();
        frame[if is_v6 { 18..20 } else { 16..18 }].fill(0);
        let folder = Folder::new(PORT, pcap([frame.clone()]));
        let result = folder.qos("run s.toml in --json --write link=out.pcap");
        assert_eq!(result.json()["input"], serde_json::json!({"packets": 1, "bytes": frame.len()}));

        let segments = frames_of(&folder.read("out.pcap"));
        let lengths: Vec<_> = segments.iter().map(|(_, segment)| segment.len()).collect();
        assert_eq!(lengths, [1514, 1514, if is_v6 { 1194 } else { 1134 }]);
        let mut carried: Vec<u8> = Vec::new();
        for (at, (_, segment)) in segments.iter().enumerate() {
            let packet = SlicedPacket::from_ethernet(segment).unwrap();
            let Some(TransportSlice::Tcp(tcp)) = packet.transport else { panic!("not TCP") };
            let checksum = if is_v6 {
                tcp.calc_checksum_ipv6([1; 16], [2; 16])
            } else {
                tcp.calc_checksum_ipv4([1; 4], [2; 4])
            };
            assert_eq!((checksum, tcp.cwr(), tcp.psh()), (Ok(tcp.checksum()), at == 0, at == 2));
            assert_eq!(tcp.sequence_number(), (carried.len() as u32).wrapping_sub(10));
            if let Some(ip) = packet.net.as_ref().and_then(|ip| ip.ipv4_ref()) {
                assert_eq!(
                    ip.header().to_header().calc_header_checksum(),
                    ip.header().header_checksum()
                );
            }
            carried.extend(tcp.payload());
        }
        assert_eq!(carried, data);
        // A snap length leaves only the headers, which is enough.
        assert_eq!(
            run(PORT, LITTLE.pcap(ETHERNET, 1, 80, &[(0, frame)])).1.column("bytes").len(),
            3
        );
    }
    let big_udp = [ethernet_udp(1), vec![0; 3_000]].concat();
    assert_eq!(run(PORT, pcap([big_udp])).1.log()[0]["outcome"], "too-big");
}

#[test]
fn odd_times_give_a_warning_and_a_result() {
    const SECOND: u64 = 1_000_000_000;
    const YEARS: u64 = 40 * 365 * 86_400 * SECOND;
    let times = [
        100 * SECOND,
        100 * SECOND - 5,
        101 * SECOND,
        50 * SECOND,
        51 * SECOND,
        51 * SECOND + YEARS,
    ];
    let flood = "[[flow]]\nname = \"flood\"\nsource = { kind = \"constant\", rate = \"8kbit\", size = 1000, start = \"0.5s\" }\n";
    let (result, folder) = run(
        voice() + flood,
        LITTLE.pcap(ETHERNET, 1, 99, &times.map(|time| (time, ethernet_udp(6000)))),
    );
    let arrivals: Vec<u64> = folder
        .log()
        .iter()
        .filter(|row| row["flow"] == "it")
        .map(|row| row["arrival_ns"].parse().unwrap())
        .collect();
    assert_eq!(arrivals, [0, 0, SECOND, SECOND, 2 * SECOND, 2 * SECOND + YEARS]);
    assert_eq!(
        (result.status, result.number("it", "max_delay_ns"), result.number("flood", "sent")),
        (0, 228_000, 62)
    );
    assert!(
        result.stderr.contains("steps back in 2 records, first in record 2")
            && result.stderr.contains("fell silent")
    );
}

#[test]
fn a_capture_cut_anywhere_gives_its_whole_records() {
    let frame = ethernet_udp(6000);
    let packet = LITTLE.packet(0, 0, &frame);
    let pcapng =
        [LITTLE.section(), LITTLE.interface(ETHERNET, 6, 0), packet.clone(), packet].concat();
    for file in [pcap([frame.clone(), frame]), pcapng] {
        for missing in [1, 60, 120, 129] {
            let (result, _) = run(voice(), &file[..file.len() - missing]);
            assert_eq!((result.status, result.number("it", "sent")), (0, 1));
            assert!(
                result.stderr.contains("warning: in: it is cut short in record 2"),
                "{}",
                result.stderr
            );
        }
        run(voice(), &file[..10]).0.assert_unusable(&["in: it is cut short in its header"]);
    }
}

#[test]
fn damage_is_an_error_and_leaves_no_output() {
    let mut file = pcap([ethernet_udp(1), ethernet_udp(2)]);
    file[24 + 130 + 11] = 0x7f;
    let (result, folder) = run(PORT, file);
    result.assert_unusable(&["in: record 2", "damaged"]);
    assert_eq!(folder.0.path().read_dir().unwrap().count(), 2);
    run(PORT, [LITTLE.section(), LITTLE.packet(3, 0, &[0; 60])].concat())
        .0
        .assert_unusable(&["interface 3"]);
}

#[test]
fn an_unknown_link_type_goes_as_best_effort_with_a_warning() {
    let (result, _) = run(voice(), LITTLE.pcap(147, 1, 999, &[(0, udp4(5, 6000))]));
    assert_eq!(result.number("best-effort", "bytes"), 100);
    assert!(result.stderr.contains("link type 147"));
}

#[test]
fn what_is_written_has_the_same_bytes_at_their_departure_times() {
    let frames = [ethernet_udp(1), ethernet(&[8, 6], &[1; 46])];
    let source = "[[flow]]\nname = \"made\"\nsource = { kind = \"constant\", rate = \"1bit\", size = 200, start = \"0.5ms\" }\n";
    let folder = Folder::new(format!("{PORT}{source}"), pcap(frames.clone()));
    assert_eq!(folder.qos("run s.toml in --write link=out.pcap").status, 0);
    let [first, made, second] = frames_of(&folder.read("out.pcap")).try_into().unwrap();
    assert_eq!([first, second], [(114_000, frames[0].clone()), (1_060_000, frames[1].clone())]);
    assert_eq!((made.0, made.1.len()), (700_000, 200));
    assert!(matches!(
        SlicedPacket::from_ethernet(&made.1).unwrap().transport,
        Some(TransportSlice::Udp(_))
    ));
}

#[test]
fn an_unknown_major_version_is_refused() {
    let frame = ethernet_udp(9);
    let section =
        [LITTLE.section(), LITTLE.interface(ETHERNET, 9, 0), LITTLE.packet(0, 0, &frame)].concat();
    for (mut file, at) in
        [(pcap([frame.clone()]), 4), (section.clone(), 12), (section.repeat(2), section.len() + 12)]
    {
        file[at] = 3;
        run(PORT, file).0.assert_unusable(&["version 3"]);
    }
}

#[test]
fn packets_without_a_time_arrive_with_the_first_that_has_one() {
    let (frame, day) = (ethernet_udp(9), 1_700_000_000_000_000_000);
    let simple = LITTLE.block(3, [LITTLE.words(&[frame.len() as u64]), frame.clone()].concat());
    let timed = [day, day + 5_000_000].map(|time| LITTLE.packet(0, time, &frame)).concat();
    let (_, folder) = run(
        PORT,
        [LITTLE.section(), LITTLE.interface(ETHERNET, 9, 0), simple.clone(), timed, simple]
            .concat(),
    );
    assert_eq!(folder.column("arrival_ns"), [0, 0, 5_000_000, 5_000_000]);
}
