//! A tree shares its link as hierarchical max-min sharing does, and keeps to its ceilings.

use crate::common::{Bench, SECOND, rated};
use qos_core::{Choice, ClassSpec, FlowSpec, PortConfig, Rate, Size, Time};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

const LINK: u64 = 100_000_000;

/// A class if it has children, and else a flow that always has packets, or never.
#[derive(Debug, Default)]
struct Node {
    rate: u64,
    ceil: Option<u64>,
    scheduler: &'static str,
    is_idle: bool,
    children: Vec<Node>,
}

impl Node {
    /// Its children's rates leave some of its own unused.
    fn random(random: &mut Pcg64Mcg, rate: u64, depth: u32, schedulers: &[&'static str]) -> Self {
        if depth == 0 || rate < LINK / 50 {
            return Self { rate, is_idle: random.random_bool(0.2), ..Self::default() };
        }
        let weights: Vec<u64> =
            (0..random.random_range(1..5)).map(|_| random.random_range(1..8)).collect();
        let total = weights.iter().sum::<u64>() + random.random_range(0..3);
        let child = |weight: &u64| {
            let depth = if random.random_bool(0.2) { 0 } else { depth - 1 };
            Self::random(random, rate * weight / total, depth, schedulers)
        };
        let children = weights.iter().map(child).collect();
        let ceil = (rate < LINK && random.random_bool(0.4))
            .then(|| rate * random.random_range(10..25) / 10);
        Self {
            rate,
            ceil,
            scheduler: schedulers[random.random_range(0..schedulers.len())],
            is_idle: false,
            children,
        }
    }

    fn demand(&self) -> f64 {
        let wanted = match self.children.is_empty() {
            true => {
                if self.is_idle {
                    0.0
                } else {
                    f64::INFINITY
                }
            }
            false => self.children.iter().map(Self::demand).sum(),
        };
        self.ceil.map_or(wanted, |ceil| wanted.min(ceil as f64))
    }

    /// Water-filling: each flow's rate, if this node gets `supply`.
    fn fair_rates(&self, supply: f64, rates: &mut Vec<f64>) {
        if self.children.is_empty() {
            return rates.push(supply);
        }
        let at_level = |child: &Self, level: f64| child.demand().min(child.rate as f64 * level);
        let (mut low, mut high) = (0.0, 1e6);
        for _ in 0..80 {
            let level = f64::midpoint(low, high);
            let used: f64 = self.children.iter().map(|child| at_level(child, level)).sum();
            *(if used < supply { &mut low } else { &mut high }) = level;
        }
        self.children.iter().for_each(|child| child.fair_rates(at_level(child, low), rates));
    }

    /// Adds its children to the port, and notes which flows are busy.
    fn install(&self, bench: &mut Bench, name: Option<&str>, busy: &mut Vec<usize>) {
        for (at, child) in self.children.iter().enumerate() {
            if child.children.is_empty() {
                let mut spec = rated(Rate::bit(child.rate));
                spec.class = name.map(String::from);
                busy.extend((!child.is_idle).then_some(bench.flows.len()));
                bench.flows.push(bench.port.add_flow(&spec).unwrap());
            } else {
                let mut spec =
                    ClassSpec::new(Rate::bit(child.rate)).scheduler(Choice::new(child.scheduler));
                (spec.parent, spec.ceil) = (name.map(String::from), child.ceil.map(Rate::bit));
                let own = format!("{}.{at}", name.unwrap_or_default());
                bench.port.set_class(Time::ZERO, &own, &spec, drop).unwrap();
                child.install(bench, Some(&own), busy);
            }
        }
    }
}

/// Keeps the flows backlogged until `end`.
fn saturate(bench: &mut Bench, flows: &[usize], end: u64, mut length: impl FnMut(usize) -> u32) {
    flows
        .iter()
        .flat_map(|&flow| [flow; 2])
        .for_each(|flow| bench.enqueue((0, flow, length(flow))));
    while let Some(now) = bench.port.next_wakeup().map(Time::as_nanos).filter(|&now| now < end) {
        assert!(bench.poll(now));
        let flow = bench.offered[bench.sent.last().unwrap().packet].1;
        bench.enqueue((now, flow, length(flow)));
    }
}

fn link() -> PortConfig {
    PortConfig::new(Rate::bit(LINK))
}

#[test]
fn shares_are_max_min_within_a_percent() {
    const SECONDS: u64 = 8;
    let mut compared = 0;
    for seed in 0..120 {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let schedulers =
            [&["wf2q+"][..], &["drr"], &["scfq"], &["wf2q+", "drr", "scfq"]][seed as usize % 4];
        let root = Node::random(random, LINK, 2 + seed as u32 % 7, schedulers);
        let (mut bench, mut busy, mut fair) = (
            Bench::new(&format!("tree(scheduler={})", root.scheduler), link(), &[]),
            vec![],
            vec![],
        );
        root.install(&mut bench, None, &mut busy);
        root.fair_rates(LINK as f64, &mut fair);
        saturate(&mut bench, &busy, SECONDS * SECOND, |flow| {
            [1_500, 400, random.random_range(64..=1_522)][flow % 3]
        });
        for flow in busy {
            let (sent, due) = (bench.sent_bytes(flow) as f64, fair[flow] * SECONDS as f64 / 8.0);
            // The run ends in the middle of somebody's turn.
            assert!(
                (sent - due).abs() <= (due / 100.0).max(3_000.0),
                "seed {seed}, flow {flow}: {sent} bytes for {due}\n{root:?}"
            );
            compared += 1;
        }
    }
    assert!(compared > 1_000, "{compared}");
}

#[test]
fn a_class_on_its_own_sends_as_a_token_bucket_would() {
    for (ceil, burst, at_once) in
        [(Rate::bit(3_000_001), None, 1), (Rate::gbit(69), Some(Size::bytes(6_088)), 4)]
    {
        let mut bench = Bench::new("tree", PortConfig::new(Rate::gbit(10_000)), &[]);
        let mut spec = ClassSpec::new(Rate::mbit(1)).ceil(ceil);
        spec.burst = burst;
        bench.port.set_class(Time::ZERO, "plan", &spec, drop).unwrap();
        bench.flows.push(bench.port.add_flow(&FlowSpec::new().class("plan")).unwrap());
        // A long silence buys nothing more.
        let bench = bench.run([(0, 0, 1_522)].into_iter().chain([(SECOND, 0, 1_522); 600]));
        for (count, sent) in (1u64..).zip(&bench.sent[1..]).skip(at_once as usize) {
            let earliest =
                SECOND + ceil.time_for(Size::bytes((count - at_once) * 1_522)).as_nanos();
            // The packet itself takes 1.2 ns.
            assert!(
                (earliest..=earliest + 3).contains(&sent.time),
                "{count}: {sent:?} for {earliest}"
            );
        }
    }
}

#[test]
fn a_class_that_was_kept_below_its_ceiling_saves_up_only_its_lag() {
    let mut bench = Bench::new("tree", link(), &[rated(Rate::mbit(90))]);
    bench
        .port
        .set_class(Time::ZERO, "plan", &ClassSpec::new(Rate::mbit(10)).ceil(Rate::mbit(20)), drop)
        .unwrap();
    bench.flows.push(bench.port.add_flow(&FlowSpec::new().class("plan")).unwrap());
    saturate(&mut bench, &[0, 1], SECOND, |_| 1_522);
    bench.port.remove_flow(Time::from_nanos(SECOND), bench.flows[0], drop).unwrap();
    let before = bench.sent_bytes(1);
    let mut bench = bench.offer([(SECOND, 1, 1_522); 300]);
    bench.send_before(SECOND + SECOND / 10);
    // A tenth of a second at the ceiling, the burst, and two packets of lag.
    assert!((250_000..=250_000 + 3 * 1_522).contains(&(bench.sent_bytes(1) - before)));
}

#[test]
fn within_a_class_priorities_are_strict_and_fcfs_goes_by_arrival() {
    for (scheduler, expected) in [("sp", [3, 5, 1, 2, 4, 0]), ("fcfs", [1, 2, 3, 4, 5, 0])] {
        let mut bench = Bench::new("tree", link(), &[]);
        let spec = ClassSpec::new(Rate::mbit(10)).scheduler(Choice::new(scheduler));
        bench.port.set_class(Time::ZERO, "home", &spec, drop).unwrap();
        bench.flows.push(bench.port.best_effort_of("home").unwrap());
        for priority in [1, 0] {
            bench.flows.push(
                bench.port.add_flow(&FlowSpec::new().class("home").priority(priority)).unwrap(),
            );
        }
        assert_eq!(bench.run([0, 1, 1, 2, 1, 2].map(|flow| (0, flow, 500))).order(), expected);
    }
}

#[test]
fn flows_without_a_rate_share_what_their_class_has_left() {
    for scheduler in ["wf2q+", "drr", "scfq", "vc"] {
        let mut bench = Bench::new("tree", link(), &[]);
        let spec = ClassSpec::new(Rate::mbit(50)).scheduler(Choice::new(scheduler));
        bench.port.set_class(Time::ZERO, "home", &spec, drop).unwrap();
        for spec in [rated(Rate::mbit(30)), FlowSpec::new()] {
            bench.flows.push(bench.port.add_flow(&spec.class("home")).unwrap());
        }
        bench.flows.push(bench.port.best_effort_of("home").unwrap());
        saturate(&mut bench, &[0, 1, 2, crate::common::BEST_EFFORT], 2 * SECOND, |_| 1_000);
        for (flow, mbit) in [(0, 30), (1, 10), (2, 10), (crate::common::BEST_EFFORT, 50)] {
            assert!(
                bench.sent_bytes(flow).abs_diff(mbit * 250_000) <= 8_000,
                "{scheduler}: {flow} sent {}",
                bench.sent_bytes(flow)
            );
        }
    }
}
