//! Lengths and checksums in the headers of a frame whose payload has changed.

use std::net::IpAddr;
use std::ops::Range;

use etherparse::checksum::Sum16BitWords;
use qos_scenario::frame::tunnel::{GRE, GTP_PORT};

use super::{Parsed, TCP, UDP, UDP_HEADER, be16, put16};

/// Mends one IP header of segment `number`, and the link header before it. The frame ends at `end`.
pub(super) fn set_ip_length(bytes: &mut [u8], ip: &Parsed, end: usize, number: u16) {
    let start = ip.ip_offset;
    for at in ip.link_lengths.into_iter().flatten() {
        put16(bytes, at, (end - at - 2) as u16);
    }
    if ip.headers.src.is_ipv4() {
        put16(bytes, start + 2, (end - start) as u16);
        put16(bytes, start + 4, be16(bytes, start + 4).unwrap_or(0).wrapping_add(number));
        put_checksum(bytes, start..ip.transport_offset, start + 10, Sum16BitWords::new());
    } else {
        put16(bytes, start + 4, (end - start - 40) as u16);
    }
}

/// Mends a TCP or UDP header. A checksum needs all the bytes up to `end`.
pub(super) fn finish_transport(bytes: &mut [u8], ip: &Parsed, end: usize) {
    let (start, is_udp) = (ip.transport_offset, ip.headers.proto == UDP);
    if is_udp && bytes.len() >= start + UDP_HEADER {
        put16(bytes, start + 4, (end - start) as u16);
    }
    if bytes.len() == end {
        let at = start + if is_udp { 6 } else { 16 };
        put_checksum(bytes, start..end, at, pseudo_header(bytes, ip, end - start));
        // To UDP, zero means that there is none.
        if is_udp && bytes[at..at + 2] == [0, 0] {
            put16(bytes, at, u16::MAX);
        }
    }
}

/// Mends the header of a tunnel, once all that it carries is right.
pub(super) fn finish_tunnel(bytes: &mut [u8], ip: &Parsed, end: usize) {
    const GRE_HAS_CHECKSUM: u8 = 0x80;
    const GTP_HEADER: usize = 8;
    let start = ip.transport_offset;
    match ip.headers.proto {
        UDP => {
            if ip.headers.ports.is_some_and(|(_, port)| port == GTP_PORT) {
                put16(
                    bytes,
                    start + UDP_HEADER + 2,
                    (end - start - UDP_HEADER - GTP_HEADER) as u16,
                );
            }
            match be16(bytes, start + 6) {
                Some(0) => put16(bytes, start + 4, (end - start) as u16),
                _ => finish_transport(bytes, ip, end),
            }
        }
        GRE if bytes[start] & GRE_HAS_CHECKSUM != 0 && bytes.len() == end => {
            put_checksum(bytes, start..end, start + 4, Sum16BitWords::new());
        }
        _ => {}
    }
}

/// Where its TCP or UDP header ends. A snap length may have cut one; it is then taken to have no options.
pub(super) fn end_of_transport(bytes: &[u8], ip: &Parsed) -> Option<usize> {
    let words = || bytes.get(ip.transport_offset + 12).map_or(5, |byte| byte >> 4).max(5);
    match ip.headers.proto {
        _ if ip.headers.is_fragment => None,
        TCP => Some(ip.transport_offset + 4 * usize::from(words())),
        UDP => Some(ip.transport_offset + UDP_HEADER),
        _ => None,
    }
}

fn pseudo_header(bytes: &[u8], ip: &Parsed, length: usize) -> Sum16BitWords {
    let add = |sum: Sum16BitWords, address| match address {
        IpAddr::V4(address) => sum.add_slice(&address.octets()),
        IpAddr::V6(address) => sum.add_slice(&address.octets()),
    };
    let sum = Sum16BitWords::new()
        .add_2bytes([0, ip.headers.proto])
        .add_4bytes((length as u32).to_be_bytes());
    let sum = add(sum, ip.headers.src);
    match end_of_route(bytes, ip) {
        Some(address) => sum.add_slice(address),
        None => add(sum, ip.headers.dst),
    }
}

/// The last address of a source route that the packet is still following. Checksums cover that one.
fn end_of_route<'a>(bytes: &'a [u8], ip: &Parsed) -> Option<&'a [u8]> {
    if let Some(at) = ip.routing_offset {
        return match *bytes.get(at..)? {
            // A mobile node's header has one address, and segment routing lists the last first.
            [_, _, 2 | 4, 1..=255, ref rest @ ..] => rest.get(4..20),
            _ => None,
        };
    }
    let mut options =
        bytes.get(ip.ip_offset + 20..ip.transport_offset).filter(|_| ip.headers.src.is_ipv4())?;
    loop {
        options = match *options {
            [1, ref rest @ ..] => rest,
            [131 | 137, length @ 7..=255, next, ..] if next < length => {
                return options.get(usize::from(length) - 4..length.into());
            }
            [2..=255, length @ 2..=255, ..] => options.get(length.into()..)?,
            _ => return None,
        };
    }
}

fn put_checksum(bytes: &mut [u8], over: Range<usize>, at: usize, sum: Sum16BitWords) {
    put16(bytes, at, 0);
    let checksum = sum.add_slice(&bytes[over]).ones_complement();
    bytes[at..at + 2].copy_from_slice(&checksum.to_ne_bytes());
}
