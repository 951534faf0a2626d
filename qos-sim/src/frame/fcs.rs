//! The frame check sequence, where a capture has kept it.

use crc::{CRC_16_IBM_SDLC, CRC_32_ISO_HDLC, Crc};

use super::Frame;

/// A frame's FCS, which is kept apart from its bytes so that it can follow their changes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fcs {
    /// 0 if it has none.
    pub length: u8,
    /// The bits in which it was wrong. A damaged frame stays damaged.
    error: u32,
}

fn check_of(bytes: &[u8], length: u8) -> u32 {
    static OF_HDLC: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);
    static OF_ETHERNET: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);
    if length == 2 { OF_HDLC.checksum(bytes).into() } else { OF_ETHERNET.checksum(bytes) }
}

impl Fcs {
    /// No link that is read has one of another length than 2 or 4.
    pub fn of_length(length: u8) -> Self {
        Self { length: if matches!(length, 2 | 4) { length } else { 0 }, error: 0 }
    }

    /// The FCS of `length` bytes for a frame's present bytes.
    pub fn bytes_for(self, frame: &[u8], length: u8) -> impl Iterator<Item = u8> + use<> {
        let check = if length == 0 { 0 } else { check_of(frame, length) ^ self.error };
        check.to_le_bytes().into_iter().take(length.into())
    }
}

impl Frame {
    /// Takes the FCS off the bytes of a frame that had `whole` bytes with it. Only a frame that will be
    /// written needs it checked.
    pub fn split_off_fcs(&mut self, whole: usize, is_checked: bool) {
        let Some(end) = whole.checked_sub(self.fcs.length.into()).filter(|&end| end < whole) else {
            return self.fcs = Fcs::default();
        };
        if let Some(found) = self.bytes.get(end..whole).filter(|_| is_checked) {
            let found = found.iter().rev().fold(0, |check, &byte| check << 8 | u32::from(byte));
            self.fcs.error = found ^ check_of(&self.bytes[..end], self.fcs.length);
        }
        self.bytes.truncate(end);
    }
}
