//! What a run tells an observer.

use qos_core::{Length, Rate, Size, Span, Time};

/// Something that happened in a run. Ports are named by their places in the scenario.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A packet left a port.
    #[non_exhaustive]
    Sent {
        /// The port.
        port: usize,
        /// The name of its flow.
        flow: &'a str,
        /// A number for that flow. They are handed out from 0, the scenario's flows first.
        flow_number: usize,
        /// Its length.
        length: Length,
        /// When it came to this port.
        arrived: Time,
        /// If this was its last port, its delay since it came to the first.
        delay: Option<Span>,
    },
    /// What a port holds may have changed.
    #[non_exhaustive]
    Queue {
        /// The port.
        port: usize,
        /// What it now holds.
        size: Size,
    },
    /// A port's signalling was held against the truth.
    #[non_exhaustive]
    Reservations {
        /// The port.
        port: usize,
        /// What it takes to be reserved.
        bound: Rate,
        /// What is.
        reserved: Rate,
        /// The sum of the stamps that its `dps-estimate` has seen.
        stamped: Size,
    },
}
