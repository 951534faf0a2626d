//! Packets made and checked by an independent library.

use etherparse::{Ipv4Header, Ipv4HeaderSlice, PacketBuilder};

pub fn udp4(options: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 1], [198, 51, 100, 7], 64)
        .udp(5, 6)
        .write(&mut packet, b"payload")
        .unwrap();
    edit(&mut packet, |header| {
        header.options = options.try_into().unwrap();
        header.total_len += options.len() as u16;
    });
    packet
}

pub fn edit(packet: &mut Vec<u8>, change: impl FnOnce(&mut Ipv4Header)) {
    let (mut header, payload) = Ipv4Header::from_slice(packet).unwrap();
    change(&mut header);
    header.header_checksum = header.calc_header_checksum();
    *packet = [&header.to_bytes()[..], payload].concat();
}

pub fn has_valid_checksum(packet: &[u8]) -> bool {
    let header = Ipv4HeaderSlice::from_slice(packet).unwrap();
    header.to_header().calc_header_checksum() == header.header_checksum()
}
