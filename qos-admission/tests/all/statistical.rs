//! Statistical admission beside the deterministic test, and against the worst sources of its model.

use qos_admission::path::{Request, establish};
use qos_core::{Arrival, FlowId, FlowSpec, Length, Port, PortConfig, Span, Time};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::common::*;

const REGULATED: &str = "statistical(model=regulated, probability=0.01)";

fn small() -> PortConfig {
    let mut config = link();
    (config.max_packets, config.reserves_buffers) = (Some(10_000), false);
    config
}

fn fit(discipline: &str, test: &str, spec: &FlowSpec) -> usize {
    let mut port = port::<()>(discipline, tested_by(test, small()));
    (0..).take_while(|_| port.add_flow(spec).is_ok()).count()
}

#[test]
fn neither_model_admits_fewer_than_the_deterministic_test() {
    let spaced = [(1, 10, 100), (10, 50, 500), (20, 40, 80), (50, 50, 50), (2, 100, 200)]
        .map(|(xmin, xave, interval)| ("rcsp", spaced(xmin, xave, interval)));
    let buckets = [bucket(100, 1_000), bucket(400, 8_000)].map(|spec| ("token-bucket+sp", spec));
    for (discipline, spec) in spaced.into_iter().chain(buckets) {
        for millis in [5, 20, 60, 200] {
            let spec = spec.clone().hop_delay(Span::millis(millis));
            let sure = fit(discipline, "sp", &spec);
            for test in ["statistical", REGULATED] {
                assert!(fit(discipline, test, &spec) >= sure, "{test}, {millis} ms, {spec:?}");
            }
        }
    }
}

/// Flows of one kind, which send their whole burst at once, as often as their rate allows.
#[derive(Clone, Copy)]
struct Kind {
    kbit: u64,
    packets: u64,
    millis: u64,
    priority: u8,
}

impl Kind {
    fn spec(self) -> FlowSpec {
        let spec = bucket(self.kbit, self.packets * 1_000).priority(self.priority);
        spec.hop_delay(Span::millis(self.millis))
    }

    fn period(self) -> u64 {
        self.packets * 8_000_000_000 / self.kbit
    }
}

/// The share of each flow's packets that miss, for the worst kind. Each trial has new random phases,
/// and counts its second period. `phases` is the part of a period that they are spread over.
fn worst_share_of_misses(flows: &[Kind], phases: f64, trials: usize) -> f64 {
    let mut random = Pcg64::seed_from_u64(23);
    let mut port: Port<(u64, Kind)> = port("sp", tested_by("none", small()));
    let handles: Vec<FlowId> =
        flows.iter().map(|kind| port.add_flow(&kind.spec()).unwrap()).collect();
    let longest = flows.iter().map(|kind| kind.period()).max().unwrap();
    let (mut counts, mut start) = ([[0u32; 2]; 2], 0);
    for _ in 0..trials {
        let mut bursts = Vec::new();
        for (at, kind) in flows.iter().enumerate() {
            let phase = (random.random::<f64>() * phases * kind.period() as f64) as u64;
            bursts.extend(
                (phase..3 * longest).step_by(kind.period() as usize).map(|time| (start + time, at)),
            );
        }
        bursts.sort_unstable();
        for (time, at) in
            bursts.into_iter().map(|(time, at)| (time, Some(at))).chain([(u64::MAX, None)])
        {
            while let Some(now) = port.next_wakeup().filter(|now| now.as_nanos() < time) {
                let (arrived, kind) = port.dequeue(now, |_| panic!("a loss")).unwrap().packet;
                if (longest..2 * longest).contains(&(arrived - start)) {
                    let is_late = port.link_free_at().as_nanos() - arrived > kind.millis * MILLI;
                    counts[usize::from(kind.priority)][usize::from(is_late)] += 1;
                }
            }
            let Some(at) = at else { break };
            let packet = || Arrival::new(handles[at], Length::bytes(1_000), (time, flows[at]));
            let burst = (0..flows[at].packets).map(|_| packet());
            port.enqueue_burst(Time::from_nanos(time), burst, |_| panic!("a loss"));
        }
        start = port.link_free_at().as_nanos().max(start + 3 * longest);
    }
    let shares = counts.map(|[kept, late]| f64::from(late) / f64::from((kept + late).max(1)));
    shares[0].max(shares[1])
}

