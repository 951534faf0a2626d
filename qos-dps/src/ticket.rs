//! What a data packet carries through a domain with start times or shadow signalling, for hosts to
//! put in their own encapsulation.
//!
//! Version (1 byte), flags (1; 1 if it has a start time), ports passed (1), zero (1), route bits
//! (4); then the start time (8), how early it left (6) and its delay (6), in nanoseconds. All are
//! most significant first.

use qos_core::{Label, Span, Stamp, Time};

const VERSION: u8 = 1;
const HAS_START: u8 = 1;
/// 78 hours, and so more than any setting.
const LONGEST: u64 = (1 << 48) - 1;

/// A data packet's label, and the route that its flow has reserved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ticket {
    /// What `start-time` ports read and write.
    pub label: Label,
    /// The route bits that its flow's source was given.
    pub routes: u32,
    /// How many ports with shadow state it has passed.
    pub hop: u8,
}

/// Why some bytes are no ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TicketError {
    /// There are only this many.
    #[error("it has {0} bytes, and a ticket has {length}", length = Ticket::LENGTH)]
    Short(usize),
    /// It is of this version.
    #[error("its version is {0}, and only {VERSION} is known")]
    Version(u8),
}

impl Ticket {
    /// The length of its bytes.
    pub const LENGTH: usize = 28;

    /// A ticket with these values.
    pub const fn new(label: Label, routes: u32, hop: u8) -> Self {
        Self { label, routes, hop }
    }

    /// Its bytes.
    pub fn to_bytes(&self) -> [u8; Self::LENGTH] {
        let mut bytes = [0; Self::LENGTH];
        (bytes[0], bytes[2]) = (VERSION, self.hop);
        bytes[4..8].copy_from_slice(&self.routes.to_be_bytes());
        if let Label { due: Some(due), ahead: Some(ahead), stamp: Some(stamp), .. } = self.label {
            bytes[1] = HAS_START;
            bytes[8..16].copy_from_slice(&due.as_nanos().to_be_bytes());
            for (field, span) in bytes[16..].chunks_exact_mut(6).zip([ahead, stamp.service]) {
                field.copy_from_slice(&span.as_nanos().min(LONGEST).to_be_bytes()[2..]);
            }
        }
        bytes
    }

    /// The ticket at the start of `bytes`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, TicketError> {
        let bytes: &[u8; Self::LENGTH] =
            bytes.first_chunk().ok_or(TicketError::Short(bytes.len()))?;
        if bytes[0] != VERSION {
            return Err(TicketError::Version(bytes[0]));
        }
        let number =
            |field: &[u8]| field.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
        let mut label = Label::default();
        if bytes[1] & HAS_START != 0 {
            label.due = Some(Time::from_nanos(number(&bytes[8..16])));
            label.ahead = Some(Span::nanos(number(&bytes[16..22])));
            label.stamp = Some(Stamp::new(Span::nanos(number(&bytes[22..])), Span::ZERO));
        }
        Ok(Self { label, routes: number(&bytes[4..8]) as u32, hop: bytes[2] })
    }
}
