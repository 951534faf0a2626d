//! The compact label and its numbers.

// Digits are grouped by the fields of the label.
#![allow(clippy::unusual_byte_groupings)]

use crate::common::{has_valid_checksum, udp4};
use proptest::prelude::*;
use qos_core::{Length, Size, Span};
use qos_dps::compact::{self, Bits, Float, Scale};
use qos_dps::{LabelError, State, edge};

fn scale(guard_micros: u64) -> Scale {
    Scale::new(Span::micros(1), Span::micros(guard_micros), Length::bytes(1_500))
}

fn micros(service: u64, slack: u64, ahead: u64) -> State {
    State::data(Span::micros(service), Span::micros(slack), Span::micros(ahead))
}

#[test]
fn the_papers_examples() {
    assert_eq!([19, 6].map(|value| Float::nearest(value).bits()), [1 << 3 | 1, 15 << 3 | 6]);
    assert_eq!([19, 271, 273].map(|value| Float::nearest(value).value()), [18, 256, 288]);
    assert_eq!([15 << 15, u64::MAX].map(|value| Float::nearest(value).value()), [15 << 14; 2]);
}

#[test]
fn every_integer_in_range_gets_its_nearest_and_its_next_value() {
    let mut values: Vec<u32> = (0..8)
        .chain((0..15).flat_map(|exponent| (8..16).map(move |digits| digits << exponent)))
        .collect();
    values.dedup();
    assert_eq!((values.len(), values.last()), (128, Some(&Float::MAX)));
    for value in 0..=Float::MAX {
        let above = values.partition_point(|&other| other < value);
        let nearest = *values[above.saturating_sub(1)..=above]
            .iter()
            .min_by_key(|other| other.abs_diff(value))
            .unwrap();
        assert_eq!(
            [Float::nearest(value.into()).value(), Float::at_least(value.into()).value()],
            [nearest, values[above]]
        );
        assert!(nearest.abs_diff(value) * 16 <= value);
    }
}

#[test]
fn every_label_goes_into_a_packet_and_comes_out_again() {
    let mut original = udp4(&[]);
    crate::common::edit(&mut original, |header| header.ecn = etherparse::IpEcn::TWO);
    let mut packet = original.clone();
    for bits in (0..1 << 17).rev().map(Bits::new) {
        // Each label is written over the last, as in the core.
        if bits.code() == 0 {
            packet.clone_from(&original);
        }
        compact::write(&mut packet, bits).unwrap();
        assert!(has_valid_checksum(&packet));
        assert_eq!(compact::read(&packet), Some(bits).filter(|bits| bits.code() != 0));
        let mut restored = packet.clone();
        assert!(!edge::restore(&mut restored, 0) || restored == original);
    }
}

#[test]
fn golden_bytes() {
    let (mut counted, dummy) = (micros(6, 0, 0), State::dummy(Size::bytes(1_500 * 9_000 - 1)));
    counted.entitled = Size::bytes(4_500);
    for (state, ds, fragment) in [
        // Code 110; F1 = ceil(7 × 40/96) = 3; F2 = 15 × 52/156 = 5; F3 = 12 << 3.
        (micros(40, 50, 52), 0b110_0_11_00, 0b010_11_0101_0011_100),
        (counted, 0b111_0_11_00, 0b010_11_0000_1111_110),
        (dummy, 0b100_1_11_00, 0x4000 | (9_000 - (1 << 13))),
    ] {
        let mut packet = udp4(&[]);
        compact::write(&mut packet, scale(60).encode(&state)).unwrap();
        assert_eq!((packet[1], u16::from_be_bytes([packet[6], packet[7]])), (ds, fragment));
    }
}

#[test]
fn a_packet_with_b_is_held_for_g_like_any_other() {
    let mut state = micros(40, 56, 32);
    state.entitled = Size::bytes(1);
    let decoded = scale(0).decode(scale(0).encode(&state)).unwrap();
    assert_eq!(
        (decoded.ahead, decoded.service + decoded.slack, decoded.entitled),
        (Span::micros(32), Span::micros(96), Size::bytes(1_500))
    );
}

