//! The trait for deciding whether a flow fits.

use alloc::string::String;

use crate::{Contract, Size, Span};

/// What an admitted flow can count on at one port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Promise {
    /// The longest that a packet waits, from eligibility to its last bit.
    pub delay: Option<Span>,
    /// The most by which the delays of two packets differ.
    pub jitter: Option<Span>,
    /// The buffer that the port sets aside for the flow.
    pub buffer: Option<Size>,
}

/// Why a flow does not fit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    message: String,
}

impl Refusal {
    /// A refusal whose message says what did not fit, and by how much.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into() }
    }
}

/// Decides whether a flow fits beside those already admitted.
pub trait Admission: Send {
    /// The promise that a flow would get, in place of the admitted flow `replaced` if there is
    /// one. Changes nothing.
    fn test(&self, flow: &Contract, replaced: Option<&Contract>) -> Result<Promise, Refusal>;

    /// Counts a flow that has passed `test`.
    fn admit(&mut self, flow: &Contract);

    /// Stops counting an admitted flow.
    fn release(&mut self, flow: &Contract);
}
