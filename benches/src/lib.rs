//! The workload that the benchmarks share: bursts of 32 in and out, each packet of a random flow
//! and 64 to 1,500 bytes, over a standing backlog of three packets a flow.

#![allow(missing_debug_implementations)]

mod core_port;

use std::collections::VecDeque;
use std::hint::black_box;
use std::time::{Duration, Instant};

use qos_core::{
    Arrival, Choice, ClassSpec, Dropped, FlowId, FlowSpec, Length, Pacing, Port, PortConfig, Rate,
    RateClock, Registry, Sent, Size, Span, Time,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// Packets in one burst.
pub const BURST: usize = 32;
/// The numbers of flows that are measured.
pub const FLOW_COUNTS: [usize; 4] = [16, 1_024, 65_536, 1_000_000];
/// The disciplines that are measured.
pub const DISCIPLINES: [&str; 12] =
    ["fcfs", "sp", "drr", "bsfq", "vc", "edd", "wfq", "scfq", "wf2q+", "tree", "rcsp", "cjvc"];

/// The rate of the link.
pub const LINK: Rate = Rate::gbit(100);
const BACKLOG_PER_FLOW: usize = 3;
const PLANS: usize = 16;
const FLOWS_PER_SUBSCRIBER: usize = 16;

/// Bursts drawn at a time: few enough to stay in the cache, as a host's own descriptors do.
const DRAWN: usize = 32;
const BURSTS_PER_SLICE: u64 = 16_384;
const SLICES: usize = 41;

/// Packets that arrive together, and when.
pub type Burst = (Time, [Arrival<u64>; BURST]);

/// Something that takes a burst in and gives one out.
pub trait Queue {
    /// Takes its backlog, at time zero.
    fn fill(&mut self, arrivals: &[Arrival<u64>]);

    /// Takes and gives a burst for each of `bursts`.
    fn pass(&mut self, bursts: &[Burst]);
}

/// A queue with its standing backlog, and the traffic for it.
pub struct Workload<Q> {
    queue: Q,
    traffic: Traffic,
}

impl<Q: Queue> Workload<Q> {
    /// Fills the backlog of a queue whose flows are these, and turns it over twice.
    pub fn loaded(queue: Q, flows: Vec<FlowId>) -> Self {
        Self::loaded_after(queue, flows, Span::ZERO)
    }

    /// The same for a queue that has been in use for some time.
    pub fn loaded_after(mut queue: Q, flows: Vec<FlowId>, start: Span) -> Self {
        let (count, mut traffic) = (flows.len(), Traffic::new(flows, start));
        queue.fill(&traffic.backlog(count).collect::<Vec<_>>());
        let mut workload = Self { queue, traffic };
        workload.time((2 * count * BACKLOG_PER_FLOW / BURST) as u64);
        workload
    }

    /// The nanoseconds that a packet takes, over a short slice of time.
    pub fn slice(&mut self) -> f64 {
        self.time(BURSTS_PER_SLICE).as_secs_f64() * 1e9 / (BURSTS_PER_SLICE * BURST as u64) as f64
    }

    /// The time that `count` bursts take. Drawing their packets is not counted.
    pub fn time(&mut self, count: u64) -> Duration {
        let (mut total, mut bursts) = (Duration::ZERO, Vec::with_capacity(DRAWN));
        for done in (0..count).step_by(DRAWN) {
            bursts.clear();
            bursts.extend((done..count).take(DRAWN).map(|_| self.traffic.burst()));
            let start = Instant::now();
            self.queue.pass(&bursts);
            total += start.elapsed();
        }
        total
    }
}

struct Traffic {
    flows: Vec<FlowId>,
    random: Pcg64Mcg,
    link: RateClock,
    start: Span,
}

impl Traffic {
    fn new(flows: Vec<FlowId>, start: Span) -> Self {
        Self { flows, random: Pcg64Mcg::seed_from_u64(1), link: RateClock::new(LINK), start }
    }

    fn arrival(&mut self) -> Arrival<u64> {
        let flow = self.flows[self.random.random_range(0..self.flows.len())];
        Arrival::new(flow, Length::bytes(self.random.random_range(64..=1500)), self.random.random())
    }

    /// Bursts come at the link's rate.
    fn burst(&mut self) -> Burst {
        let arrivals: [_; BURST] = std::array::from_fn(|_| self.arrival());
        arrivals.iter().for_each(|arrival| self.link.advance(arrival.length));
        (self.link.ceil() + self.start, arrivals)
    }

    fn backlog(&mut self, flows: usize) -> impl Iterator<Item = Arrival<u64>> + '_ {
        (0..flows * BACKLOG_PER_FLOW).map(|_| self.arrival())
    }
}

/// The floor: the same arrivals through a bare `VecDeque`, with the backlog of 1,024 flows.
pub fn floor() -> Workload<impl Queue> {
    Workload::loaded(VecDeque::new(), vec![FlowId::BEST_EFFORT; 1_024])
}

impl Queue for VecDeque<Arrival<u64>> {
    fn fill(&mut self, arrivals: &[Arrival<u64>]) {
        self.extend(arrivals);
    }

    fn pass(&mut self, bursts: &[Burst]) {
        for (_, arrivals) in bursts {
            for &arrival in arrivals {
                self.push_back(arrival);
            }
            for _ in 0..BURST {
                black_box(self.pop_front().map(|arrival| arrival.packet));
            }
        }
    }
}

