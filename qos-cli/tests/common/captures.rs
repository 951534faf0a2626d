//! Captures made from the formats' specifications.

use etherparse::PacketBuilder;

pub const ETHERNET: u32 = 1;

#[derive(Clone, Copy)]
pub struct Endian {
    pub big: bool,
}

pub const LITTLE: Endian = Endian { big: false };
pub const BIG: Endian = Endian { big: true };

impl Endian {
    pub fn bytes(self, value: u64, size: usize) -> Vec<u8> {
        let mut bytes = value.to_le_bytes()[..size].to_vec();
        if self.big {
            bytes.reverse();
        }
        bytes
    }

    pub fn words(self, words: &[u64]) -> Vec<u8> {
        words.iter().flat_map(|&word| self.bytes(word, 4)).collect()
    }

    /// Frames are cut to `snap` bytes, and times are nanoseconds.
    pub fn pcap(self, link: u32, tick: u64, snap: usize, frames: &[(u64, Vec<u8>)]) -> Vec<u8> {
        let magic = if tick == 1 { 0xa1b2_3c4d } else { 0xa1b2_c3d4 };
        let version = [self.bytes(2, 2), self.bytes(4, 2)].concat();
        let mut file =
            [self.words(&[magic]), version, self.words(&[0, 0, snap as u64, link.into()])].concat();
        for (time, frame) in frames {
            let kept = frame.len().min(snap);
            file.extend(self.words(&[
                time / 1_000_000_000,
                time % 1_000_000_000 / tick,
                kept as u64,
                frame.len() as u64,
            ]));
            file.extend(&frame[..kept]);
        }
        file
    }

    pub fn block(self, kind: u64, mut body: Vec<u8>) -> Vec<u8> {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u64 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    pub fn section(self) -> Vec<u8> {
        let body = [self.words(&[0x1a2b_3c4d]), self.bytes(1, 2), self.bytes(0, 2), vec![0xff; 8]];
        self.block(0x0a0d_0d0a, body.concat())
    }

    pub fn interface(self, link: u32, resolution: u8, offset_seconds: u64) -> Vec<u8> {
        let option = |code, length| [self.bytes(code, 2), self.bytes(length, 2)].concat();
        let fixed = [self.bytes(link.into(), 2), vec![0; 6]].concat();
        let options =
            [option(9, 1), vec![resolution, 0, 0, 0], option(14, 8), self.bytes(offset_seconds, 8)];
        self.block(1, [fixed, options.concat()].concat())
    }

    pub fn packet(self, interface: u64, ticks: u64, frame: &[u8]) -> Vec<u8> {
        let length = frame.len() as u64;
        self.block(
            6,
            [&self.words(&[interface, ticks >> 32, ticks, length, length]), frame].concat(),
        )
    }
}

/// An Ethernet capture of frames a millisecond apart.
pub fn pcap(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    LITTLE.pcap(ETHERNET, 1, 1 << 18, &(0..).step_by(1_000_000).zip(frames).collect::<Vec<_>>())
}

/// The frames of a little- or big-endian nanosecond pcap, with their times.
pub fn frames_of(file: &[u8]) -> Vec<(u64, Vec<u8>)> {
    let mut reader = pcap_file::pcap::PcapReader::new(file).unwrap();
    let next = || {
        reader
            .next_packet()
            .map(Result::unwrap)
            .map(|packet| (packet.timestamp().as_nanos() as u64, packet.data().to_vec()))
    };
    std::iter::from_fn(next).collect()
}

pub fn udp4(src_port: u16, dst_port: u16) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([10, 0, 0, 1], [10, 9, 0, 2], 64)
        .udp(src_port, dst_port)
        .write(&mut packet, &[7; 72])
        .unwrap();
    packet
}

pub fn udp6(dst_port: u16) -> Vec<u8> {
    let (mut packet, address) =
        (Vec::new(), |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets());
    PacketBuilder::ipv6(address(1), address(2), 64)
        .udp(5, dst_port)
        .write(&mut packet, &[7; 52])
        .unwrap();
    packet
}

/// `between` is what stands between the addresses and the IP packet.
pub fn ethernet(between: &[u8], packet: &[u8]) -> Vec<u8> {
    [&[2; 12], between, packet].concat()
}

pub fn ethernet_udp(dst_port: u16) -> Vec<u8> {
    ethernet(&[8, 0], &udp4(5, dst_port))
}
