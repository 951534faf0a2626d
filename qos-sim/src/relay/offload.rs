//! Finishing what a sender has left for its network card to do.

use etherparse::checksum::Sum16BitWords;
use qos_core::Length;

use crate::frame::{Frame, LinkType, Parsed, Segments};

const SCTP: u8 = 132;

/// What the kernel says is still to be done to a frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offload {
    /// From where a checksum is to be taken, and how far past that it goes.
    pub checksum: Option<(usize, usize)>,
    /// It stands for several packets, each with so much data.
    pub segment_size: Option<usize>,
}

impl Offload {
    /// The frames that the wire would have carried. One that cannot be cut up stays whole.
    pub(super) fn finish(self, bytes: &[u8], mut on_frame: impl FnMut(Frame)) {
        let frame = Frame { link: LinkType::ETHERNET, bytes: bytes.to_vec() };
        // In a tunnel the segments are those of the inner packet.
        let is_outermost = || {
            self.checksum.is_none_or(|(start, _)| {
                Parsed::new(frame.link, bytes).is_some_and(|ip| ip.transport_offset == start)
            })
        };
        let segments = match self.segment_size.filter(|_| is_outermost()) {
            Some(size) => Segments::of_size(frame, Length::of(bytes), size),
            None => Err(frame),
        };
        match segments {
            Ok(mut segments) => std::iter::from_fn(|| segments.next(true)?.1).for_each(on_frame),
            Err(mut frame) => {
                self.checksum.and_then(|(start, offset)| put_checksum(&mut frame, start, offset));
                on_frame(frame);
            }
        }
    }
}

/// The field already has the sum of the pseudo-header.
fn put_checksum(frame: &mut Frame, start: usize, offset: usize) -> Option<()> {
    const SCTP_CHECKSUM: usize = 8;
    let is_sctp = offset == SCTP_CHECKSUM
        && Parsed::new(frame.link, &frame.bytes).is_some_and(|ip| ip.headers.proto == SCTP);
    let covered = frame.bytes.get_mut(start..)?;
    if is_sctp {
        covered.get_mut(offset..offset + 4)?.fill(0);
        let crc = crc32c::crc32c(covered);
        covered[offset..offset + 4].copy_from_slice(&crc.to_le_bytes());
    } else {
        let sum = Sum16BitWords::new().add_slice(covered).to_ones_complement_with_no_zero();
        covered.get_mut(offset..offset + 2)?.copy_from_slice(&sum.to_ne_bytes());
    }
    Some(())
}
