//! Packets as they pass between the host and the port.

use crate::{DropReason, FlowId, Length, Time};

/// A packet on its way in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Arrival<P> {
    /// Its flow.
    pub flow: FlowId,
    /// Its length, without the link's overhead.
    pub length: Length,
    /// The packet, or a handle to it.
    pub packet: P,
}

impl<P> Arrival<P> {
    /// A packet of `flow`.
    #[inline]
    pub const fn new(flow: FlowId, length: Length, packet: P) -> Self {
        Self { flow, length, packet }
    }
}

/// A packet for the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sent<P> {
    /// Its flow.
    pub flow: FlowId,
    /// Its length.
    pub length: Length,
    /// The packet.
    pub packet: P,
    /// When it became eligible, if the port [reports that](crate::PortConfig::report_eligibility).
    pub eligible: Option<Time>,
    /// Its deadline, under a scheduler that has them.
    pub deadline: Option<Time>,
}

/// A packet that comes back unsent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped<P> {
    /// Its flow.
    pub flow: FlowId,
    /// Its length.
    pub length: Length,
    /// The packet.
    pub packet: P,
    /// Why.
    pub reason: DropReason,
}
