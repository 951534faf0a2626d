//! Links that pad packets, cut them into cells or take a header off.

use qos_core::{FlowSpec, Framing, Length, PortConfig, Size, Span};

use super::rig::*;
use super::wire::bytes_on_wire;
use crate::common::bucket;

fn framed(framing: Framing, overhead: i32, min_frame: u32) -> PortConfig {
    let mut config = varying();
    (config.link.rate_varies, config.link.framing) = (false, framing);
    config.link.overhead = Length::bytes(overhead.max(0).unsigned_abs());
    config.link.stripped = Length::bytes(overhead.min(0).unsigned_abs());
    config.link.min_frame = Length::bytes(min_frame);
    config
}

#[test]
fn no_size_costs_more_than_the_one_that_admission_counts() {
    for framing in [Framing::Plain, Framing::Atm, Framing::Ptm] {
        for (overhead, min_frame) in
            (-70..=70).flat_map(|one| [0, 47, 64, 97].map(|min| (one, min)))
        {
            let link = framed(framing, overhead, min_frame).link;
            for least in [1, 20, 40, 49, 64, 130] {
                let mut worst = (0, 1);
                for most in least..400 {
                    let cost = (bytes_on_wire(&link, most), u64::from(most));
                    worst = if cost.0 * worst.1 > worst.0 * cost.1 { cost } else { worst };
                    let counted = link.costliest_packet(Length::bytes(least), Length::bytes(most));
                    assert_eq!(counted.0 * worst.1, worst.0 * counted.1, "{link:?} {least} {most}");
                }
            }
        }
    }
}

/// Each link with a size that spills into a cell, is padded, is below `min_packet` or loses least.
const COSTLY: [(Framing, i32, u32, u32); 7] = [
    (Framing::Atm, 26, 0, 71),
    (Framing::Atm, 26, 0, 23),
    (Framing::Atm, -14, 0, 111),
    (Framing::Ptm, 0, 0, 65),
    (Framing::Ptm, -14, 0, 975),
    (Framing::Plain, -14, 0, 1_000),
    (Framing::Plain, 4, 84, 64),
];

/// Fills the link with flows like this, beside a flood.
fn assert_full_link_keeps(disciplines: &[&str], spec: &FlowSpec) {
    assert_kept_under(
        disciplines,
        &COSTLY,
        |discipline, (framing, overhead, min_frame, bytes), delay| {
            let mut rig = Rig::new(discipline, framed(framing, overhead, min_frame));
            let mut probe = Rig::new("vc", framed(framing, overhead, min_frame));
            let spec = spec.clone().min_packet(Length::bytes(64));
            let count = std::iter::from_fn(|| probe.join(spec.clone())).count();
            rig.floods = true;
            for sender in rig.start(count, &spec.hop_delay(delay))? {
                rig.senders[sender].bytes = bytes;
            }
            Some(rig)
        },
    );
}

#[test]
fn buckets_in_their_costliest_packets() {
    assert_full_link_keeps(&DISCIPLINES, &bucket(400, 2_000));
}

/// Without a regulator, only the deadlines hold such a flow to its spacing.
#[test]
fn deadlines_of_spaced_flows_in_cells() {
    assert_kept_under(
        &["edd", "rj+edd", "rj+fcfs", "rj+sp"],
        &[1, 983, 1_000],
        |discipline, bytes, delay| {
            let mut rig = Rig::new(discipline, framed(Framing::Atm, 26, 0));
            let spaced = call(400, 1, delay).xmin(Span::millis(20));
            rig.floods = true;
            for sender in rig.start(17, &spaced)? {
                rig.senders[sender].bytes = bytes;
            }
            Some(rig)
        },
    );
}

#[test]
fn quanta_that_are_shorter_than_a_cell() {
    assert_full_link_keeps(&["drr"], &bucket(400, 2_000).quantum(Size::bytes(50)));
}

/// A spacing counts packets, but a bucket that is made from it lets many short ones through.
#[test]
fn spaced_flows_that_cheat_with_short_packets() {
    assert_kept(&[23, 71, 1_000], |discipline, bytes, delay| {
        let mut rig = Rig::new(discipline, framed(Framing::Atm, 26, 0));
        let spaced = FlowSpec::new().xmin(Span::millis(20)).hop_delay(delay);
        let cheats: Vec<_> = (0..4).map(|_| rig.join(spaced.clone())).collect::<Option<_>>()?;
        rig.start(9, &call(400, 1, delay))?;
        for cheat in cheats {
            rig.senders[cheat].bytes = bytes;
            rig.cheat(cheat, 400);
        }
        Some(rig)
    });
}
