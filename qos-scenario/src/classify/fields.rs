//! A frame's fields as a row of 32-bit words, so that every key of a match is a prefix of some.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use qos_core::FiveTuple;

use crate::frame::{Addresses, IpPacket, LinkHeaders, LinkType};

/// A field that a frame has begins with these four bits. One that it lacks is all zero.
const PRESENT: u32 = 1 << 28;
pub(super) const PRESENT_BITS: u8 = 4;

/// An address has a word for its family, and four for its bits.
pub(super) const ADDRESS_WORDS: usize = 5;
const IPV4: u32 = PRESENT | 4;
const IPV6: u32 = PRESENT | 6;
pub(super) const DST: u8 = 0;
pub(super) const SRC: u8 = 5;
pub(super) const DST_MAC: u8 = 13;
pub(super) const SRC_MAC: u8 = 15;

/// A field that fits one word.
#[derive(Clone, Copy)]
pub(super) struct Number {
    pub word: u8,
    pub bits: u8,
}

pub(super) const VLANS: [Number; 3] =
    [Number { word: 10, bits: 12 }, Number { word: 11, bits: 12 }, Number { word: 12, bits: 12 }];
pub(super) const DST_PORT: Number = Number { word: 17, bits: 16 };
pub(super) const SRC_PORT: Number = Number { word: 18, bits: 16 };
pub(super) const PROTO: Number = Number { word: 19, bits: 8 };
pub(super) const DSCP: Number = Number { word: 20, bits: 6 };
pub(super) const PCP: Number = Number { word: 21, bits: 3 };
pub(super) const ETHERTYPE: Number = Number { word: 22, bits: 16 };
pub(super) const LENGTH: Number = Number { word: 23, bits: 24 };
/// No key asks for this.
const IS_FRAGMENT: usize = 24;
const WORDS: usize = 25;

impl Number {
    #[inline(always)]
    pub fn encode(self, value: u32) -> u32 {
        PRESENT | value << (32 - PRESENT_BITS - self.bits)
    }

    /// Zero if the field is absent.
    #[inline(always)]
    fn decode(self, word: u32) -> u32 {
        word >> (32 - PRESENT_BITS - self.bits) & self.most()
    }

    pub const fn most(self) -> u32 {
        (1 << self.bits) - 1
    }
}

#[inline(always)]
pub(super) fn encode_address(address: IpAddr) -> [u32; ADDRESS_WORDS] {
    match address {
        IpAddr::V4(address) => [IPV4, address.to_bits(), 0, 0, 0],
        IpAddr::V6(address) => {
            let word = |from_end: u32| (address.to_bits() >> (32 * from_end)) as u32;
            [IPV6, word(3), word(2), word(1), word(0)]
        }
    }
}

#[inline(always)]
pub(super) fn encode_mac([a, b, c, d, e, f]: [u8; 6]) -> [u32; 2] {
    [PRESENT | u32::from_be_bytes([0, 0, a, b]), u32::from_be_bytes([c, d, e, f])]
}

/// All that matches can ask of one frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields([u32; WORDS]);

impl Fields {
    /// Reads the headers at the `start` of a frame that has `length` bytes in all. No match takes a
    /// frame by a field that is cut off.
    #[inline]
    pub fn new(link: LinkType, start: &[u8], length: usize) -> Self {
        let mut fields = Self::default();
        fields.read(link, start, length);
        fields
    }

    /// The same in place, for a caller that needs the IP packet too.
    #[inline(always)]
    #[doc(hidden)]
    pub fn read<'a>(
        &mut self,
        link: LinkType,
        start: &'a [u8],
        length: usize,
    ) -> Option<IpPacket<'a>> {
        let below = link.read_headers(start);
        *self = Self::default();
        self.set(LENGTH, length.min(LENGTH.most() as usize) as u32);
        self.set_link_layer(&below);
        let ip = IpPacket::above(&below, start)?;
        match ip.addresses {
            Addresses::V4([src, dst]) => self.set_addresses(src.into(), dst.into()),
            Addresses::V6([src, dst]) => self.set_addresses(src.into(), dst.into()),
        }
        self.set(PROTO, ip.payload.proto.into());
        self.set(DSCP, ip.dscp.into());
        if let Some((src, dst)) = ip.ports() {
            self.set(SRC_PORT, src.into());
            self.set(DST_PORT, dst.into());
        }
        self.0[IS_FRAGMENT] = ip.payload.is_fragment.into();
        Some(ip)
    }

    /// The connection that an IP packet belongs to. A first fragment goes without its ports, so
    /// that it stays with the others.
    #[inline(always)]
    pub fn five_tuple(&self) -> Option<FiveTuple> {
        let number = |field: Number| field.decode(self.word(field.word));
        let port = |field| if self.0[IS_FRAGMENT] == 0 { number(field) as u16 } else { 0 };
        let v4 = |first: u8| IpAddr::V4(Ipv4Addr::from_bits(self.word(first + 1)));
        let v6 = |first: u8| {
            let bits = (1..=4).fold(0, |bits, at| bits << 32 | u128::from(self.word(first + at)));
            IpAddr::V6(Ipv6Addr::from_bits(bits))
        };
        let (src, dst) = match self.word(DST) {
            IPV4 => (v4(SRC), v4(DST)),
            IPV6 => (v6(SRC), v6(DST)),
            _ => return None,
        };
        let proto = number(PROTO) as u8;
        Some(FiveTuple { src, dst, proto, src_port: port(SRC_PORT), dst_port: port(DST_PORT) })
    }

    #[inline]
    #[doc(hidden)]
    pub fn is_whole_ipv4(&self) -> bool {
        self.word(DST) == IPV4 && self.0[IS_FRAGMENT] == 0
    }

    #[inline(always)]
    fn set_addresses(&mut self, src: IpAddr, dst: IpAddr) {
        self.set_words(SRC, encode_address(src));
        self.set_words(DST, encode_address(dst));
    }

    #[inline(always)]
    fn set_link_layer(&mut self, link: &LinkHeaders) {
        link.dst_mac.into_iter().for_each(|mac| self.set_words(DST_MAC, encode_mac(mac)));
        link.src_mac.into_iter().for_each(|mac| self.set_words(SRC_MAC, encode_mac(mac)));
        link.ether_type.into_iter().for_each(|number| self.set(ETHERTYPE, number.into()));
        for (&field, &tag) in VLANS.iter().zip(link.tags()) {
            self.set(field, u32::from(tag) & field.most());
        }
        link.tags().first().into_iter().for_each(|&tag| self.set(PCP, u32::from(tag >> 13)));
    }

    #[inline(always)]
    fn set(&mut self, field: Number, value: u32) {
        self.0[usize::from(field.word)] = field.encode(value);
    }

    #[inline(always)]
    fn set_words<const N: usize>(&mut self, first: u8, words: [u32; N]) {
        self.0[first.into()..][..N].copy_from_slice(&words);
    }

    #[inline(always)]
    pub(super) fn word(&self, word: u8) -> u32 {
        self.0.get(usize::from(word)).copied().unwrap_or(0)
    }
}
