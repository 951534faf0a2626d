//! ECN marks against RFC 3168, section 5.

use crate::common::{edit, has_valid_checksum, udp4};
use etherparse::{IpEcn, Ipv4Header, Ipv6Header};
use qos_dps::ecn;

#[test]
fn only_a_capable_packet_is_marked_and_nothing_else_changes() {
    for class in 0..=u8::MAX {
        let (is_capable, marked) = if class & 3 == 0 { (false, class) } else { (true, class | 3) };
        let four = |class: u8| {
            let mut packet = udp4(&[]);
            edit(&mut packet, |header: &mut Ipv4Header| {
                header.dscp = (class >> 2).try_into().unwrap();
                header.ecn = IpEcn::try_new(class & 3).unwrap();
            });
            packet
        };
        let six = |traffic_class| {
            Ipv6Header {
                traffic_class,
                flow_label: 0xa5a5a.try_into().unwrap(),
                ..Ipv6Header::default()
            }
            .to_bytes()
            .to_vec()
        };
        for (mut packet, expected) in [(four(class), four(marked)), (six(class), six(marked))] {
            assert_eq!(
                (ecn::is_capable(&packet), ecn::mark(&mut packet)),
                (is_capable, is_capable)
            );
            assert_eq!(packet, expected);
            assert!(packet[0] >> 4 == 6 || has_valid_checksum(&packet));
        }
    }
}

#[test]
fn what_is_not_ip_is_left_alone() {
    for mut packet in [vec![], vec![0x6f], vec![0x45, 0x02], vec![0xff; 60]] {
        let before = packet.clone();
        assert!(!ecn::mark(&mut packet) && packet == before);
    }
}