#[test]
fn what_does_not_fit_saturates_and_is_counted() {
    let (mut scale, mut huge) = (scale(0), micros(u64::MAX, u64::MAX, u64::MAX));
    huge.entitled = Size::bytes(u64::MAX);
    let label = scale.encode(&huge);
    assert_eq!(
        (label.f1(), label.f2(), label.f3().value(), scale.saturated()),
        (7, 15, Float::MAX, 3)
    );
    let dummy = scale.encode(&State::dummy(huge.entitled));
    assert_eq!((dummy.get(), scale.saturated()), (0b100 << 14 | 0x3fff, 4));
}

#[test]
fn fragments_take_no_label_and_survive_the_edge() {
    for (more, offset) in [(true, 0), (true, 185), (false, 185)] {
        let fragment = |dscp: u8| {
            let mut packet = udp4(&[]);
            crate::common::edit(&mut packet, |header| {
                (header.more_fragments, header.fragment_offset, header.dscp) =
                    (more, offset.try_into().unwrap(), dscp.try_into().unwrap());
            });
            packet
        };
        let mut forged = fragment(0b110_0_11);
        assert!(edge::wipe(&mut forged) && forged == fragment(0));
        assert_eq!(compact::write(&mut forged, Bits::new(0b110 << 14)), Err(LabelError::Fragment));
        assert!(!edge::restore(&mut forged, 46) && forged == fragment(0));
        assert!(!edge::wipe(&mut fragment(46)));
    }
}

proptest! {
    #[test]
    fn decoded_times_are_within_the_stated_errors(service in 1..100_000_000u64, slack in 0..100_000_000u64, part in 0.0..=1.0f64, guard in 0..2_000u64) {
        let mut scale = scale(guard);
        let ahead = ((service + slack + guard * 1_000) as f64 * part) as u64;
        let label = scale.encode(&State::data(Span::nanos(service), Span::nanos(slack), Span::nanos(ahead)));
        let decoded = scale.decode(label).unwrap();
        let per_hop = (decoded.service + decoded.slack).as_nanos();
        prop_assert!((service + slack..=(service + slack + 1_000) * 9 / 8).contains(&per_hop));
        prop_assert!((service..=service + per_hop / 7 + 1).contains(&decoded.service.as_nanos()));
        prop_assert!(decoded.ahead.as_nanos().abs_diff(ahead) <= (per_hop + guard * 1_000) / 30 + 1);
        prop_assert_eq!(scale.saturated(), 0);
    }
}

/// With this guard, F3 and the guard make 150 µs, so a step of `g` is 10.
#[test]
fn restamping_changes_only_f2_and_the_checksum() {
    let (mut packet, mut scale) = (udp4(&[]), scale(54));
    assert!(!compact::restamp(&mut packet, &mut scale, Span::ZERO) && packet == udp4(&[]));
    let first = scale.encode(&micros(50, 46, 0));
    compact::write(&mut packet, first).unwrap();
    for (ahead, f2) in [(4, 0), (6, 1), (74, 7), (150, 15), (9_000, 15)] {
        assert!(compact::restamp(&mut packet, &mut scale, Span::micros(ahead)));
        assert_eq!(compact::read(&packet), Some(Bits::new(first.get() | f2 << 7)));
        assert!(has_valid_checksum(&packet));
    }
    assert_eq!(scale.saturated(), 1);
}

/// Otherwise each port that decodes and encodes a label would add to its error.
#[test]
fn what_a_data_label_stands_for_encodes_to_the_same_bits() {
    let mut scale = scale(100);
    for bits in (0b110 << 14..1 << 17).map(Bits::new) {
        if bits.f3().value() > 0 && (bits.code() == 0b110 || bits.f1() > 0) {
            assert_eq!(scale.encode(&scale.decode(bits).unwrap()), bits);
        }
    }
}