/// Adds the kinds in turn until one is refused.
fn admitted(test: &str, kinds: &[Kind]) -> Vec<Kind> {
    let mut port = port::<()>("token-bucket+sp", tested_by(test, small()));
    kinds.iter().copied().cycle().take_while(|kind| port.add_flow(&kind.spec()).is_ok()).collect()
}

#[test]
fn periodic_bursts_at_random_phases_miss_less_often_than_promised() {
    let kind = |kbit, packets, millis, priority| Kind { kbit, packets, millis, priority };
    for kinds in [
        &[kind(40, 1, 15, 0)][..],
        &[kind(50, 4, 50, 0)],
        &[kind(20, 1, 40, 0), kind(100, 5, 40, 0)],
        &[kind(50, 2, 20, 0), kind(50, 2, 60, 1)],
    ] {
        let flows = admitted(REGULATED, kinds);
        let (count, sure) = (flows.len(), admitted("sp", kinds).len());
        let share = worst_share_of_misses(&flows, 1.0, 100);
        assert!(count > 2 * sure && share <= 0.01, "{count} flows for {sure}: {share}");
        // The same flows do miss once they are in step, so the bound rests on their independence.
        assert!(worst_share_of_misses(&flows, 0.001, 1) > 0.3, "{count} flows");
    }
}

/// A packet is late for sure if `k` others came in the `u` before it, and `k + 1` take longer than
/// `u` and its delay. That is one binomial tail, and no sound test can admit past it.
#[test]
fn the_regulated_model_stays_below_an_exact_binomial_tail() {
    let kind = Kind { kbit: 8, packets: 1, millis: 10, priority: 0 };
    let least_chance = |flows: usize| {
        let tails = (1..500).map(|u: usize| {
            let (others, share) = ((flows - 1) as f64, u as f64 / 1_000.0);
            let chances = (0..flows).scan(others * (-share).ln_1p(), |log, k| {
                let ratio = (others - k as f64) / (k + 1) as f64 * share / (1.0 - share);
                Some(std::mem::replace(log, *log + ratio.ln()).exp())
            });
            chances.skip(u + 10).sum::<f64>()
        });
        tails.fold(0.0, f64::max)
    };
    let count = admitted(REGULATED, &[kind]).len();
    // Nor is it useless: the link's 1,000 flows would not do, and the deterministic test takes 9.
    assert!(least_chance(count) <= 0.01 && least_chance(900) > 0.01 && count > 450, "{count}");
}

#[test]
fn flows_that_have_shared_a_port_count_at_their_worst() {
    let spec = bucket(40, 1_000).hop_delay(Span::millis(15));
    let mut fast = small();
    fast.link.rate = qos_core::Rate::mbit(1_000);
    let mut ports =
        [fast, tested_by(REGULATED, small())].map(|own| port::<()>("token-bucket+sp", own));
    let request = Request::new(spec, [0, 1]);
    let answers = (0..).map(|_| establish(&mut ports, Time::ZERO, &request, |_, _| ()).err());
    // Their bursts take 1 ms each, as does the packet in service.
    let (count, refusal) =
        answers.enumerate().find_map(|(count, own)| Some((count, own?))).unwrap();
    assert!(count == 14 && refusal.to_string().contains("not independent"), "{count}: {refusal}");
}

#[test]
fn a_wrong_model_is_named() {
    let error = |test| {
        Port::<()>::new(&registry(), "rcsp", tested_by(test, small()))
            .map(drop)
            .unwrap_err()
            .to_string()
    };
    assert!(error("statistical(model=regulate)").contains("did you mean `regulated`"));
    assert!(error("statistical(model=regulated, gamma=2)").contains("no `gamma`"));
}
