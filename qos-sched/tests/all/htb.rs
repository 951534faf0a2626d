//! Under `htb` each child gets its rate first, and what is left goes by priority.

use crate::common::{Bench, SECOND};
use qos_core::{Choice, ClassSpec, PortConfig, Rate, Time};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

const LINK: u64 = 100_000_000;

/// A class. One without children has best effort that always has packets, or never.
#[derive(Clone, Debug, Default)]
struct Class {
    rate: u64,
    ceil: Option<u64>,
    priority: u8,
    is_idle: bool,
    children: Vec<Class>,
}

fn leaf(kbit: u64, ceil_kbit: u64, priority: u8) -> Class {
    Class { rate: kbit * 1_000, ceil: Some(ceil_kbit * 1_000), priority, ..Class::default() }
}

/// Shares `supply` by weight, giving none more than it wants. Each claim is a weight and a want.
fn water_fill(supply: f64, claims: &[(f64, f64)]) -> Vec<f64> {
    let at_level = |level: f64| claims.iter().map(move |(weight, want)| want.min(weight * level));
    let (mut low, mut high) = (0.0, 1e6);
    for _ in 0..80 {
        let level = f64::midpoint(low, high);
        *(if at_level(level).sum::<f64>() < supply { &mut low } else { &mut high }) = level;
    }
    at_level(low).collect()
}

impl Class {
    fn random(random: &mut Pcg64Mcg, rate: u64, depth: u32) -> Self {
        let weights = (0..random.random_range(2..5)).filter(|_| depth > 0 && rate > LINK / 25);
        let weights: Vec<u64> = weights.map(|_| random.random_range(1..8)).collect();
        let total = weights.iter().sum::<u64>() + random.random_range(0..12);
        let child = |weight| Self::random(random, rate * weight / total, depth - 1);
        Self {
            children: weights.iter().map(child).collect(),
            rate,
            ceil: random.random_bool(0.5).then(|| rate * random.random_range(10..40) / 10),
            priority: random.random_range(0..3),
            is_idle: random.random_bool(0.15),
        }
    }

    fn demand(&self) -> f64 {
        let wanted = match (self.children.is_empty(), self.is_idle) {
            (true, true) => 0.0,
            (true, false) => LINK as f64,
            (false, _) => self.children.iter().map(Self::demand).sum(),
        };
        wanted.min(self.ceil.unwrap_or(LINK) as f64)
    }

    /// The rule in words: each leaf's rate, if this class gets `supply`.
    fn shares(&self, supply: f64, leaves: &mut Vec<f64>) {
        if self.children.is_empty() {
            return leaves.push(supply);
        }
        let claims = |want: &dyn Fn(usize, &Self) -> f64| -> Vec<_> {
            let children = self.children.iter().enumerate();
            children.map(|(at, child)| (child.rate as f64, want(at, child))).collect()
        };
        let mut got =
            water_fill(supply, &claims(&|_, child| child.demand().min(child.rate as f64)));
        for level in 0..3 {
            let more = |at: usize, child: &Self| {
                if child.priority == level { child.demand() - got[at] } else { 0.0 }
            };
            let borrowed = water_fill(supply - got.iter().sum::<f64>(), &claims(&more));
            got.iter_mut().zip(borrowed).for_each(|(got, borrowed)| *got += borrowed);
        }
        self.children.iter().zip(got).for_each(|(child, got)| child.shares(got, leaves));
    }

    fn install(&self, bench: &mut Bench, name: Option<&str>, busy: &mut Vec<usize>) {
        for (at, child) in self.children.iter().enumerate() {
            let mut spec = ClassSpec::new(Rate::bit(child.rate)).priority(child.priority);
            (spec.parent, spec.ceil) = (name.map(String::from), child.ceil.map(Rate::bit));
            spec.scheduler = (!child.children.is_empty()).then(|| Choice::new("htb"));
            spec.oversubscribe =
                child.children.iter().map(|own| own.rate).sum::<u64>() > child.rate;
            let own = format!("{}.{at}", name.unwrap_or_default());
            bench.port.set_class(Time::ZERO, &own, &spec, drop).unwrap();
            child.install(bench, Some(&own), busy);
            if child.children.is_empty() {
                busy.extend((!child.is_idle).then_some(bench.flows.len()));
                bench.flows.push(bench.port.best_effort_of(&own).unwrap());
            }
        }
    }
}

/// Each leaf's rate in bit/s over some seconds, on a port with these top classes.
fn rates_under(
    children: Vec<Class>,
    seconds: u64,
    mut length: impl FnMut(usize) -> u32,
) -> Vec<f64> {
    let (mut bench, mut busy) = (Bench::new("htb", PortConfig::new(Rate::bit(LINK)), &[]), vec![]);
    Class { children, ..Class::default() }.install(&mut bench, None, &mut busy);
    busy.iter().flat_map(|&flow| [flow; 2]).for_each(|flow| bench.enqueue((0, flow, length(flow))));
    let end = Time::from_nanos(seconds * SECOND);
    while let Some(now) = bench.port.next_wakeup().filter(|&now| now < end) {
        assert!(bench.poll(now.as_nanos()));
        let flow = bench.offered[bench.sent.last().unwrap().packet].1;
        bench.enqueue((now.as_nanos(), flow, length(flow)));
    }
    (0..bench.flows.len()).map(|flow| (bench.sent_bytes(flow) * 8 / seconds) as f64).collect()
}

#[track_caller]
fn assert_mbit(children: Vec<Class>, expected: &[f64]) {
    let root = Class { children, ..leaf(10_000, 10_000, 0) };
    let rates = rates_under(vec![root], 20, |_| 1_500);
    let is_near = |(rate, mbit): (&f64, &f64)| (rate / 1e6 - mbit).abs() < 0.02;
    assert!(rates.iter().zip(expected).all(is_near), "{rates:?}");
}

#[test]
fn low_priorities_keep_their_rates() {
    assert_mbit(
        vec![leaf(2_000, 9_500, 0), leaf(4_000, 9_500, 1), leaf(2_000, 9_000, 2)],
        &[4.0, 4.0, 2.0],
    );
}

#[test]
fn what_a_ceiling_leaves_goes_to_the_next_level_by_rate() {
    assert_mbit(
        vec![
            leaf(1_000, 2_000, 0),
            leaf(1_000, 10_000, 1),
            leaf(3_000, 10_000, 1),
            leaf(1_000, 10_000, 2),
        ],
        &[2.0, 1.75, 5.25, 1.0],
    );
}

#[test]
fn rates_that_do_not_fit_are_weights_whatever_the_priorities() {
    assert_mbit(
        vec![leaf(5_000, 10_000, 0), leaf(5_000, 10_000, 1), leaf(10_000, 10_000, 2)],
        &[2.5, 2.5, 5.0],
    );
}

#[test]
fn random_trees_share_by_the_rule() {
    let mut compared = 0;
    for seed in 0..60 {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let root = Class { ceil: None, ..Class::random(random, LINK, 1 + seed as u32 % 3) };
        let mut expected = Vec::new();
        root.shares(LINK as f64, &mut expected);
        let length = |flow| [1_500, 400, random.random_range(64..=1_522)][flow % 3];
        for (rate, expected) in
            rates_under(root.children.clone(), 4, length).into_iter().zip(expected)
        {
            assert!(
                (rate - expected).abs() < expected / 100.0 + 100e3,
                "seed {seed}: {rate} for {expected} in {root:#?}"
            );
            compared += 1;
        }
    }
    assert!(compared > 400, "{compared}");
}
