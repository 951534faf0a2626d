//! A punctual host with its own link clocks and token buckets, which judges every packet itself.

use std::collections::VecDeque;

use qos_admission::path::{Channel, PathError, Request, establish};
use qos_core::{
    Arrival, DropReason, Dropped, FlowId, FlowSpec, Label, LabelCarrier, Length, Port, PortConfig,
    Rate, Registry, Size, Time,
};

pub const MILLI: u64 = 1_000_000;
/// Every packet has this length, and takes a millisecond on a link of 8 Mbit/s.
pub const PACKET: u64 = 1_000;
pub const LINK_KBIT: u64 = 8_000;

pub fn registry() -> Registry {
    Registry::new(&[qos_sched::PLUGINS, qos_dps::PLUGINS, qos_admission::PLUGINS]).unwrap()
}

pub fn bucket(kbit: u64, burst: u64) -> FlowSpec {
    FlowSpec::new().rate(Rate::kbit(kbit)).burst(Size::bytes(burst))
}

fn time_for(bytes: u64, kbit: u64) -> u64 {
    (bytes * 8_000_000).div_ceil(kbit)
}

#[derive(Debug)]
pub struct Packet {
    /// `None` for best effort.
    sender: Option<usize>,
    hop: usize,
    born: u64,
    /// The bound that it was sent under, and how often its flow had been changed by then.
    promise: Option<(u64, u32)>,
    label: Label,
}

struct Beside;

impl LabelCarrier<Packet> for Beside {
    fn read(&mut self, packet: &Packet) -> Label {
        packet.label
    }

    fn write(&mut self, packet: &mut Packet, label: Label) {
        packet.label = label;
    }
}

pub struct Sender {
    /// `None` once it has been released.
    pub channel: Option<Channel>,
    pub spec: FlowSpec,
    pub bound: Option<u64>,
    /// What its packets may take beyond that, while it catches up after a change of discipline.
    pub grace: u64,
    /// Packets that it sent before this time have the grace that it had then.
    graced: (u64, u64),
    /// Whether it sends whenever its bucket allows.
    pub is_greedy: bool,
    full_at: u64,
    changes: u32,
    pub worst: u64,
}

impl Sender {
    fn kbit(&self) -> u64 {
        self.spec.rate.unwrap().as_bits() / 1_000
    }

    fn next_turn(&self) -> u64 {
        let beyond_one_packet = self.spec.burst.unwrap().as_bytes() - PACKET;
        self.full_at.saturating_sub(beyond_one_packet * 8_000_000 / self.kbit())
    }

    /// Its handle at the first port, if it begins there.
    pub fn handle(&self) -> Option<FlowId> {
        let (port, handle) = self.channel.as_ref()?.hops[0];
        (port == 0).then_some(handle)
    }
}

pub struct Network {
    pub ports: Vec<Port<Packet>>,
    pub senders: Vec<Sender>,
    pub now: u64,
    /// The best-effort backlog that the first port is kept at.
    pub flood: u64,
    /// The sender and birth of packets that wait in front of their second port, and for how long.
    pub in_front: Vec<(usize, u64, u64)>,
    link_free_at: Vec<u64>,
    in_flight: VecDeque<(u64, Packet)>,
    /// The time, port, sender and birth of each packet that has left a port.
    pub departures: Vec<(u64, usize, Option<usize>, u64)>,
    pub kept: u64,
    pub broken: Vec<String>,
}

impl Network {
    pub fn new(registry: &Registry, disciplines: &[&str]) -> Self {
        Self::with(registry, disciplines, |_| ())
    }

    pub fn with(registry: &Registry, disciplines: &[&str], tune: fn(&mut PortConfig)) -> Self {
        let port = |discipline: &&str| {
            let mut config = PortConfig::new(Rate::kbit(LINK_KBIT));
            config.link.max_packet = Length::bytes(PACKET as u32);
            config.buffer = Size::bytes(2_000_000);
            config.max_packets = Some(2_000);
            tune(&mut config);
            let mut port = Port::new(registry, discipline, config).unwrap();
            port.carry_labels(Beside);
            port
        };
        Self {
            ports: disciplines.iter().map(port).collect(),
            senders: Vec::new(),
            now: 0,
            flood: 0,
            in_front: Vec::new(),
            link_free_at: vec![0; disciplines.len()],
            in_flight: VecDeque::new(),
            departures: Vec::new(),
            kept: 0,
            broken: Vec::new(),
        }
    }

