//! Link layers and tunnels around an IP packet, laid out from their specifications.

use etherparse::{IpNumber, Ipv4Header, PacketBuilder};

use super::captures::ethernet;

const SNAP_IPV4: [u8; 8] = [0xaa, 0xaa, 3, 0, 0, 0, 8, 0];

pub fn with_fcs(frame: &[u8]) -> Vec<u8> {
    [frame, &crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(frame).to_le_bytes()].concat()
}

/// An 802.11 data frame with these two bytes of frame control, and more header after the usual 24.
pub fn wifi(control: [u8; 2], more: &[u8], ip: &[u8]) -> Vec<u8> {
    [&control[..], &[0, 0], &[2; 6], &[4; 6], &[6; 6], &[0, 0], more, &SNAP_IPV4, ip].concat()
}

/// With two words of presence bits, a timer and flags.
pub fn radiotap(flags: u8, frame: &[u8]) -> Vec<u8> {
    [&[0, 0, 25, 0, 3, 0, 0, 0x80][..], &[0; 16], &[flags], frame].concat()
}

/// Each link type's number, a record with an IPv4 packet, and the bytes of that which a link carried.
pub fn link_layers(ip: &[u8]) -> Vec<(u32, Vec<u8>, usize)> {
    let whole = |link, header: &[u8]| (link, [header, ip].concat(), header.len() + ip.len());
    let nflog = |number: fn(u16) -> [u8; 2]| {
        let prefix = [&number(6)[..], &number(10), b"x\0\0\0"].concat();
        [&[2, 0, 0, 0][..], &prefix, &number(4 + ip.len() as u16), &number(9), ip].concat()
    };
    let mut pktap = [108u32, 1, 1].map(u32::to_le_bytes).concat();
    pktap.resize(108, 0);
    let with_qos = wifi([0x88, 1], &[0; 2], ip);
    vec![
        whole(9, &[0xff, 3, 0, 0x21]),
        whole(9, &[0, 0x21]),
        whole(9, &[0x21]),
        whole(50, &[0xff, 3, 0, 0x21]),
        whole(50, &[0x0f, 0, 8, 0]),
        whole(
            51,
            &[&[0x11, 0, 0, 1][..], &(ip.len() as u16 + 2).to_be_bytes(), &[0, 0x21]].concat(),
        ),
        whole(104, &[0x0f, 0, 8, 0]),
        whole(105, &wifi([8, 2], &[], &[])),
        whole(105, &wifi([0x88, 0x83], &[8, 8, 8, 8, 8, 8, 0, 0, 0, 0, 0, 0], &[])),
        (127, radiotap(0, &with_qos), 34 + ip.len()),
        (127, radiotap(0x10, &with_fcs(&with_qos)), 38 + ip.len()),
        (127, radiotap(0x20, &wifi([0x88, 1], &[0; 4], ip)), 34 + ip.len()),
        (204, [&[1, 0xff, 3, 0, 0x21], ip].concat(), 4 + ip.len()),
        (239, nflog(u16::to_le_bytes), ip.len()),
        (239, nflog(u16::to_be_bytes), ip.len()),
        (258, [pktap, ethernet(&[8, 0], ip)].concat(), 14 + ip.len()),
    ]
}

pub fn in_ipv4(proto: u8, payload: &[u8]) -> Vec<u8> {
    let mut header =
        Ipv4Header::new(payload.len() as u16, 9, IpNumber(proto), [192, 0, 2, 1], [192, 0, 2, 2])
            .unwrap();
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes()[..], payload].concat()
}

fn in_udp(port: u16, header: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9).udp(50_000, port);
    builder.write(&mut packet, &[header, payload].concat()).unwrap();
    packet
}

/// Each tunnel's name, and an Ethernet frame in which it carries an IPv4 packet.
pub fn tunnels(ip: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    let frame = ethernet(&[8, 0], ip);
    let vxlan = in_udp(4789, &[8, 0, 0, 0, 0, 0, 1, 0], &frame);
    let gtp = |flags, more: &[u8]| {
        let length = ((more.len() + ip.len()) as u16).to_be_bytes();
        in_udp(2152, &[&[flags, 255][..], &length, &[0, 0, 0, 1], more].concat(), ip)
    };
    let in_ipv6 =
        [&[0x60, 0, 0, 0][..], &(ip.len() as u16).to_be_bytes(), &[4, 9], &[1; 16], &[2; 16], ip]
            .concat();
    let over_ipv4 = [
        ("VXLAN", vxlan.clone()),
        ("VXLAN-GPE", in_udp(4790, &[0x0c, 0, 0, 1, 0, 0, 1, 0], ip)),
        (
            "GENEVE",
            in_udp(6081, &[2, 0, 0x65, 0x58, 0, 0, 1, 0, 0xff, 0xf0, 1, 1, 0, 0, 0, 0], &frame),
        ),
        ("GRE", in_ipv4(47, &[&[0, 0, 8, 0], ip].concat())),
        (
            "GRE with a checksum and a key",
            in_ipv4(47, &[&[0xa0, 0, 0x65, 0x58, 0, 0, 0, 0, 0, 0, 0, 7][..], &frame].concat()),
        ),
        ("IP in IP", in_ipv4(4, ip)),
        ("GTP-U", gtp(0x30, &[])),
        ("GTP-U with an extension", gtp(0x34, &[0, 0, 0, 0x85, 1, 0, 9, 0])),
        ("VXLAN in IP", in_ipv4(4, &vxlan)),
    ];
    let frames = over_ipv4.into_iter().map(|(name, packet)| (name, ethernet(&[8, 0], &packet)));
    frames.chain([("IPv4 in IPv6", ethernet(&[0x86, 0xdd], &in_ipv6))]).collect()
}

/// From 10.0.0.1:5 to 10.9.0.2:9, with data that shows where each byte was.
pub fn tcp_with(data: usize) -> Vec<u8> {
    let (mut packet, data) = (Vec::new(), (0..data).map(|at| (at % 251) as u8).collect::<Vec<_>>());
    let builder = PacketBuilder::ipv4([10, 0, 0, 1], [10, 9, 0, 2], 64).tcp(5, 9, 1_000, 99).ack(1);
    builder.write(&mut packet, &data).unwrap();
    packet
}