/// A port with `flows` flows that share its link evenly, at eight priorities and delays.
/// A `tree` has plans, their subscribers with ceilings, and their flows, with `drr` at each level.
/// Under `rcsp`, flows use so much of their spacing that the backlog waits in the calendar.
///
/// # Panics
///
/// If the discipline is unknown or refuses a flow.
pub fn port_with_flows<P>(discipline: &str, flows: usize) -> (Port<P>, Vec<FlowId>) {
    let mut config = PortConfig::new(LINK);
    let is_held = discipline == "rcsp";
    let packets = flows * BACKLOG_PER_FLOW + BURST;
    let room = packets + if is_held { packets / 2 + 1_000 } else { 0 };
    config.max_packets = Some(room);
    config.buffer = Size::bytes(room as u64 * 1500);
    config.pacing = Pacing::Pulled;
    config.admission = Some(Choice::new(if is_held { "none" } else { "rate-sum" }));
    let is_tree = discipline == "tree";
    let discipline = if is_tree { "tree(scheduler=drr)" } else { discipline };
    let mut port = Port::new(&registry(), discipline, config).expect("a known discipline");
    if is_tree {
        add_subscribers(&mut port, flows.div_ceil(FLOWS_PER_SUBSCRIBER));
    }
    let backlog_time = LINK.time_for(Size::bytes(packets as u64 * 782));
    let ids = (0..flows).map(|flow| {
        let level = (flow % 8) as u8;
        let mut spec = FlowSpec::new()
            .rate(Rate::bit(LINK.as_bits() / flows as u64))
            .priority(level)
            .hop_delay(Span::nanos(backlog_time.as_nanos() * (u64::from(level) + 1) / 4));
        spec.class = is_tree.then(|| (flow / FLOWS_PER_SUBSCRIBER).to_string());
        // An M/D/1 queue at this load has three packets waiting.
        spec.xmin = is_held.then(|| LINK.time_for(Size::bytes(flows as u64 * 782 * 873 / 1_000)));
        spec.burst = discipline.starts_with("token-bucket").then_some(Size::bytes(1 << 30));
        port.add_flow(&spec).expect("the flows fit")
    });
    let ids = ids.collect();
    (port, ids)
}

fn add_subscribers<P>(port: &mut Port<P>, subscribers: usize) {
    let rate = LINK.as_bits() / subscribers as u64;
    let class = |rate| ClassSpec::new(Rate::bit(rate)).scheduler(Choice::new("drr"));
    let mut add =
        |name: String, spec| port.set_class(Time::ZERO, &name, &spec, no_drop).expect("it fits");
    for plan in 0..PLANS.min(subscribers) {
        let members = (plan..subscribers).step_by(PLANS);
        add(format!("plan {plan}"), class(rate * members.len() as u64));
        for member in members {
            let mut spec = class(rate).parent(format!("plan {plan}")).ceil(Rate::bit(4 * rate));
            spec.burst = Some(Size::bytes(BURST as u64 * 1500));
            add(member.to_string(), spec);
        }
    }
}

/// A port whose backlog has been filled and turned over twice. Under `cjvc` it is a core port.
pub fn loaded_port(discipline: &str, flows: usize) -> Workload<impl Queue + use<>> {
    let (port, ids) = match discipline {
        "cjvc" => core_port::core_port(flows),
        _ => port_with_flows(discipline, flows),
    };
    Workload::loaded(port, ids)
}

/// For `on_drop`.
///
/// # Panics
///
/// Always.
pub fn no_drop<P>(dropped: Dropped<P>) {
    panic!("the benchmark lost a packet: {}", dropped.reason);
}

impl Queue for Port<u64> {
    fn fill(&mut self, arrivals: &[Arrival<u64>]) {
        self.enqueue_burst(Time::ZERO, arrivals.iter().copied(), no_drop);
    }

    #[inline(never)]
    fn pass(&mut self, bursts: &[Burst]) {
        let is_held = self.admission().is_some_and(|test| test.name() == "none")
            || self.transit_flow().is_some();
        for (now, arrivals) in bursts {
            self.enqueue_burst(*now, arrivals.iter().copied(), no_drop);
            let on_sent = |sent: Sent<u64>| {
                black_box(Some(sent.packet));
            };
            let most = if is_held { 2 * BURST } else { BURST };
            let mut count = self.dequeue_burst(*now, most, on_sent, no_drop);
            // A call that reaches the work limit gives fewer.
            while !is_held && count < BURST {
                assert_eq!(self.next_wakeup(), Some(*now));
                count += self.dequeue_burst(*now, BURST - count, on_sent, no_drop);
            }
        }
    }
}

/// The built-in plugins.
///
/// # Panics
///
/// If two of them clash.
pub fn registry() -> Registry {
    Registry::new(&[qos_sched::PLUGINS, qos_dps::PLUGINS, qos_admission::PLUGINS])
        .expect("built-ins")
}

/// The medians of two measurements and of their ratio. They take turns, so that a noisy machine
/// disturbs both alike.
pub fn side_by_side(mut first: impl FnMut() -> f64, mut second: impl FnMut() -> f64) -> [f64; 3] {
    let slices: Vec<_> = (0..SLICES)
        .map(|_| (first(), second()))
        .map(|(first, second)| [first, second, first / second])
        .collect();
    [0, 1, 2].map(|figure| median(slices.iter().map(|slice| slice[figure])))
}

/// The middle one of some values.
///
/// # Panics
///
/// If there are none.
pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