    pub fn time(&self) -> Time {
        Time::from_nanos(self.now)
    }

    /// A request for packets of this host's one length.
    pub fn request(spec: FlowSpec, path: &[usize]) -> Request {
        Request::new(spec.min_packet(Length::bytes(PACKET as u32)), path)
    }

    pub fn establish(&mut self, request: &Request) -> Result<usize, PathError> {
        let now = self.time();
        let channel = establish(&mut self.ports, now, request, |_, lost| panic!("{lost:?}"))?;
        Ok(self.add_sender(request, channel))
    }

    /// Establishes a flow that must fit.
    pub fn join(&mut self, spec: FlowSpec, path: &[usize]) -> usize {
        self.establish(&Self::request(spec, path)).unwrap()
    }

    pub fn add_sender(&mut self, request: &Request, channel: Channel) -> usize {
        self.senders.push(Sender {
            bound: channel.promise.as_ref().ok().map(|bound| bound.delay.as_nanos()),
            channel: Some(channel),
            spec: request.spec.clone(),
            grace: 0,
            graced: (0, 0),
            is_greedy: false,
            full_at: 0,
            changes: 0,
            worst: 0,
        });
        self.senders.len() - 1
    }

    pub fn release(&mut self, sender: usize) {
        let Some(channel) = self.senders[sender].channel.take() else { return };
        let now = self.time();
        qos_admission::path::release(&mut self.ports, now, &channel, |_, _| ()).unwrap();
    }

    /// Changes a flow at its first port. What it has sent and queued counts against its new bucket.
    pub fn change(&mut self, sender: usize, spec: FlowSpec) -> bool {
        let Some(flow) = self.senders[sender].handle() else { return false };
        let (now, queued) = (self.time(), self.queued_of(sender));
        let spec = Self::request(spec, &[]).spec;
        if self.ports[0].change_flow(now, flow, &spec, |lost| panic!("{lost:?}")).is_err() {
            return false;
        }
        let bound = self.promise_of(sender);
        let sender = &mut self.senders[sender];
        let owed = (sender.full_at.saturating_sub(self.now) * sender.kbit()).div_ceil(8_000_000);
        sender.spec = spec;
        sender.full_at = self.now + time_for(owed + queued * PACKET, sender.kbit());
        sender.changes += 1;
        sender.bound = bound;
        true
    }

    pub fn reconfigure(&mut self, port: usize, discipline: &str) -> Result<(), String> {
        let (now, discipline) = (self.time(), discipline.parse().unwrap());
        let outcome =
            self.ports[port].reconfigure(now, &discipline, None, |lost| panic!("{lost:?}"));
        outcome.map_err(|error| error.to_string())
    }

    /// What the first port now promises a flow.
    pub fn promise_of(&self, sender: usize) -> Option<u64> {
        let promise = self.ports[0].promise(self.senders[sender].handle()?).unwrap();
        promise.firm().map(|bound| bound.delay.as_nanos())
    }

    pub fn queued_of(&self, sender: usize) -> u64 {
        let counters = |flow| self.ports[0].flow_counters(flow).unwrap();
        self.senders[sender].handle().map_or(0, |flow| counters(flow).queued.packets)
    }

    pub fn empty_bucket(&mut self, index: usize) {
        while self.senders[index].channel.is_some() && self.senders[index].next_turn() <= self.now {
            let sender = &mut self.senders[index];
            sender.full_at = sender.full_at.max(self.now) + time_for(PACKET, sender.kbit());
            self.send(Some(index));
        }
    }

    /// Sends a packet, whatever the sender's bucket holds.
    pub fn send(&mut self, sender: Option<usize>) {
        let promise = sender.and_then(|sender| {
            let sender = &self.senders[sender];
            Some((sender.bound?, sender.changes))
        });
        self.arrive(Packet { sender, hop: 0, born: self.now, promise, label: Label::default() });
    }

    fn arrive(&mut self, packet: Packet) {
        let (port, flow) = match packet.sender.map(|sender| &self.senders[sender].channel) {
            None => (0, FlowId::BEST_EFFORT),
            Some(None) => return,
            Some(Some(channel)) => channel.hops[packet.hop],
        };
        let now = self.time();
        let arrival = Arrival::new(flow, Length::bytes(PACKET as u32), packet);
        self.ports[port].enqueue(now, arrival, |lost| note_loss(&lost, &mut self.broken));
    }

