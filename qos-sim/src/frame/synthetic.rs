//! Bytes for packets that have none: those of traces and sources.

use etherparse::{IpEcn, IpHeaders, Ipv4Header, PacketBuilder};
use qos_core::Length;

use super::{Frame, LinkType};

const IP_AND_UDP: usize = 28;

/// A UDP packet of zeros. Its source, in 198.18.0.0/15 (RFC 2544), is the flow's number plus one.
pub(crate) fn synthetic_frame(
    link: LinkType,
    flow: usize,
    length: Length,
    is_ecn_capable: bool,
) -> Frame {
    let length = length.as_bytes() as usize;
    let payload = length.saturating_sub(link.header_for(false).len() + IP_AND_UDP);
    let mut frame = udp_frame(link, flow, &[], payload, is_ecn_capable);
    frame.bytes.resize(length, 0);
    frame
}

/// The same, with a payload of `length` bytes that begins with `start`.
pub(crate) fn udp_frame(
    link: LinkType,
    flow: usize,
    start: &[u8],
    length: usize,
    is_ecn_capable: bool,
) -> Frame {
    let (mut bytes, mut payload) = (link.header_for(false), start.to_vec());
    payload.resize(length.min(usize::from(u16::MAX) - IP_AND_UDP), 0);
    let source = (u32::from_be_bytes([198, 18, 0, 1]) + flow as u32 % 0x1_fffe).to_be_bytes();
    let ecn = if is_ecn_capable { IpEcn::Ect0 } else { IpEcn::NotEct };
    let ip = Ipv4Header {
        source,
        destination: [192, 0, 2, 1],
        time_to_live: 64,
        ecn,
        ..Ipv4Header::default()
    };
    let headers = PacketBuilder::ip(IpHeaders::Ipv4(ip, Default::default())).udp(49_152, 9);
    // Only a payload too long for IPv4 could fail.
    let _ = headers.write(&mut bytes, &payload);
    Frame::new(link, bytes)
}
