//! A punctual host with its own link clocks. It believes nothing that a port says of times.

use qos_core::{Arrival, FlowId, Label, Length, Time};

use crate::contract::{Source, nanos_for};
use crate::layout::{LINK_RATE, LONGEST_LINK_DELAY};
use crate::network::{Hop, Network, Packet};
use crate::traffic::Traffic;

/// Building ports costs more than a trial, so trials share them. This is long enough for every
/// bucket to fill, and is a whole number of frames.
const TRIAL_SPACING: u64 = 4_000_000_000;

/// What one flow has met in all trials.
#[derive(Clone, Copy)]
struct Record {
    least_delay: u64,
    most_delay: u64,
    lost: usize,
}

pub struct Host {
    pub network: Network,
    records: Vec<Record>,
    trials: u64,
}

impl Host {
    pub fn new(network: Network) -> Self {
        let blank = Record { least_delay: u64::MAX, most_delay: 0, lost: 0 };
        Self { records: vec![blank; network.flows.len()], network, trials: 0 }
    }

    /// Returns the longest delay of a watched packet, as a part of its bound.
    pub fn play(&mut self, traffic: &Traffic) -> f64 {
        self.trials += 1;
        let mut watched = self.watched_packets(traffic);
        let last_hop = self.network.hops.len() - 1;
        for hop in 0..last_hop {
            watched = self.cross_port(hop, watched, traffic);
            cross_link(hop, &mut watched, traffic);
        }
        let mut highest = 0f64;
        for packet in self.cross_port(last_hop, watched, traffic) {
            self.deliver(&packet);
            highest = highest.max(self.part_of_bound(&packet));
        }
        highest
    }

    /// Every promise that the trials so far have broken, in words.
    pub fn broken_promises(&self) -> Vec<String> {
        let mut broken = Vec::new();
        for (flow, record) in self.network.flows.iter().zip(&self.records) {
            let name = flow.rival_at.map_or("watched".into(), |hop| format!("rival at port {hop}"));
            let jitter = record.most_delay.saturating_sub(record.least_delay);
            let measures = [
                ("delay", record.most_delay, flow.bound.delay.as_nanos()),
                ("jitter", jitter, flow.bound.jitter.as_nanos()),
            ];
            for (measure, seen, bound) in measures {
                if seen > bound {
                    broken.push(format!("{name}: {measure} {seen} ns, bound {bound} ns"));
                }
            }
            if record.lost > 0 {
                broken.push(format!("{name}: {} packets lost", record.lost));
            }
        }
        broken
    }

    fn watched_packets(&self, traffic: &Traffic) -> Vec<Packet> {
        // Just after a frame has begun, which is the longest wait for the next.
        let start = self.trials * TRIAL_SPACING + 1;
        let mut packets = Vec::new();
        for flow in 0..self.network.layout.watched_flows {
            let mut source = Source::new(self.network.flows[flow].contract);
            let mut time = start;
            for (place, wish) in traffic.watched.iter().enumerate() {
                if wish.flow == flow {
                    time = source.send(time + wish.pause, wish.bytes);
                    packets.push(Packet {
                        watched: Some(place),
                        ..packet(Some(flow), wish.bytes, time)
                    });
                }
            }
        }
        packets
    }

    /// Returns the watched packets in the order in which they left.
    fn cross_port(&mut self, hop: usize, watched: Vec<Packet>, traffic: &Traffic) -> Vec<Packet> {
        let unhindered = serve(&mut self.network.idle_twins[hop], watched.clone());
        let releases: Vec<_> =
            unhindered.iter().map(|packet| packet.time - time_on_link(packet)).collect();
        let mut arrivals = self.burst_packets(hop, &releases, traffic);
        arrivals.extend(watched);

        // A packet counts as lost until it comes out, so a port cannot keep one in silence.
        for flow in arrivals.iter().filter_map(|packet| packet.flow) {
            self.records[flow].lost += 1;
        }
        let mut departures = serve(&mut self.network.hops[hop], arrivals);
        for packet in &departures {
            let Some(flow) = packet.flow else { continue };
            self.records[flow].lost -= 1;
            if packet.watched.is_none() {
                self.deliver(packet);
            }
        }
        departures.retain(|packet| packet.watched.is_some());
        departures
    }

