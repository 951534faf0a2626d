//! Round robin's quanta for flows that give only a rate.
//!
//! They follow the rates, on a scale that makes the average quantum one largest packet. If some
//! flows give both a quantum and a rate, those set the scale.

use qos_core::{Contract, FlowIndex, Length, PerFlow, Size};

pub const FRACTION_BITS: u32 = 30;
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
    /// Quantum per bit/s. It is whole, so that quanta keep their proportions exactly.
    scale: u64,
    /// The scale from the next round on: within a round, all flows must have the same.
    next_scale: u64,
}

impl Quanta {
    pub fn new(max_packet: Length) -> Self {
        Self {
            max_packet,
            contributions: PerFlow::default(),
            sums: Default::default(),
            scale: 1,
            next_scale: 1,
        }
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
        self.next_scale =
            ((sums.bytes << FRACTION_BITS) / sums.rate.max(1)).clamp(1, LARGEST.into()) as u64;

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
        self.scale.saturating_mul(share.0.unsigned_abs()).clamp(1, LARGEST)
    }

    #[inline]
    pub fn begin_round(&mut self) {
        self.scale = self.next_scale;
    }

    /// The most that one round can send: every flow's quantum, and a packet left over for each.
    pub fn longest_round(&self) -> Size {
        let scaled = (u128::from(self.scale.max(self.next_scale))
            .saturating_mul(self.sums[0].rate)
            >> FRACTION_BITS)
            + 1;
        let leftovers = self.contributions.rows() as u128 * u128::from(self.max_packet.as_bytes());
        Size::bytes(u64::try_from(scaled + self.sums[1].bytes + leftovers).unwrap_or(u64::MAX))
    }
}
