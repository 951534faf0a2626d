//! Link types beyond Ethernet, frames that keep their FCS, and frames that are too long.

mod common;

use common::captures::*;
use common::wrappings::*;
use common::{Folder, PORT, run};

const WITH_FCS: u32 = 0x2400_0000 | ETHERNET;

fn voice() -> String {
    format!(
        "{PORT}[[flow]]\nname = 'voice'\nbest_effort = true\nmatch = {{ src = '10.0.0.1', dst_port = 6000 }}"
    )
}

#[test]
fn each_link_type_is_matched_and_counted_without_the_capture_s_notes() {
    for (link, record, on_the_link) in link_layers(&udp4(5, 6000)) {
        let (result, _) = run(voice(), LITTLE.pcap(link, 1, 999, &[(0, record.clone())]));
        assert_eq!(
            (result.number("voice", "bytes"), &*result.stderr),
            (on_the_link as u64, ""),
            "{link}"
        );
        let cut_short = (0..record.len()).map(|length| (0, record[..length].to_vec()));
        let (result, _) = run(voice(), LITTLE.pcap(link, 1, 999, &cut_short.collect::<Vec<_>>()));
        assert_eq!(result.json()["ports"][0]["sent"], record.len(), "{link}");
    }
}

#[test]
fn an_encrypted_wifi_frame_has_its_addresses_and_no_ip_packet() {
    let capture = LITTLE.pcap(105, 1, 999, &[(0, wifi([8, 0x41], &[], &udp4(5, 6000)))]);
    let by_address = "\n[[flow]]\nname = 'station'\nmatch = { src_mac = '04:04:04:04:04:04', dst_mac = '06:06:06:06:06:06' }";
    assert_eq!(run(voice() + by_address, capture).0.number("station", "packets"), 1);
}

fn written(scenario: &str, capture: Vec<u8>) -> (u32, Vec<Vec<u8>>) {
    let folder = Folder::new(scenario, capture);
    assert_eq!(folder.qos("run s.toml in --write link=out").status, 0);
    let file = folder.read("out");
    let word = if file[0] == 0xa1 { u32::from_be_bytes } else { u32::from_le_bytes };
    (
        word(*file[20..].first_chunk().unwrap()),
        frames_of(&file).into_iter().map(|(_, frame)| frame).collect(),
    )
}

#[test]
fn a_frame_that_is_changed_gets_a_new_fcs() {
    let port = |name| {
        format!("[[port]]\nname = '{name}'\nrate = '8Mbit'\ndiscipline = 'cjvc(label=option)'\n")
    };
    let scenario =
        ["link", "core"].map(port).concat() + "[[flow]]\nname = 'f'\nrate = '1Mbit'\nmatch = {}";
    let frame = with_fcs(&ethernet_udp(6000));
    let interface = |options: &[u8]| LITTLE.block(1, [&[1, 0, 0, 0, 0, 0, 0, 0], options].concat());
    let flagged =
        [&LITTLE.words(&[0, 0, 0, 118, 118])[..], &frame, &[0, 0, 2, 0, 4, 0, 4 << 5, 0, 0, 0]]
            .concat();
    for capture in [
        LITTLE.pcap(WITH_FCS, 1, 999, &[(0, frame.clone())]),
        [LITTLE.section(), interface(&[13, 0, 1, 0, 32]), LITTLE.packet(0, 0, &frame)].concat(),
        [LITTLE.section(), interface(&[13, 0, 1, 0, 4]), LITTLE.packet(0, 0, &frame)].concat(),
        [LITTLE.section(), interface(&[]), LITTLE.block(6, flagged)].concat(),
    ] {
        let (link, frames) = written(&scenario, capture);
        assert_eq!((link, frames[0].len()), (WITH_FCS, 118 + 24));
        assert_eq!(frames[0], with_fcs(&frames[0][..114 + 24]));
    }
}

#[test]
fn a_wrong_fcs_stays_wrong_and_segments_get_their_own() {
    let mut damaged = with_fcs(&ethernet_udp(6000));
    damaged[60] ^= 1;
    let offloaded = with_fcs(&ethernet(&[8, 0], &tcp_with(2_000)));
    let (_, frames) =
        written(PORT, LITTLE.pcap(WITH_FCS, 1, 9_999, &[(0, damaged.clone()), (1, offloaded)]));
    assert_eq!(frames[0], damaged);
    assert_eq!(frames[1..], [with_fcs(&frames[1][..1_514]), with_fcs(&frames[2][..54 + 540])]);
}

#[test]
fn a_full_size_frame_under_tags_is_not_cut_and_its_drop_names_the_key() {
    let frame = ethernet(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 0x81, 0, 0, 3, 8, 0], &tcp_with(1_460));
    let (result, _) = run(PORT, pcap(vec![frame.clone(); 10]));
    assert_eq!(result.flow("best-effort")["drops"]["too-big"], 10);
    let advice = "dropped as `too-big`; raise `max_packet` of port `link` from 1522";
    assert_eq!(result.stderr, format!("warning: 10 packets of up to 1526 bytes were {advice}\n"));

    let (result, _) = run(format!("{PORT}max_packet = 1526"), pcap(vec![frame; 10]));
    assert_eq!((result.number("best-effort", "sent"), &*result.stderr), (10, ""));
}

#[test]
fn a_flow_s_own_limit_is_named_and_so_is_cutting_what_was_not_offloaded() {
    let scenario = format!("{PORT}[[flow]]\nname = 'f'\nmax_packet = 100\nmatch = {{}}");
    let (result, _) = run(scenario, pcap([ethernet_udp(1), ethernet(&[8, 0], &tcp_with(1_460))]));
    assert!(
        result.stderr.contains(
            "114 bytes were dropped as `too-big`; raise `max_packet` of flow `f` from 100"
        )
    );
    assert!(
        result.stderr.contains("1 TCP packets that fit Ethernet were cut"),
        "{}",
        result.stderr
    );
}
