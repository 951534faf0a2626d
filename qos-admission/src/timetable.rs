//! The bound at a port whose flows carry start times.
//!
//! A packet leaves within its flow's delay of its start time, and start times are a packet's time
//! at the flow's rate apart. The ingress sees to that, whatever the flow sends.

use qos_core::{Bound, Bucket, Contract, Demand, Length, Link, Promise, Role, Span};

use crate::envelope::{BYTE, Line, bits, div_ceil, nanos};
use crate::rate_latency::local_burst_time;

/// What a flow's packets can amount to on the wire, before any jitter. A packet counts as no
/// shorter than `least`.
#[inline]
pub fn on_wire(demand: &Demand, least: Length, overhead: Length) -> Line {
    let charged = |length: Length| i128::from((length.max(least) + overhead).as_bytes());
    let (shortest, rate) = (i128::from(demand.min_packet.as_bytes().max(1)), bits(demand.rate));
    let rate = match charged(demand.min_packet) {
        same if same <= shortest => rate,
        longer => div_ceil(rate * longer, shortest),
    };
    Line { burst: charged(demand.max_packet) * BYTE, rate }
}

/// The most whose start times can lie within any time.
pub fn envelope(demand: &Demand, link: &Link) -> Line {
    let Line { burst, rate } = on_wire(demand, Length::bytes(0), link.overhead);
    Line { burst: burst + rate * nanos(demand.jitter), rate }
}

/// The longest from a packet's arrival at the ingress to its start time.
pub fn first_wait(flow: &Contract, link: &Link) -> Result<Span, &'static str> {
    let shortest = flow.regulation.stamping().map_or(Span::ZERO, |stamping| stamping.shortest);
    Ok(local_burst_time(flow, link)?.0 - shortest)
}

/// For a flow that has passed the port's test.
pub fn promise(flow: &Contract, link: &Link) -> Promise {
    let stamping = flow.regulation.stamping().unwrap_or_default();
    let timetable = stamping.timetable.unwrap_or_default();
    let (demand, delay) = (timetable.demand, timetable.demand.delay.unwrap_or_default());
    let wait = match stamping.role {
        _ if flow.is_transit => return Promise::Firm(Bound::default()),
        Role::Ingress => first_wait(flow, link),
        _ => Ok(delay + flow.upstream.link_jitter + timetable.skew.unwrap_or_default().times(2)),
    };
    wait.map_or_else(Promise::Nothing, |wait| {
        let mut bound = Bound::default();
        bound.delay = wait + delay;
        // At a gateway the wait for the circuit is part of the link's jitter, and takes buffer too.
        let stay = bound.delay + demand.jitter + link.jitter;
        bound.buffer = Bucket { rate: demand.rate, burst: demand.max_packet.into() }.most_in(stay);
        Promise::Firm(bound)
    })
}
