//! Keeping a simulation's best effort apart, in a way that repeats.

use std::hash::{Hash, Hasher};

use qos_core::FiveTuple;
use siphasher::sip::SipHasher13;

/// Of a packet's outer and inner 5-tuples, or of its flow if it has none.
pub(crate) fn hashes_of(
    seed: u64,
    flow: usize,
    [outer, inner]: [Option<FiveTuple>; 2],
) -> [u32; 2] {
    let first = hash_of(seed, flow, outer);
    [first, if inner == outer { first } else { hash_of(seed, flow, inner) }]
}

fn hash_of(seed: u64, flow: usize, tuple: Option<FiveTuple>) -> u32 {
    let mut hasher = SipHasher13::new_with_keys(seed, 0);
    tuple.ok_or(flow as u64).hash(&mut hasher);
    hasher.finish() as u32
}
