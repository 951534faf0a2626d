//! A link that keeps its own time, so that no test depends on the port's idea of it.

use std::collections::VecDeque;

use qos_core::{Framing, Link, Rate, Span, Time};

pub fn bytes_on_wire(link: &Link, bytes: u32) -> u64 {
    let frame = (bytes + link.overhead.as_bytes()).saturating_sub(link.stripped.as_bytes());
    let frame = u64::from(frame.max(link.min_frame.as_bytes()).max(1));
    match link.framing {
        Framing::Atm => frame.div_ceil(48) * 53,
        Framing::Ptm => frame + frame.div_ceil(64),
        _ => frame,
    }
}

/// Sends what it is handed in order, and each bit at the rate of that instant.
pub struct Wire<P> {
    pub rate: Rate,
    now: Time,
    /// Each packet with what is left of it, in bit/s × ns.
    queue: VecDeque<(P, u128)>,
}

impl<P> Wire<P> {
    pub fn new(rate: Rate) -> Self {
        Self { rate, now: Time::ZERO, queue: VecDeque::new() }
    }

    pub fn push(&mut self, packet: P, bytes: u64) {
        self.queue.push_back((packet, u128::from(bytes) * 8_000_000_000));
    }

    /// Returns the packets whose last bit leaves by `time`, and when it does.
    pub fn run_until(&mut self, time: Time) -> Vec<(P, Time)> {
        let rate = u128::from(self.rate.as_bits());
        let (all, mut used, mut gone) =
            (rate * u128::from((time - self.now).as_nanos()), 0, vec![]);
        while let Some((packet, rest)) = self.queue.pop_front() {
            if used + rest > all {
                self.queue.push_front((packet, used + rest - all));
                break;
            }
            used += rest;
            gone.push((packet, self.now + Span::nanos((used / rate) as u64)));
        }
        self.now = time;
        gone
    }
}
