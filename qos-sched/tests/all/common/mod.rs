//! Sends a trace through one port, with a punctual host.

use qos_core::{
    Arrival, DropReason, FlowId, FlowSpec, Length, Port, PortConfig, Rate, Registry, Size, Time,
};

pub const SECOND: u64 = 1_000_000_000;
/// In place of a flow's number in a trace.
pub const BEST_EFFORT: usize = usize::MAX;

/// A time in nanoseconds, a flow's number and a length.
pub type Offer = (u64, usize, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Departure {
    /// Its place in the trace.
    pub packet: usize,
    pub eligible: u64,
    pub deadline: Option<u64>,
    /// The time of its last bit.
    pub time: u64,
}

pub struct Bench {
    pub port: Port<usize>,
    pub flows: Vec<FlowId>,
    pub sent: Vec<Departure>,
    pub dropped: Vec<(usize, DropReason)>,
    pub offered: Vec<Offer>,
}

/// A link with a buffer that the tests do not fill.
pub fn roomy(rate: Rate) -> PortConfig {
    let mut config = PortConfig::new(rate);
    config.buffer = Size::bytes(1 << 32);
    config.max_packets = Some(400_000);
    config.link.max_packet = Length::bytes(100_000);
    config
}

pub fn rated(rate: Rate) -> FlowSpec {
    FlowSpec::new().rate(rate)
}

impl Bench {
    pub fn new(discipline: &str, mut config: PortConfig, specs: &[FlowSpec]) -> Self {
        config.report_eligibility = true;
        let registry = Registry::new(&[qos_sched::PLUGINS]).unwrap();
        let mut port = Port::new(&registry, discipline, config).unwrap();
        let flows = specs.iter().map(|spec| port.add_flow(spec).unwrap()).collect();
        Self { port, flows, sent: Vec::new(), dropped: Vec::new(), offered: Vec::new() }
    }

    /// Sends all that can start before `limit`.
    pub fn send_before(&mut self, limit: u64) {
        while let Some(now) = self.port.next_wakeup().filter(|now| now.as_nanos() < limit) {
            self.poll(now.as_nanos());
        }
    }

    /// Dequeues once, and says whether a packet came.
    pub fn poll(&mut self, now: u64) -> bool {
        let on_drop =
            |dropped: qos_core::Dropped<usize>| self.dropped.push((dropped.packet, dropped.reason));
        let sent = self.port.dequeue(Time::from_nanos(now), on_drop);
        self.sent.extend(sent.map(|sent| Departure {
            packet: sent.packet,
            eligible: sent.eligible.unwrap().as_nanos(),
            deadline: sent.deadline.map(Time::as_nanos),
            time: self.port.link_free_at().as_nanos(),
        }));
        sent.is_some()
    }

    /// Enqueues without sending anything first.
    pub fn enqueue(&mut self, offer: Offer) {
        let (time, flow, bytes) = offer;
        let flow = self.flows.get(flow).copied().unwrap_or(FlowId::BEST_EFFORT);
        let arrival = Arrival::new(flow, Length::bytes(bytes), self.offered.len());
        self.offered.push(offer);
        self.port.enqueue(Time::from_nanos(time), arrival, |dropped| {
            self.dropped.push((dropped.packet, dropped.reason));
        });
    }

    /// Plays a trace up to its last arrival.
    pub fn offer(mut self, trace: impl IntoIterator<Item = Offer>) -> Self {
        for offer in trace {
            self.send_before(offer.0);
            self.enqueue(offer);
        }
        self
    }

    /// Plays a trace until the port is empty.
    pub fn run(self, trace: impl IntoIterator<Item = Offer>) -> Self {
        let mut bench = self.offer(trace);
        bench.send_before(u64::MAX);
        bench
    }

    pub fn order(&self) -> Vec<usize> {
        self.sent.iter().map(|sent| sent.packet).collect()
    }

    pub fn flow_order(&self) -> Vec<usize> {
        self.sent.iter().map(|sent| self.offered[sent.packet].1).collect()
    }

    pub fn eligible_times(&self) -> Vec<u64> {
        self.sent.iter().map(|sent| sent.eligible).collect()
    }

    pub fn sent_bytes(&self, flow: usize) -> u64 {
        let offers = self.sent.iter().map(|sent| self.offered[sent.packet]);
        offers.filter(|offer| offer.1 == flow).map(|offer| u64::from(offer.2)).sum()
    }
}
