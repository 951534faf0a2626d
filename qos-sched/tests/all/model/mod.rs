//! A port written straight from the formulas: slow, obvious and in exact fractions.

mod regulators;
mod schedulers;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::ToPrimitive;
pub use schedulers::Rule;

use crate::common::{Departure, Offer};

pub type Exact = BigRational;

pub fn exact(value: u64) -> Exact {
    Exact::from_integer(BigInt::from(value))
}

fn ceil(time: &Exact) -> u64 {
    time.ceil().to_integer().to_u64().unwrap()
}

/// Nanoseconds for `bytes` at `rate`.
fn duration(bytes: u64, rate: u64) -> Exact {
    exact(bytes * 8_000_000_000) / exact(rate)
}

#[derive(Clone, Debug)]
pub struct Flow {
    pub rate: u64,
    pub burst: u64,
    pub xmin: u64,
    pub xave: u64,
    pub interval: u64,
    pub priority: u8,
    pub hop_delay: u64,
    pub quantum: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub number: usize,
    /// Best effort is the flow after the last.
    pub flow: usize,
    pub bytes: u64,
    pub eligible: u64,
}

/// What is sent, in order, and the numbers of what is dropped.
pub fn run(
    link: u64,
    regulator: &str,
    rule: Rule,
    flows: &[Flow],
    trace: &[Offer],
) -> (Vec<Departure>, Vec<usize>) {
    let (mut held, mut dropped) = regulators::regulate(regulator, flows, trace);
    held.sort_by_key(|packet| (packet.eligible, packet.number));
    let mut scheduler = schedulers::Scheduler::new(rule, link, flows);
    let (mut sent, mut link_free) = (Vec::new(), exact(0));
    while !held.is_empty() || !scheduler.is_empty() {
        if scheduler.is_empty() {
            link_free = link_free.max(exact(held[0].eligible));
        }
        // A host's clock has whole nanoseconds, so it chooses at the next one.
        while held.first().is_some_and(|next| next.eligible <= ceil(&link_free)) {
            let packet = held.remove(0);
            let was_empty = scheduler.is_empty();
            if !scheduler.push(packet) {
                dropped.push(packet.number);
            } else if was_empty {
                link_free = link_free.max(exact(packet.eligible));
            }
        }
        if let Some((packet, deadline)) = scheduler.pop(ceil(&link_free)) {
            link_free += duration(packet.bytes, link);
            let (eligible, time) = (packet.eligible, ceil(&link_free));
            sent.push(Departure {
                packet: packet.number,
                eligible,
                deadline: deadline.as_ref().map(ceil),
                time,
            });
        }
    }
    dropped.sort_unstable();
    (sent, dropped)
}
