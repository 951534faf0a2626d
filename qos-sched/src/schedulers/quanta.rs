//! Round robin's quanta for flows that give only a rate.
//!
//! They follow the rates, on a scale that makes the average quantum one largest packet. If some
//! flows give both a quantum and a rate, those set the scale.

use qos_core::{Contract, FlowIndex, Length, PerFlow};

pub const FRACTION_BITS: u32 = 30;
const SCALE_BITS: u32 = 32;
const LARGEST: u64 = 1 << 61;

/// A flow's own quantum if positive, or else its rate, negated.
#[derive(Clone, Copy, Default)]
pub struct Share(i64);

/// Quanta in bytes, and the rates that they stand for.
#[derive(Clone, Copy, Default)]
struct Sums {
    bytes: u128,
    rate: u128,
}

#[derive(Clone, Copy, Default)]
struct Contribution {
    is_given: bool,
    bytes: u32,
    rate: u64,
}

pub struct Quanta {
    max_packet: Length,
    contributions: PerFlow<Contribution>,
    /// Over flows without a quantum, and over flows with one.
    sums: [Sums; 2],
    /// Quantum per bit/s.
    scale: u128,
}

impl Quanta {
    pub fn new(max_packet: Length) -> Self {
        Self { max_packet, contributions: PerFlow::default(), sums: Default::default(), scale: 0 }
    }

    /// Adds, changes or removes a flow.
    pub fn set(&mut self, flow: FlowIndex, contract: Option<&Contract>) -> Share {
        let quantum = contract.and_then(|contract| contract.quantum).map(|size| size.to_length());
        let rate = contract.and_then(|contract| contract.wire_rate).unwrap_or_default().as_bits();
        let bytes = if rate == 0 { 0 } else { quantum.unwrap_or(self.max_packet).as_bytes() };
        let new = Contribution { is_given: quantum.is_some(), bytes, rate };
        let old = core::mem::replace(self.contributions.entry(flow), new);

        let sums = &mut self.sums[usize::from(old.is_given)];
        *sums = Sums {
            bytes: sums.bytes - u128::from(old.bytes),
            rate: sums.rate - u128::from(old.rate),
        };
        let sums = &mut self.sums[usize::from(new.is_given)];
        *sums = Sums { bytes: sums.bytes + u128::from(bytes), rate: sums.rate + u128::from(rate) };
        let sums = self.sums[usize::from(self.sums[1].rate > 0)];
        self.scale = (sums.bytes << (FRACTION_BITS + SCALE_BITS)) / sums.rate.max(1);

        quantum.map_or(Share(-(rate as i64)), |bytes| {
            Share(i64::from(bytes.as_bytes()) << FRACTION_BITS)
        })
    }

    /// The quantum, in bytes with `FRACTION_BITS`. Never zero.
    #[inline]
    pub fn of(&self, share: Share) -> u64 {
        if share.0 > 0 {
            return share.0 as u64;
        }
        let scaled = self.scale.saturating_mul(share.0.unsigned_abs().into()) >> SCALE_BITS;
        scaled.clamp(1, LARGEST.into()) as u64
    }
}