    /// At each instant, packets arrive before any port chooses.
    pub fn run_for(&mut self, span: u64) {
        let end = self.now + span;
        loop {
            self.send_what_is_due();
            let greedy = self.senders.iter().filter(|one| one.is_greedy && one.channel.is_some());
            let arrival =
                greedy.map(Sender::next_turn).chain(self.in_flight.front().map(|next| next.0));
            let arrival = arrival.min().unwrap_or(u64::MAX);
            let wakeups = self.ports.iter().map(|port| port.next_wakeup().unwrap_or(Time::MAX));
            let (wakeup, port) = wakeups.map(Time::as_nanos).zip(0..).min().unwrap();
            self.now = self.now.max(arrival.min(wakeup).min(end));
            if self.now == end {
                return;
            }
            if wakeup < arrival {
                self.dequeue(port);
            }
        }
    }

    /// Stops all traffic, lets the ports empty, and returns the promises that were broken.
    pub fn wind_down(&mut self) -> &[String] {
        self.flood = 0;
        self.senders.iter_mut().for_each(|sender| sender.is_greedy = false);
        self.run_for(10_000 * MILLI);
        &self.broken
    }

    /// How many best-effort packets leave in the next `span`.
    pub fn best_effort_in(&mut self, span: u64) -> usize {
        let before = self.departures.len();
        self.run_for(span);
        self.departures[before..].iter().filter(|(_, _, sender, _)| sender.is_none()).count()
    }

    pub fn send_what_is_due(&mut self) {
        let backlog = self.ports[0].flow_counters(FlowId::BEST_EFFORT).unwrap().queued.packets;
        (backlog..self.flood).for_each(|_| self.send(None));
        for sender in 0..self.senders.len() {
            if self.senders[sender].is_greedy {
                self.empty_bucket(sender);
            }
        }
        while self.in_flight.front().is_some_and(|(at, _)| *at <= self.now) {
            let (_, packet) = self.in_flight.pop_front().unwrap();
            self.arrive(packet);
        }
    }

    fn dequeue(&mut self, port: usize) {
        let now = self.time();
        let sent = self.ports[port].dequeue(now, |lost| note_loss(&lost, &mut self.broken));
        let Some(mut packet) = sent.map(|sent| sent.packet) else { return };
        let departure = self.link_free_at[port].max(self.now) + MILLI;
        self.link_free_at[port] = departure;
        self.departures.push((departure, port, packet.sender, packet.born));
        let Some(index) = packet.sender else { return };
        packet.hop += 1;
        match &self.senders[index].channel {
            Some(channel) if packet.hop < channel.hops.len() => {
                let wait = self.in_front.iter().find(|one| (one.0, one.1) == (index, packet.born));
                let at = departure + wait.map_or(0, |one| one.2);
                let place = self.in_flight.partition_point(|(earlier, _)| *earlier <= at);
                self.in_flight.insert(place, (at, packet));
            }
            _ => self.judge(index, &packet, departure),
        }
        if port == 0 && self.senders.iter().any(|sender| sender.grace > 0) {
            self.end_grace_if_caught_up();
        }
    }

    fn judge(&mut self, index: usize, packet: &Packet, departure: u64) {
        let sender = &mut self.senders[index];
        let delay = departure - packet.born;
        sender.worst = sender.worst.max(delay);
        // A change puts a flow's queued packets under its new contract.
        let promise = packet.promise.filter(|(_, changes)| *changes == sender.changes);
        let Some((bound, _)) = promise else { return };
        let (graced_until, former_grace) = sender.graced;
        let grace = sender.grace.max(if packet.born <= graced_until { former_grace } else { 0 });
        if delay > bound + grace {
            self.broken.push(format!("sender {index} was promised {bound} ns, and took {delay}"));
        }
        self.kept += 1;
    }

    fn end_grace_if_caught_up(&mut self) {
        let has_none =
            |index: usize| self.senders[index].bound.is_none() || self.queued_of(index) == 0;
        if (0..self.senders.len()).all(has_none) {
            for sender in self.senders.iter_mut().filter(|sender| sender.grace > 0) {
                sender.graced = (self.now, std::mem::take(&mut sender.grace));
            }
        }
    }
}

fn note_loss(lost: &Dropped<Packet>, broken: &mut Vec<String>) {
    if lost.packet.promise.is_some() && lost.reason != DropReason::UnknownFlow {
        broken.push(format!("sender {:?} lost a packet: {}", lost.packet.sender, lost.reason));
    }
}
