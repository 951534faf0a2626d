//! What a flow may send, and a source that cannot send more.

use qos_core::{FlowSpec, Length, Rate, Size, Span};

/// The largest packet of every flow and link, in bytes.
pub const LONG: u32 = 1_000;

/// Times are in nanoseconds, here and in the whole host.
#[derive(Clone, Copy, Debug)]
pub enum Contract {
    Bucket { rate: Rate, burst_bytes: u64 },
    Spacing { xmin: u64, xave: u64, packets_per_interval: usize },
}

pub fn nanos_for(bytes: u64, rate: Rate) -> u64 {
    (bytes * 8_000_000_000).div_ceil(rate.as_bits())
}

impl Contract {
    pub fn spec(self, shortest: u32) -> FlowSpec {
        let sizes =
            FlowSpec::new().min_packet(Length::bytes(shortest)).max_packet(Length::bytes(LONG));
        match self {
            Self::Bucket { rate, burst_bytes } => sizes.rate(rate).burst(Size::bytes(burst_bytes)),
            Self::Spacing { xmin, xave, packets_per_interval } => sizes
                .xmin(Span::nanos(xmin))
                .xave(Span::nanos(xave))
                .interval(Span::nanos(xave * packets_per_interval as u64)),
        }
    }

    /// The time between long packets that the flow can keep up.
    pub fn period(self) -> u64 {
        match self {
            Self::Bucket { rate, .. } => nanos_for(LONG.into(), rate),
            Self::Spacing { xave, .. } => xave,
        }
    }
}

pub struct Source {
    contract: Contract,
    bucket_full_at: u64,
    sent_at: Vec<u64>,
}

impl Source {
    pub fn new(contract: Contract) -> Self {
        Self { contract, bucket_full_at: 0, sent_at: Vec::new() }
    }

    /// Sends a packet as soon after `wanted` as the contract allows, and says when.
    pub fn send(&mut self, wanted: u64, bytes: u32) -> u64 {
        let mut time = wanted.max(self.sent_before(1).unwrap_or(0));
        match self.contract {
            Contract::Bucket { rate, burst_bytes } => {
                // Both roundings make the source slower, never faster.
                let may_lack = (burst_bytes - u64::from(bytes)) * 8_000_000_000 / rate.as_bits();
                time = time.max(self.bucket_full_at.saturating_sub(may_lack));
                self.bucket_full_at = self.bucket_full_at.max(time) + nanos_for(bytes.into(), rate);
            }
            Contract::Spacing { xmin, xave, packets_per_interval } => {
                let interval = xave * packets_per_interval as u64;
                time = time.max(self.sent_before(1).map_or(0, |at| at + xmin));
                time =
                    time.max(self.sent_before(packets_per_interval).map_or(0, |at| at + interval));
            }
        }
        self.sent_at.push(time);
        time
    }

    fn sent_before(&self, packets: usize) -> Option<u64> {
        self.sent_at.iter().nth_back(packets - 1).copied()
    }
}
