//! Captured frames.

mod segment;
mod synthetic;

use qos_scenario::frame::TCP;
pub(crate) use qos_scenario::frame::{LinkType, Parsed, be16};
pub(crate) use segment::Segments;
pub(crate) use synthetic::{synthetic_frame, udp_frame};

pub(crate) const UDP: u8 = 17;
pub(crate) const UDP_HEADER: usize = 8;

/// The bytes that a capture kept of a frame.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    pub link: LinkType,
    pub bytes: Vec<u8>,
}

impl Frame {
    pub fn mark_congestion(&mut self) {
        if let Some(ip) = Parsed::new(self.link, &self.bytes) {
            qos_dps::ecn::mark(&mut self.bytes[ip.ip_offset..]);
        }
    }
}

pub(crate) fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
