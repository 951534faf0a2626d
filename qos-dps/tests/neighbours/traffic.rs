//! The choices that the search makes: hand-built worst cases, and small changes to them.
//!
//! Times are wishes. The host sends each packet only when its contract allows, so no choice cheats.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use crate::contract::LONG;
use crate::layout::LONGEST_LINK_DELAY;
use crate::network::{Network, RIVAL_BURST_PACKETS, SHORTEST_RIVAL_PACKET};

const MOST_WATCHED_PACKETS: usize = 12;
/// Just over three sevenths of a long packet, which the compact label rounds up to four.
const MEDIUM: u32 = 430;
/// A change moves a time by up to 2 to this power, in nanoseconds: about a link's delay.
const LARGEST_STEP_BITS: u32 = 21;

#[derive(Clone, Debug)]
pub struct Traffic {
    pub watched: Vec<Watched>,
    pub bursts: Vec<Burst>,
}

#[derive(Clone, Debug)]
pub struct Watched {
    pub flow: usize,
    pub bytes: u32,
    /// The least time since its flow's previous packet.
    pub pause: u64,
    /// One for each link. The packet takes longer if it would otherwise overtake on that link.
    pub link_delays: Vec<u64>,
}

/// Packets that cross one port, timed by the watched packets so that they stay in their way.
#[derive(Clone, Debug)]
pub struct Burst {
    pub hop: usize,
    /// None for best effort.
    pub flow: Option<usize>,
    pub packets: u64,
    pub bytes: u32,
    /// The watched packet that it is aimed at, in the order in which the port releases them.
    pub target: usize,
    /// How long before that release it starts.
    pub lead: i64,
}

/// Greedy sources and slow links, with every port's rivals just ahead of a watched packet.
pub fn worst_cases(network: &Network) -> Vec<Traffic> {
    let short = network.layout.shortest_packet;
    let links = network.hops.len() - 1;
    let mut cases = Vec::new();
    for sizes in [[LONG, LONG], [LONG, short], [short, LONG]] {
        let last = sizes.len() * network.layout.watched_flows - 1;
        cases.push(synchronised(network, &sizes, 0));
        cases.push(synchronised(network, &sizes, last));
        for link in (0..links).filter(|_| network.layout.link_jitter > 0) {
            cases.push(catching_up(network, synchronised(network, &sizes, 0), link));
        }
    }
    // The medium packet's rounding can make it eligible before the short one.
    let mut rounded = synchronised(network, &[LONG, LONG, short, MEDIUM.max(short)], 0);
    rounded.bursts.retain(|burst| burst.hop > 0);
    cases.push(rounded);
    cases
}

fn synchronised(network: &Network, sizes: &[u32], target: usize) -> Traffic {
    let bursts = (0..network.hops.len()).flat_map(|hop| bursts_at(network, hop, target));
    Traffic { watched: greedy(network, sizes), bursts: bursts.collect() }
}

fn greedy(network: &Network, sizes: &[u32]) -> Vec<Watched> {
    let link_delays = vec![LONGEST_LINK_DELAY; network.hops.len() - 1];
    let packet = |flow, bytes| Watched { flow, bytes, pause: 0, link_delays: link_delays.clone() };
    let flows = 0..network.layout.watched_flows;
    sizes.iter().flat_map(|&bytes| flows.clone().map(move |flow| packet(flow, bytes))).collect()
}

fn bursts_at(network: &Network, hop: usize, target: usize) -> Vec<Burst> {
    let longest_stay = network.flows[0].bound.hops[hop].local.delay.as_nanos();
    // Best effort comes first, since it is in the way only once it is on the link.
    let mut bursts = vec![Burst { hop, flow: None, packets: 3, bytes: LONG, target, lead: 2 }];
    for (place, rival) in network.flows.iter().enumerate() {
        if rival.rival_at == Some(hop) {
            let enough = longest_stay / rival.contract.period() + RIVAL_BURST_PACKETS;
            let packets = enough.min(network.layout.most_burst_packets);
            bursts.push(Burst { hop, flow: Some(place), packets, bytes: LONG, target, lead: 1 });
        }
    }
    bursts
}

/// The last packet is held up before this link and is then fast on it, so that it arrives with
/// the one before it and seems the more urgent.
fn catching_up(network: &Network, mut traffic: Traffic, link: usize) -> Traffic {
    let last = traffic.watched.len() - 1;
    traffic.watched[last].link_delays[link] -= network.layout.link_jitter;
    traffic.bursts.retain(|burst| burst.hop != link || burst.flow.is_none());
    for burst in traffic.bursts.iter_mut().filter(|burst| burst.hop == link) {
        burst.target = last;
    }
    traffic
}

impl Traffic {
    pub fn change(&mut self, network: &Network, random: &mut Pcg64Mcg) {
        let packet = random.random_range(0..self.watched.len());
        let burst = random.random_range(0..self.bursts.len());
        match random.random_range(0..16) {
            0..5 => self.watched[packet].change(network, random),
            5..10 => self.bursts[burst].change(network, self.watched.len(), random),
            10..14 => self.aim_port(network, self.bursts[burst].hop, packet, random),
            14 if self.watched.len() < MOST_WATCHED_PACKETS => {
                self.watched.insert(packet, self.watched[packet].clone());
            }
            _ => self.shift_port(self.bursts[burst].hop, step(random)),
        }
    }

    /// Starts a port's bursts afresh, since they do most when they come together.
    fn aim_port(&mut self, network: &Network, hop: usize, target: usize, random: &mut Pcg64Mcg) {
        self.bursts.retain(|burst| burst.hop != hop);
        self.bursts.extend(bursts_at(network, hop, target));
        if random.random_bool(0.5) {
            self.shift_port(hop, step(random));
        }
    }

    fn shift_port(&mut self, hop: usize, nanos: i64) {
        for burst in self.bursts.iter_mut().filter(|burst| burst.hop == hop) {
            burst.lead += nanos;
        }
    }
}

impl Watched {
    fn change(&mut self, network: &Network, random: &mut Pcg64Mcg) {
        let link = random.random_range(0..self.link_delays.len());
        let fastest = LONGEST_LINK_DELAY - network.layout.link_jitter;
        match random.random_range(0..3) {
            0 => self.bytes = size(network.layout.shortest_packet, random),
            1 => self.pause = self.pause.saturating_add_signed(step(random)),
            _ => {
                let moved = self.link_delays[link].saturating_add_signed(step(random));
                self.link_delays[link] = moved.clamp(fastest, LONGEST_LINK_DELAY);
            }
        }
    }
}

impl Burst {
    fn change(&mut self, network: &Network, targets: usize, random: &mut Pcg64Mcg) {
        match random.random_range(0..5) {
            0 => self.bytes = size(SHORTEST_RIVAL_PACKET, random),
            1 => self.packets = random.random_range(0..=network.layout.most_burst_packets),
            2 => self.target = random.random_range(0..targets),
            _ => self.lead += step(random),
        }
    }
}

/// Of any order of magnitude from a microsecond up, to find both the next peak and its top.
fn step(random: &mut Pcg64Mcg) -> i64 {
    let most = 1 << random.random_range(10..=LARGEST_STEP_BITS);
    random.random_range(-most..=most)
}

fn size(shortest: u32, random: &mut Pcg64Mcg) -> u32 {
    match random.random_range(0..3) {
        0 => shortest,
        1 => LONG,
        _ => random.random_range(shortest..=LONG),
    }
}
