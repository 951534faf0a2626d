//! The exact tests are exact: on a real port, greedy sources come within one packet of the bound.

use crate::common::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use qos_core::{Arrival, FlowId, FlowSpec, Length, Port, Span, Time};

/// In microseconds, which on this link are bytes.
#[derive(Clone, Copy, Debug)]
struct Flow {
    bytes: u64,
    xmin: u64,
    xave: u64,
    packets: u64,
    priority: u8,
}

impl Flow {
    fn spec(&self) -> FlowSpec {
        FlowSpec::new()
            .max_packet(Length::bytes(self.bytes as u32))
            .xmin(Span::micros(self.xmin))
            .xave(Span::micros(self.xave))
            .interval(Span::micros(self.xave * self.packets))
            .priority(self.priority)
    }

    fn greedy_times(self) -> impl Iterator<Item = u64> {
        (0..).map(move |count| {
            count / self.packets * self.packets * self.xave + count % self.packets * self.xmin
        })
    }
}

const HORIZON: u64 = 1_500_000;

fn flows() -> impl Strategy<Value = Vec<Flow>> {
    let flow = (50..=1_000u64, 3_000..20_000u64, 1..30u64, 1..12u64, 0..3u8);
    let flow = flow.prop_map(|(bytes, xave, ratio, packets, priority)| Flow {
        bytes,
        xmin: xave / ratio,
        xave,
        packets,
        priority,
    });
    let load =
        |flows: &[Flow]| flows.iter().map(|flow| flow.bytes as f64 / flow.xave as f64).sum::<f64>();
    prop::collection::vec(flow, 1..12)
        .prop_filter("they must fit the link", move |flows| load(flows) < 0.85)
}

/// Each flow's longest delay, behind a largest packet of best effort that has just begun.
/// The `victim` starts `offset` late, and goes last among packets that come together.
fn longest_delays(
    discipline: &str,
    specs: &[FlowSpec],
    flows: &[Flow],
    victim: usize,
    offset: u64,
    until: u64,
) -> Vec<u64> {
    let mut config = tested_by("none", link());
    config.max_packets = Some(4_000);
    let mut port: Port<(usize, Time)> = port(discipline, config);
    let ids: Vec<_> = specs.iter().map(|spec| port.add_flow(spec).unwrap()).collect();
    let mut arrivals = Vec::new();
    for (index, flow) in flows.iter().enumerate() {
        let times = flow.greedy_times().map(|time| time + if index == victim { offset } else { 0 });
        arrivals.extend(
            times
                .take_while(|&time| time <= until)
                .map(|time| (Time::ZERO + Span::micros(time), index == victim, index)),
        );
    }
    arrivals.sort_unstable();
    port.enqueue(
        Time::ZERO,
        Arrival::new(FlowId::BEST_EFFORT, Length::bytes(1_000), (0, Time::ZERO)),
        drop,
    );
    port.dequeue(Time::ZERO, drop);
    let mut longest = vec![0; flows.len()];
    for (time, _, index) in arrivals.into_iter().chain([(Time::MAX, false, 0)]) {
        while let Some(now) = port.next_wakeup().filter(|&now| now < time) {
            let (flow, arrived) = port.dequeue(now, drop).unwrap().packet;
            longest[flow] = longest[flow].max((port.link_free_at() - arrived).as_nanos());
        }
        port.enqueue(
            time,
            Arrival::new(ids[index], Length::bytes(flows[index].bytes as u32), (index, time)),
            drop,
        );
    }
    longest
}

/// The test's own statement, tried at every instant where anything falls due.
fn deadlines_can_be_met(flows: &[Flow], deadlines: &[u64]) -> bool {
    let due = flows.iter().zip(deadlines).flat_map(|(flow, deadline)| {
        flow.greedy_times()
            .map(move |time| (time + deadline, flow.bytes))
            .take_while(|&(time, _)| time < HORIZON)
    });
    let (mut due, mut total): (Vec<_>, _) = (due.collect(), 1_000);
    due.sort_unstable();
    due.into_iter().all(|(time, bytes)| {
        total += bytes;
        total <= time
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(4), ..Default::default() })]

    #[test]
    fn the_fcfs_bound_is_reached(flows in flows()) {
        let specs: Vec<_> = flows.iter().map(Flow::spec).collect();
        let reached = longest_delays("rj+fcfs", &specs, &flows, 0, 0, HORIZON).into_iter().max();
        prop_assert_eq!(Some(delays("rj+fcfs", link(), &specs)[0]), reached);
    }

    #[test]
    fn each_levels_bound_is_reached_within_a_packet(flows in flows()) {
        let specs: Vec<_> = flows.iter().map(Flow::spec).collect();
        let bounds = delays("rcsp", link(), &specs);
        for level in 0..3 {
            let members = || (0..flows.len()).filter(|&index| flows[index].priority == level);
            let Some(victim) = members().min_by_key(|&index| flows[index].bytes) else { continue };
            // The worst comes when the level's smallest packet arrives just after another of its own.
            let steps = members().flat_map(|index| flows[index].greedy_times().take_while(|&time| time < 300_000));
            let reached = steps.map(|step| {
                let own = flows[victim].greedy_times().take_while(|&time| time <= step).last().unwrap();
                longest_delays("rcsp", &specs, &flows, victim, step - own, step + bounds[victim] / 1_000)[victim]
            });
            let reached = reached.max().unwrap();
            prop_assert!((reached..=reached + MILLI).contains(&bounds[victim]), "{} for {reached}", bounds[victim]);
        }
    }

    #[test]
    fn the_shortest_deadline_that_edd_admits_is_reached(flows in flows(), deadlines in prop::collection::vec(5_000..80_000u64, 12)) {
        let (mut deadlines, last) = (deadlines[..flows.len()].to_vec(), flows.len() - 1);
        let specs = |deadlines: &[u64]| -> Vec<_> {
            flows.iter().zip(deadlines).map(|(flow, &micros)| flow.spec().hop_delay(Span::micros(micros))).collect()
        };
        let mut admits = |deadline| {
            deadlines[last] = deadline;
            let mut port = port::<()>("rj+edd", link());
            let is_admitted = specs(&deadlines).iter().all(|spec| port.add_flow(spec).is_ok());
            assert_eq!(is_admitted, deadlines_can_be_met(&flows, &deadlines), "{deadlines:?}");
            is_admitted
        };
        prop_assume!(admits(1 << 19));
        let shortest = (0..19).rev().fold(1 << 19, |good, power| if admits(good - (1 << power)) { good - (1 << power) } else { good });
        deadlines[last] = shortest;
        let longest = longest_delays("rj+edd", &specs(&deadlines), &flows, last, 0, HORIZON);
        let slack = longest.iter().zip(&deadlines).map(|(longest, deadline)| (deadline * 1_000).checked_sub(*longest)).min();
        prop_assert!(slack.flatten().is_some_and(|slack| slack <= MILLI), "{slack:?}");
    }
}
