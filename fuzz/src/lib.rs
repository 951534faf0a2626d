//! Targets for `fuzz/run`. Each takes any bytes, and panics only if qos has a fault.

mod calls;
mod files;
mod wire;

use std::sync::LazyLock;

use libfuzzer_sys::arbitrary::{self, Unstructured};
use qos_core::Registry;

/// An error only says that the bytes have run out.
type Target = fn(&mut Unstructured<'_>) -> arbitrary::Result<()>;

const TARGETS: [(&str, Target); 8] = [
    ("scenario", files::scenario),
    ("capture", files::input),
    ("trace", files::input),
    ("settings", files::settings),
    ("labels", wire::labels),
    ("messages", wire::messages),
    ("relay", wire::relay),
    ("port", calls::port),
];

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| qos_sim::registry().unwrap());

static CHOSEN: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("QOS_FUZZ").unwrap_or_default();
    let found = TARGETS.into_iter().find(|(name, _)| *name == wanted);
    found.unwrap_or_else(|| panic!("the targets are {:?}", TARGETS.map(|(name, _)| name))).1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = CHOSEN(&mut Unstructured::new(bytes));
});

fn rest<'a>(input: &mut Unstructured<'a>) -> arbitrary::Result<&'a [u8]> {
    input.bytes(input.len())
}

#[test]
fn every_target_s_checks_hold_on_random_bytes() {
    use rand::{RngExt, SeedableRng};
    let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    for (_, target) in TARGETS.into_iter().cycle().take(TARGETS.len() * 200) {
        let bytes: Vec<u8> = (0..random.random_range(0..2_000)).map(|_| random.random()).collect();
        let _ = target(&mut Unstructured::new(&bytes));
    }
}
