//! Each regulator and scheduler gives the model's order, times and drops on random traffic.

use crate::common::{BEST_EFFORT, Bench, Offer, roomy};
use crate::model::{Flow, Rule};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use qos_core::{FlowSpec, Rate, Size, Span};

/// Round numbers make keys tie, and odd ones make fractions matter.
fn round_or_odd(step: u64, most: u64) -> impl Strategy<Value = u64> {
    prop_oneof![3 => (1..=most).prop_map(move |count| count * step), 1 => step..=step * most]
}

fn flow() -> impl Strategy<Value = Flow> {
    let spacing = (round_or_odd(100_000, 8), 1..4u64, 1..5u64, 0..100_000u64);
    let quantum = prop_oneof![20..100u64, round_or_odd(500, 6)];
    (
        round_or_odd(500_000, 8),
        round_or_odd(500, 8),
        spacing,
        0..3u8,
        round_or_odd(500_000, 8),
        quantum,
    )
        .prop_map(|(rate, burst, (xmin, ratio, n, rest), priority, hop_delay, quantum)| {
            let (xave, interval) = (xmin * ratio, xmin * ratio * n + rest);
            Flow { rate, burst, xmin, xave, interval, priority, hop_delay, quantum }
        })
}

fn trace() -> impl Strategy<Value = Vec<Offer>> {
    let gap =
        prop_oneof![8 => Just(0), 8 => round_or_odd(200_000, 6), 1 => round_or_odd(10_000_000, 2)];
    let packet = (gap, 0..6usize, round_or_odd(250, 6));
    prop::collection::vec(packet, 1..120).prop_map(|packets| {
        let mut now = 0;
        let timed = packets.into_iter().map(|(gap, flow, bytes)| {
            now += gap;
            (now, flow, bytes as u32)
        });
        timed.collect()
    })
}

fn spec(flow: &Flow) -> FlowSpec {
    FlowSpec::new()
        .rate(Rate::bit(flow.rate))
        .burst(Size::bytes(flow.burst))
        .xmin(Span::nanos(flow.xmin))
        .xave(Span::nanos(flow.xave))
        .interval(Span::nanos(flow.interval))
        .priority(flow.priority)
        .hop_delay(Span::nanos(flow.hop_delay))
        .quantum(Size::bytes(flow.quantum))
        .group(flow.priority.into())
}

fn bsfq() -> impl Strategy<Value = Rule> {
    // Narrow bins put packets beyond the ring, and few bins make it drop them.
    let width = prop_oneof![round_or_odd(100, 5), round_or_odd(1_000_000, 5)];
    (width, prop_oneof![Just(1 << 40), 2..30u64])
        .prop_map(|(width, bins)| Rule::Bsfq { width, bins })
}

macro_rules! matches_the_model {
    ($($test:ident: $rule:expr;)*) => {
        proptest! {
            #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(2), ..Default::default() })]
            $(#[test]
            fn $test(
                rule in $rule,
                regulator in prop::sample::select(&["none", "token-bucket", "rj", "rj-frame", "ats"][..]),
                link in prop_oneof![Just(10_000_000), 5_000_000..20_000_000u64],
                flows in prop::collection::vec(flow(), 1..6),
                trace in trace(),
            ) {
                compare(rule, regulator, link, &flows, trace)?;
            })*
        }
    };
}

fn compare(
    rule: Rule,
    regulator: &str,
    link: u64,
    flows: &[Flow],
    mut trace: Vec<Offer>,
) -> Result<(), TestCaseError> {
    for (_, flow, _) in trace.iter_mut().filter(|(_, flow, _)| *flow >= flows.len()) {
        // Best effort's quantum is the product's own choice, which is tested by its shares.
        *flow = if rule == Rule::Drr { *flow % flows.len() } else { BEST_EFFORT };
    }
    let scheduler = match rule {
        Rule::Bsfq { width, bins } => format!("bsfq(bin={width}ns, bins={bins})"),
        Rule::Wf2q => "wf2q+".into(),
        _ => format!("{rule:?}"),
    };
    let specs: Vec<_> = flows.iter().map(spec).collect();
    let bench = Bench::new(&format!("{regulator}+{scheduler}"), roomy(Rate::bit(link)), &specs)
        .run(trace.clone());
    let mut dropped: Vec<_> = bench.dropped.iter().map(|(packet, _)| *packet).collect();
    dropped.sort_unstable();
    prop_assert_eq!((bench.sent, dropped), crate::model::run(link, regulator, rule, flows, &trace));
    Ok(())
}

matches_the_model! {
    fcfs: Just(Rule::Fcfs);
    sp: Just(Rule::Sp);
    edd: Just(Rule::Edd);
    vc: Just(Rule::Vc);
    wfq: Just(Rule::Wfq);
    scfq: Just(Rule::Scfq);
    wf2q: Just(Rule::Wf2q);
    drr: Just(Rule::Drr);
    bin_sort: bsfq();
}
