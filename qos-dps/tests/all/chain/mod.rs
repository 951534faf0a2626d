//! Ports in a row, with labels beside the packets.

use qos_admission::path::{Channel, PathError, Request, establish};
use qos_core::{
    Arrival, FlowSpec, Label, LabelCarrier, Length, Port, PortConfig, Rate, Registry, Size, Span,
    Time,
};
use qos_dps::Format;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

#[derive(Clone, Copy, Debug)]
pub struct SimPacket {
    pub flow: usize,
    pub number: usize,
    pub bytes: u32,
    pub at: Time,
    pub deadline: Time,
    pub label: Label,
}

pub struct Beside(pub Option<Format>);

impl LabelCarrier<SimPacket> for Beside {
    fn read(&mut self, packet: &SimPacket) -> Label {
        packet.label
    }

    fn write(&mut self, packet: &mut SimPacket, label: Label) {
        packet.label = label;
        self.0.inspect(|format| format.round_label(&mut packet.label));
    }
}

pub fn registry() -> Registry {
    Registry::new(&[qos_sched::PLUGINS, qos_dps::PLUGINS, qos_admission::PLUGINS]).unwrap()
}

pub const LINK_DELAY: u64 = 3_000_000;
/// 1,500 bytes at 100 Mbit/s, and the rounding of tags.
pub const LATENCY: u64 = 120_002;

pub fn path(discipline: &str, length: usize) -> Vec<Port<SimPacket>> {
    let mut config = PortConfig::new(Rate::mbit(100));
    (config.link.max_packet, config.link.propagation) =
        (Length::bytes(1_500), Span::nanos(LINK_DELAY));
    (config.buffer, config.max_packets) = (Size::bytes(4_000_000), Some(100_000));
    let port = || {
        let mut port = Port::new(&registry(), discipline, config.clone()).unwrap();
        port.carry_labels(Beside(Format::of(&port)));
        port
    };
    std::iter::repeat_with(port).take(length).collect()
}

pub fn join(
    ports: &mut [Port<SimPacket>],
    now: Time,
    spec: FlowSpec,
) -> Result<Channel, PathError> {
    establish(ports, now, &Request::new(spec, (0..ports.len()).collect::<Vec<_>>()), |_, _| ())
}

pub fn bucket(kbit: u64, burst: u64) -> FlowSpec {
    FlowSpec::new().rate(Rate::kbit(kbit)).burst(Size::bytes(burst))
}

/// The packets as they leave the last port.
pub fn cross(
    ports: &mut [Port<SimPacket>],
    channels: &[Channel],
    mut packets: Vec<SimPacket>,
) -> Vec<SimPacket> {
    packets.sort_by_key(|packet| packet.at);
    for (hop, port) in ports.iter_mut().enumerate() {
        let mut arrivals = std::mem::take(&mut packets).into_iter().peekable();
        while let Some(now) =
            arrivals.peek().map(|next| next.at).into_iter().chain(port.next_wakeup()).min()
        {
            if let Some(packet) = arrivals.next_if(|next| next.at == now) {
                let arrival = Arrival::new(
                    channels[packet.flow].hops[hop].1,
                    Length::bytes(packet.bytes),
                    packet,
                );
                port.enqueue(now, arrival, |lost| panic!("{lost:?}"));
            } else if let Some(sent) = port.dequeue(now, |lost| panic!("{lost:?}")) {
                let at = port.link_free_at() + Span::nanos(LINK_DELAY);
                packets.push(SimPacket { at, deadline: sent.deadline.unwrap(), ..sent.packet });
            }
        }
    }
    packets
}

/// Times are multiples of this, so that any number of hops up to 8 divides them.
pub const TICK: u64 = 840;
pub const FLOWS: usize = 12;
/// 1 to 8 Mbit/s.
pub const NANOS_PER_BYTE: [u64; 4] = [8_000, 4_000, 2_000, 1_000];

/// Bursts and pauses, in packets of `smallest` to `largest` times 21 bytes.
pub fn traffic(seed: u64, smallest: u32, largest: u32) -> Vec<SimPacket> {
    let random = &mut Pcg64Mcg::seed_from_u64(seed);
    let flows = (0..FLOWS).flat_map(|flow| (0..150).map(move |number| (flow, number)));
    let mut clocks = [0; FLOWS];
    let packet = |(flow, number): (usize, usize)| {
        if random.random_bool(0.3) {
            clocks[flow] += TICK * random.random_range(0..6 * NANOS_PER_BYTE[flow % 4]);
        }
        let (bytes, at) =
            (21 * random.random_range(smallest..=largest), Time::from_nanos(clocks[flow]));
        SimPacket { flow, number, bytes, at, deadline: at, label: Label::default() }
    };
    flows.map(packet).collect()
}

pub fn run(discipline: &str, hops: usize, packets: &[SimPacket]) -> Vec<SimPacket> {
    let sizes = || packets.iter().map(|packet| Length::bytes(packet.bytes));
    let mut ports = path(discipline, hops);
    let channels: Vec<_> = (0..FLOWS)
        .map(|flow| {
            let spec = FlowSpec::new().rate(Rate::kbit(8_000_000 / NANOS_PER_BYTE[flow % 4]));
            let spec = spec.min_packet(sizes().min().unwrap()).max_packet(sizes().max().unwrap());
            join(&mut ports, Time::ZERO, spec).unwrap()
        })
        .collect();
    cross(&mut ports, &channels, packets.into())
}

pub fn reordered(packets: &[SimPacket]) -> usize {
    let mut newest = [0; FLOWS];
    let is_overtaken = |packet: &&SimPacket| {
        newest[packet.flow] = newest[packet.flow].max(packet.number);
        packet.number < newest[packet.flow]
    };
    packets.iter().filter(is_overtaken).count()
}