    fn burst_packets(&self, hop: usize, releases: &[u64], traffic: &Traffic) -> Vec<Packet> {
        let mut packets = Vec::new();
        // A flow has one burst in a trial, so one source sees all its packets.
        for burst in traffic.bursts.iter().filter(|burst| burst.hop == hop) {
            let Some(release) = releases.get(burst.target) else { continue };
            let start = release.saturating_add_signed(-burst.lead);
            let mut source = burst.flow.map(|flow| Source::new(self.network.flows[flow].contract));
            for _ in 0..burst.packets {
                let time = source.as_mut().map_or(start, |source| source.send(start, burst.bytes));
                packets.push(packet(burst.flow, burst.bytes, time));
            }
        }
        packets
    }

    fn deliver(&mut self, packet: &Packet) {
        let flow = packet.flow.expect("best effort has no bound");
        let delay = packet.time - packet.sent_at;
        let record = &mut self.records[flow];
        record.least_delay = record.least_delay.min(delay);
        record.most_delay = record.most_delay.max(delay);
    }

    /// Leaves the links out of both, since they would bring any delay near its bound.
    fn part_of_bound(&self, packet: &Packet) -> f64 {
        let flow = &self.network.flows[packet.flow.expect("best effort has no bound")];
        let on_links = LONGEST_LINK_DELAY * (self.network.hops.len() as u64 - 1);
        let delay = (packet.time - packet.sent_at).saturating_sub(on_links);
        delay as f64 / (flow.bound.delay.as_nanos() - on_links) as f64
    }
}

fn packet(flow: Option<usize>, bytes: u32, time: u64) -> Packet {
    Packet { flow, watched: None, bytes, sent_at: time, time, label: Label::default() }
}

fn time_on_link(packet: &Packet) -> u64 {
    nanos_for(packet.bytes.into(), LINK_RATE)
}

/// Runs a port until it is empty.
fn serve(hop: &mut Hop, mut arrivals: Vec<Packet>) -> Vec<Packet> {
    arrivals.sort_by_key(|packet| packet.time);
    let mut departures = Vec::with_capacity(arrivals.len());
    let mut arrivals = arrivals.into_iter().peekable();
    let mut now = 0;
    let mut link_free_at = 0;
    loop {
        let wakeup = hop.port.next_wakeup().map(|time| time.as_nanos().max(link_free_at).max(now));
        if let Some(packet) = arrivals.next_if(|next| wakeup.is_none_or(|time| next.time <= time)) {
            now = packet.time;
            let handle = packet.flow.map_or(FlowId::BEST_EFFORT, |flow| hop.handles[flow].unwrap());
            let arrival = Arrival::new(handle, Length::bytes(packet.bytes), packet);
            hop.port.enqueue(Time::from_nanos(now), arrival, drop);
            continue;
        }
        let Some(wakeup) = wakeup else { return departures };
        now = wakeup;
        if let Some(sent) = hop.port.dequeue(Time::from_nanos(now), drop) {
            link_free_at = now + time_on_link(&sent.packet);
            departures.push(Packet { time: link_free_at, ..sent.packet });
        }
    }
}

/// A packet that would overtake arrives with the one before it, which is still within its range.
fn cross_link(link: usize, packets: &mut [Packet], traffic: &Traffic) {
    let mut latest_arrival = 0;
    for packet in packets {
        let wish = &traffic.watched[packet.watched.expect("only watched packets go on")];
        latest_arrival = latest_arrival.max(packet.time + wish.link_delays[link]);
        packet.time = latest_arrival;
    }
}
