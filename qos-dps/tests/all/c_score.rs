//! C-SCORE along a path of ports.

use crate::chain::*;
use qos_core::{Label, Length, Span, Time};

fn burst(packets: usize) -> Vec<SimPacket> {
    let packet = |number| SimPacket {
        flow: 0,
        number,
        bytes: 1_500,
        at: Time::ZERO,
        deadline: Time::ZERO,
        label: Label::default(),
    };
    (0..packets).map(packet).collect()
}

#[test]
fn a_tag_is_virtual_clock_s_plus_the_same_time_for_each_port() {
    for (seed, hops) in (0..16).zip((1..=8).cycle()) {
        let packets = traffic(seed, 4, 71);
        let mut finish = [0; FLOWS];
        let last_tag = |packet: &SimPacket| {
            let per_byte = NANOS_PER_BYTE[packet.flow % 4];
            let tag = &mut finish[packet.flow];
            *tag = packet.at.as_nanos().max(*tag) + u64::from(packet.bytes) * per_byte;
            *tag + (hops as u64 - 1) * (1_500 * per_byte + LATENCY + LINK_DELAY)
        };
        let expected: Vec<_> = packets.iter().map(last_tag).collect();
        for discipline in ["c-score", "c-score(label=sideband)"] {
            let mut ports = path(discipline, hops);
            let spec = |flow: usize| bucket(8_000_000 / NANOS_PER_BYTE[flow % 4], 230_000);
            let channels: Vec<_> =
                (0..FLOWS).map(|flow| join(&mut ports, Time::ZERO, spec(flow)).unwrap()).collect();
            let mut left = cross(&mut ports, &channels, packets.clone());
            assert_eq!(reordered(&left), 0);
            assert!(
                left.iter()
                    .all(|packet| packet.at - packet.deadline <= Span::nanos(LATENCY + LINK_DELAY))
            );
            left.sort_by_key(|packet| (packet.flow, packet.number));
            let tags: Vec<_> = left.iter().map(|packet| packet.deadline.as_nanos()).collect();
            assert!(tags == expected, "{discipline}, {hops} hops, seed {seed}");
        }
    }
}

#[test]
fn the_bound_pays_the_burst_once() {
    let channel = join(
        &mut path("c-score", 4),
        Time::ZERO,
        bucket(1_000, 15_000).max_packet(Length::bytes(1_500)),
    )
    .unwrap();
    let expected = (15_000 + 3 * 1_500) * 8_000 + 4 * LATENCY + 3 * LINK_DELAY;
    assert_eq!(channel.promise.unwrap().delay.as_nanos(), expected);
}

#[test]
fn only_packets_beyond_the_contract_are_held() {
    let mut ports = path("c-score", 3);
    let channel = join(&mut ports, Time::ZERO, bucket(1_000, 15_000)).unwrap();
    let left = cross(&mut ports, &[channel], burst(12));
    let micros: Vec<_> =
        left.iter().map(|packet| (packet.at.as_nanos() - 3 * LINK_DELAY).div_ceil(1_000)).collect();
    // A packet takes 120 us on each link, and 12 ms at the flow's rate.
    assert_eq!(micros[..10], (3..13).map(|packets| packets * 120).collect::<Vec<_>>());
    assert_eq!(micros[10..], [12_360, 24_360]);
}
