//! The control message and its bytes.
//!
//! Version (1 byte), kind (1), attempt (2), ports (2), flow (8) and bit/s (8), most significant first.

use qos_core::Rate;

const VERSION: u8 = 1;

/// What a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Kind {
    /// It asks each port for a rate.
    Request = 1,
    /// Every port has given it.
    Acceptance = 2,
    /// One has not. Those before it find that out from the stamps.
    Refusal = 3,
    /// The flow has ended.
    TearDown = 4,
}

/// A control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Message {
    /// What it is for.
    pub kind: Kind,
    /// Which of the flow's requests it belongs to.
    pub attempt: u16,
    /// How many ports have accepted it.
    pub ports: u16,
    /// A number that no other flow in the domain has.
    pub flow: u64,
    /// The flow's share of each link.
    pub rate: Rate,
}

/// Why some bytes are no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MessageError {
    /// It has this many bytes.
    #[error("it has {0} bytes, and a message has {length}", length = Message::LENGTH)]
    Length(usize),
    /// It is of this version.
    #[error("its version is {0}, and only {VERSION} is known")]
    Version(u8),
    /// It is of this kind.
    #[error("its kind, {0}, is not known")]
    Kind(u8),
}

impl Message {
    /// The length of its bytes.
    pub const LENGTH: usize = 22;

    /// What the egress, or the port that refused, sends back to the ingress.
    pub fn reply(self) -> Option<Self> {
        match self.kind {
            Kind::Request => Some(Self { kind: Kind::Acceptance, ..self }),
            Kind::Refusal => Some(self),
            _ => None,
        }
    }

    /// Its bytes.
    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        let mut bytes = [0; Self::LENGTH];
        bytes[..2].copy_from_slice(&[VERSION, self.kind as u8]);
        bytes[2..4].copy_from_slice(&self.attempt.to_be_bytes());
        bytes[4..6].copy_from_slice(&self.ports.to_be_bytes());
        bytes[6..14].copy_from_slice(&self.flow.to_be_bytes());
        bytes[14..].copy_from_slice(&self.rate.as_bits().to_be_bytes());
        bytes
    }

    /// The message in `bytes`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, MessageError> {
        if let Some(&version) = bytes.first().filter(|&&version| version != VERSION) {
            return Err(MessageError::Version(version));
        }
        if bytes.len() != Self::LENGTH {
            return Err(MessageError::Length(bytes.len()));
        }
        let number =
            |field: &[u8]| field.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
        let kinds = [Kind::Request, Kind::Acceptance, Kind::Refusal, Kind::TearDown];
        Ok(Self {
            kind: kinds
                .into_iter()
                .find(|&kind| kind as u8 == bytes[1])
                .ok_or(MessageError::Kind(bytes[1]))?,
            attempt: number(&bytes[2..4]) as u16,
            ports: number(&bytes[4..6]) as u16,
            flow: number(&bytes[6..14]),
            rate: Rate::bit(number(&bytes[14..])),
        })
    }
}
