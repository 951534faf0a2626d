//! Link layers: finding the IP packet in a frame, and putting one into a frame.

/// What a frame begins with: a link type's number in tcpdump's registry, as captures have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkType(pub u32);

#[derive(Clone, Copy)]
enum Layout {
    Ethernet,
    Cooked,
    Cooked2,
    Raw,
    /// Four bytes of address family, in either byte order.
    Loopback,
    Mpls,
}

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;

/// What a frame has before its IP packet, or as far as it can be read if it has none.
#[derive(Default)]
pub(crate) struct LinkHeaders {
    pub dst_mac: Option<[u8; 6]>,
    pub src_mac: Option<[u8; 6]>,
    /// The priority and VLAN of its first tags.
    tags: [u16; 3],
    tag_count: u8,
    /// The first after the tags.
    pub ether_type: Option<u16>,
    /// Where these headers end, and whether an IP packet should begin there.
    pub offset: usize,
    pub carries_ip: bool,
    pub lengths: [Option<usize>; 2],
}

#[inline(always)]
pub fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl LinkType {
    /// An Ethernet header, with any VLAN tags, MPLS labels or PPPoE.
    pub const ETHERNET: Self = Self(1);
    /// An IPv4 or IPv6 header.
    pub const IP: Self = Self(101);

    #[inline(always)]
    fn layout(self) -> Option<Layout> {
        match self.0 {
            1 => Some(Layout::Ethernet),
            113 => Some(Layout::Cooked),
            276 => Some(Layout::Cooked2),
            // 12 and 14 are what some systems wrote before 101 was agreed.
            12 | 14 | 101 | 228 | 229 => Some(Layout::Raw),
            0 | 108 => Some(Layout::Loopback),
            219 => Some(Layout::Mpls),
            _ => None,
        }
    }

    /// Whether frames of this type can be read. Others meet no match but one of `length`.
    #[inline]
    pub fn is_known(self) -> bool {
        self.layout().is_some()
    }

    #[inline(always)]
    pub(crate) fn read_headers(self, frame: &[u8]) -> LinkHeaders {
        let mut headers = LinkHeaders::default();
        headers.carries_ip = self.layout().and_then(|layout| headers.read(layout, frame)).is_some();
        headers
    }

    /// A header of this kind for an IP packet, with made-up addresses.
    #[doc(hidden)]
    pub fn header_for(self, is_ipv6: bool) -> Vec<u8> {
        let ether_type = if is_ipv6 { IPV6 } else { IPV4 }.to_be_bytes();
        match self.layout() {
            Some(Layout::Ethernet) => {
                [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1][..], &ether_type].concat()
            }
            Some(Layout::Cooked) => {
                [&[0, 4, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0][..], &ether_type].concat()
            }
            Some(Layout::Cooked2) => {
                [&ether_type, &[0, 0, 0, 0, 0, 1, 0, 1, 4, 6, 2, 0, 0, 0, 0, 1, 0, 0][..]].concat()
            }
            Some(Layout::Loopback) => vec![0, 0, 0, if is_ipv6 { 24 } else { 2 }],
            Some(Layout::Mpls) => vec![0, 1, 1, 64],
            Some(Layout::Raw) | None => Vec::new(),
        }
    }
}

impl LinkHeaders {
    #[inline(always)]
    pub fn tags(&self) -> &[u16] {
        &self.tags[..self.tag_count.into()]
    }

    /// These functions give `None` where there is no IP packet.
    #[inline(always)]
    fn read(&mut self, layout: Layout, frame: &[u8]) -> Option<()> {
        let mac = |at: usize| frame.get(at..)?.first_chunk().copied();
        let ether_type;
        (ether_type, self.offset) = match layout {
            Layout::Ethernet => {
                (self.dst_mac, self.src_mac) = (mac(0), mac(6));
                (be16(frame, 12)?, 14)
            }
            Layout::Cooked => {
                self.src_mac = mac(6).filter(|_| be16(frame, 4) == Some(6));
                (be16(frame, 14)?, 16)
            }
            Layout::Cooked2 => {
                self.src_mac = mac(12).filter(|_| frame.get(11) == Some(&6));
                (be16(frame, 0)?, 20)
            }
            Layout::Raw => (type_of_ip(*frame.first()?)?, 0),
            Layout::Loopback => match *frame.first_chunk()? {
                // IPv6 has a different number on each system.
                [2 | 10 | 23 | 24 | 28 | 30, 0, 0, 0, first]
                | [0, 0, 0, 2 | 10 | 23 | 24 | 28 | 30, first] => (type_of_ip(first)?, 4),
                _ => return None,
            },
            Layout::Mpls => (0x8847, 0),
        };
        self.read_tags(ether_type, frame)
    }

    #[inline(always)]
    fn read_tags(&mut self, mut ether_type: u16, frame: &[u8]) -> Option<()> {
        loop {
            let (type_at, length) = match ether_type {
                0x8100 | 0x88a8 | 0x9100 | 0x9200 => {
                    if let Some(tag) = self.tags.get_mut(usize::from(self.tag_count)) {
                        *tag = be16(frame, self.offset)?;
                        self.tag_count += 1;
                    }
                    (2, 4)
                }
                // An 802.3 length, then a SNAP header with an EtherType.
                0..=1500 if frame.get(self.offset..)?.starts_with(&[0xaa, 0xaa, 3, 0, 0, 0]) => {
                    // A cooked capture has a small protocol number in its place.
                    self.lengths[0] = (ether_type >= 8).then_some(self.offset - 2);
                    (6, 8)
                }
                0..=1500 => return None,
                _ => break,
            };
            ether_type = be16(frame, self.offset + type_at)?;
            self.offset += length;
        }
        self.ether_type = Some(ether_type);
        match ether_type {
            IPV4 | IPV6 => Some(()),
            0x8847 | 0x8848 => self.read_labels(frame),
            // A PPPoE session, carrying IPv4 or IPv6.
            0x8864 if matches!(be16(frame, self.offset + 6)?, 0x21 | 0x57) => {
                self.lengths[1] = Some(self.offset + 4);
                self.offset += 8;
                Some(())
            }
            _ => None,
        }
    }

    /// MPLS does not say what it carries; the IP version after the last label has to.
    fn read_labels(&mut self, frame: &[u8]) -> Option<()> {
        loop {
            let is_last = frame.get(self.offset + 2)? & 1 == 1;
            self.offset += 4;
            if is_last {
                return Some(());
            }
        }
    }
}

/// The EtherType of an IP packet that begins with this byte.
fn type_of_ip(first: u8) -> Option<u16> {
    match first >> 4 {
        4 => Some(IPV4),
        6 => Some(IPV6),
        _ => None,
    }
}
