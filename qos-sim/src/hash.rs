//! Keeping a simulation's best effort apart, in a way that repeats.

use std::hash::{Hash, Hasher};

use qos_core::FiveTuple;
use siphasher::sip::SipHasher13;

/// Of a packet's 5-tuple if it has one, and else of its flow.
pub(crate) fn hash_of(seed: u64, flow: usize, tuple: Option<FiveTuple>) -> u32 {
    let mut hasher = SipHasher13::new_with_keys(seed, 0);
    tuple.ok_or(flow as u64).hash(&mut hasher);
    hasher.finish() as u32
}
