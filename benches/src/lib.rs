//! The workload that the benchmarks share: bursts of 32 in and out, each packet of a random flow
//! and 64 to 1,500 bytes, over a standing backlog of three packets a flow.

use std::collections::VecDeque;
use std::hint::black_box;

use qos_core::{
    Arrival, FlowId, FlowSpec, Length, Pacing, Port, PortConfig, Rate, Registry, Size, Span, Time,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// Packets in one burst.
pub const BURST: usize = 32;
/// The numbers of flows that are measured.
pub const FLOW_COUNTS: [usize; 4] = [16, 1_024, 65_536, 1_000_000];
/// The disciplines that are measured.
pub const DISCIPLINES: [&str; 7] = ["fcfs", "sp", "drr", "bsfq", "vc", "edd", "wfq"];

const LINK: Rate = Rate::gbit(100);
const BACKLOG_PER_FLOW: usize = 3;

/// Something that takes one burst in and gives one out.
pub trait Workload {
    /// Moves `bursts` bursts in and out.
    fn run(&mut self, bursts: u64);
}

/// Arrivals drawn beforehand, so that random numbers are not part of the measurement.
struct Traffic {
    bursts: Vec<(Span, [Arrival<u64>; BURST])>,
    next: usize,
    now: Time,
}

impl Traffic {
    fn new(flows: &[FlowId]) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(1);
        // Long enough that the branch predictor cannot learn it, and every flow gets its share.
        let count = (flows.len() * 8).max(1 << 18) / BURST;
        let mut burst = || {
            let arrivals: [_; BURST] = std::array::from_fn(|_| {
                let length = Length::bytes(random.random_range(64..=1500));
                Arrival::new(flows[random.random_range(0..flows.len())], length, random.random())
            });
            let bytes = arrivals.iter().map(|arrival| u64::from(arrival.length.as_bytes())).sum();
            (LINK.time_for(Size::bytes(bytes)), arrivals)
        };
        Self { bursts: (0..count).map(|_| burst()).collect(), next: 0, now: Time::ZERO }
    }

    /// The next burst. Time moves so that they arrive at the link's rate.
    #[inline]
    fn next(&mut self) -> (Time, &[Arrival<u64>; BURST]) {
        self.next = if self.next + 1 == self.bursts.len() { 0 } else { self.next + 1 };
        let (gap, arrivals) = &self.bursts[self.next];
        self.now = self.now + *gap;
        (self.now, arrivals)
    }

    /// The bursts of the standing backlog, which all arrive at time zero.
    fn backlog(&self, flows: usize) -> impl Iterator<Item = Arrival<u64>> + '_ {
        let all = self.bursts.iter().rev().flat_map(|(_, arrivals)| *arrivals);
        all.take(flows * BACKLOG_PER_FLOW)
    }
}

/// The floor: the same arrivals through a bare `VecDeque`.
pub struct Floor {
    queue: VecDeque<Arrival<u64>>,
    traffic: Traffic,
}

impl Floor {
    /// With the backlog that this many flows have.
    pub fn new(flows: usize) -> Self {
        let traffic = Traffic::new(&[FlowId::BEST_EFFORT]);
        Self { queue: traffic.backlog(flows).collect(), traffic }
    }
}

impl Workload for Floor {
    fn run(&mut self, bursts: u64) {
        for _ in 0..bursts {
            for &arrival in self.traffic.next().1 {
                self.queue.push_back(arrival);
            }
            for _ in 0..BURST {
                black_box(self.queue.pop_front().map(|arrival| arrival.packet));
            }
        }
    }
}

/// A port with `flows` flows that share its link evenly, at eight priorities and delays.
///
/// # Panics
///
/// If the discipline is unknown or refuses a flow.
pub fn port_with_flows(discipline: &str, flows: usize) -> (Port<u64>, Vec<FlowId>) {
    let registry = Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS]).expect("built-ins");
    let mut config = PortConfig::new(LINK);
    let packets = flows * BACKLOG_PER_FLOW + BURST;
    config.max_packets = Some(packets);
    config.buffer = Size::bytes(packets as u64 * 1500);
    config.pacing = Pacing::Pulled;
    config.admission = Some(qos_core::Choice::new("rate-sum"));
    let mut port = Port::new(&registry, discipline, config).expect("a known discipline");
    let backlog_time = LINK.time_for(Size::bytes(packets as u64 * 782));
    let ids = (0..flows).map(|flow| {
        let level = (flow % 8) as u8;
        let spec = FlowSpec::new()
            .rate(Rate::bit(LINK.as_bits() / flows as u64))
            .priority(level)
            .hop_delay(Span::nanos(backlog_time.as_nanos() * (u64::from(level) + 1) / 4));
        port.add_flow(&spec).expect("the flows fit")
    });
    let ids = ids.collect();
    (port, ids)
}

/// A loaded port, in its steady state.
pub struct Loaded {
    port: Port<u64>,
    traffic: Traffic,
}

impl Loaded {
    /// Sets the port up, fills its backlog and turns that over twice.
    pub fn new(discipline: &str, flows: usize) -> Self {
        let (mut port, ids) = port_with_flows(discipline, flows);
        let traffic = Traffic::new(&ids);
        port.enqueue_burst(Time::ZERO, traffic.backlog(flows), no_drop);
        let mut loaded = Self { port, traffic };
        loaded.run((2 * flows * BACKLOG_PER_FLOW / BURST) as u64);
        loaded
    }
}

fn no_drop(dropped: qos_core::Dropped<u64>) {
    panic!("the benchmark lost a packet: {}", dropped.reason);
}

impl Workload for Loaded {
    fn run(&mut self, bursts: u64) {
        for _ in 0..bursts {
            let (now, arrivals) = self.traffic.next();
            self.port.enqueue_burst(now, arrivals.iter().copied(), no_drop);
            let on_sent = |sent: qos_core::Sent<u64>| {
                black_box(Some(sent.packet));
            };
            assert_eq!(self.port.dequeue_burst(now, BURST, on_sent, no_drop), BURST);
        }
    }
}
