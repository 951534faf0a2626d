//! The packet size that costs most, against trying every size.

use qos_core::{Contract, FlowSpec, Framing, Length, Link, Rate};

fn on_the_wire(bytes: i64, overhead: i64, min_frame: i64, framing: Framing) -> u64 {
    let frame = (bytes + overhead).max(min_frame).max(1) as u64;
    match framing {
        Framing::Atm => frame.div_ceil(48) * 53,
        Framing::Ptm => frame + frame.div_ceil(64),
        _ => frame,
    }
}

#[test]
fn a_flow_is_given_the_rate_of_its_costliest_size() {
    let ranges = [(1, 1), (1, 1_500), (40, 47), (64, 200), (70, 71), (130, 1_500), (1_400, 1_522)];
    for framing in [Framing::Plain, Framing::Atm, Framing::Ptm] {
        for (overhead, min_frame) in
            (-70..70i64).flat_map(|overhead| [0, 84, 300].map(|least| (overhead, least)))
        {
            let mut link = Link::new(Rate::gbit(1));
            [link.overhead, link.stripped, link.min_frame] =
                [overhead, -overhead, min_frame].map(|bytes| Length::bytes(bytes.max(0) as u32));
            link.framing = framing;
            for (least, most) in ranges {
                let spec = FlowSpec::new()
                    .rate(Rate::mbit(1))
                    .min_packet(Length::bytes(least))
                    .max_packet(Length::bytes(most));
                let needs = |own: u32| {
                    (1_000_000 * on_the_wire(own.into(), overhead, min_frame, framing))
                        .div_ceil(own.into())
                };
                let given = Contract::new(&spec, &link).unwrap().wire_rate.map(Rate::as_bits);
                assert_eq!(
                    given,
                    (least..=most).map(needs).max(),
                    "{link:?} from {least} to {most}"
                );
            }
        }
    }
}
