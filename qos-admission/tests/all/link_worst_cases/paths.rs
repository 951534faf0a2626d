//! Two ports in a row, of which one speeds up under a flood and then falls back.

use qos_admission::path::{Channel, Request, establish_promised};
use qos_core::{Arrival, Dropped, FlowId, Label, LabelCarrier, Length, Port, Rate, Span, Time};

use super::rig::{assert_none, shortest, varying};
use super::wire::Wire;
use crate::common::{bucket, port};

#[derive(Clone, Copy, Debug, Default)]
struct Packet {
    /// Its call and when that sent it, unless it is best effort.
    call: Option<(usize, Time)>,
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

fn must_be_best_effort(lost: Dropped<Packet>) {
    assert!(lost.packet.call.is_none(), "{lost:?}");
}

const LOW: Rate = Rate::kbit(2_500);
const HIGH: Rate = Rate::kbit(10_000);
/// Every packet's time on either link is a multiple of this.
const TICK: Span = Span::micros(200);

struct Path {
    ports: [Port<Packet>; 2],
    wires: [Wire<Packet>; 2],
    calls: Vec<(Channel, Span)>,
    now: Time,
    /// The delay and the bound of the packet that was latest.
    worst: Option<(Span, Span)>,
}

impl Path {
    fn new(disciplines: [&str; 2], delay: Span) -> Option<Self> {
        let mut config = varying();
        config.link.rate = LOW;
        let mut ports = disciplines.map(|discipline| port(discipline, config.clone()));
        ports.iter_mut().for_each(|port| port.carry_labels(Beside));
        let spec = bucket(100, 1_000).min_packet(Length::bytes(1_000));
        let request = Request::new(spec, [0, 1]).within(delay);
        let mut call = || establish_promised(&mut ports, Time::ZERO, &request, |_, _| ()).ok();
        let calls = (0..20).map(|_| call().map(|(channel, bound)| (channel, bound.delay)));
        let (calls, wires) = (calls.collect::<Option<_>>()?, [Wire::new(LOW), Wire::new(LOW)]);
        Some(Self { ports, wires, calls, now: Time::ZERO, worst: None })
    }

    fn set_rate(&mut self, hop: usize, rate: Rate) -> Option<()> {
        self.ports[hop].set_rate(self.now, rate, must_be_best_effort).ok()?;
        self.wires[hop].rate = rate;
        Some(())
    }

    fn enqueue(&mut self, hop: usize, packet: Packet) {
        let flow =
            packet.call.map_or(FlowId::BEST_EFFORT, |(call, _)| self.calls[call].0.hops[hop].1);
        let arrival = Arrival::new(flow, Length::bytes(1_000), packet);
        self.ports[hop].enqueue(self.now, arrival, must_be_best_effort);
    }

    fn serve(&mut self, hop: usize) {
        // A flood gets furthest ahead of the calls if it begins as they become eligible.
        let floods = self.now >= Time::ZERO + Span::millis(84 * hop as u64);
        let queued = self.ports[hop].flow_counters(FlowId::BEST_EFFORT).unwrap().queued.packets;
        for _ in queued..if floods { 120 } else { 0 } {
            self.enqueue(hop, Packet::default());
        }
        while let Some(sent) = self.ports[hop].dequeue(self.now, must_be_best_effort) {
            self.wires[hop].push(sent.packet, 1_000);
        }
    }

    fn run(&mut self, millis: u64) {
        let end = self.now + Span::millis(millis);
        while self.now < end {
            if self.now.as_nanos().is_multiple_of(80_000_000) {
                for call in 0..self.calls.len() {
                    self.enqueue(0, Packet { call: Some((call, self.now)), ..Packet::default() });
                }
            }
            (0..2).for_each(|hop| self.serve(hop));
            let tick = (self.now.as_nanos() + 1).next_multiple_of(TICK.as_nanos());
            let wakeups = self.ports.iter().filter_map(Port::next_wakeup);
            self.now = wakeups.fold(Time::from_nanos(tick), Time::min);
            for (packet, _) in self.wires[0].run_until(self.now) {
                packet.call.inspect(|_| self.enqueue(1, packet));
            }
            for (packet, left) in self.wires[1].run_until(self.now) {
                let Some((call, sent)) = packet.call else { continue };
                let late =
                    Some((left - sent, self.calls[call].1)).filter(|(took, bound)| took > bound);
                self.worst = self.worst.max(late);
            }
        }
    }
}

fn assert_paths_keep(pairs: &[[&str; 2]]) {
    let moments = [(0, 60), (1, 60), (1, 140), (1, 150)];
    let cases = pairs.iter().flat_map(|&pair| moments.map(|(hop, millis)| (pair, hop, millis)));
    assert_none(cases.map(|(pair, hop, millis)| {
        let story = |delay| {
            let mut path = Path::new(pair, delay)?;
            path.set_rate(hop, HIGH)?;
            path.run(millis);
            path.set_rate(hop, LOW)?;
            Some(path)
        };
        let path = shortest(|delay| story(delay).is_some()).and_then(story);
        let worst = path.and_then(|mut path| {
            path.run(600);
            path.worst
        });
        let fault = worst.map(|(took, bound)| format!("promised {bound} and took {took}"));
        (format!("{pair:?}, port {hop} falls at {millis} ms"), fault)
    }));
}

#[test]
fn ports_that_know_their_flows() {
    assert_paths_keep(&[
        ["vc", "wfq"],
        ["wf2q+", "drr"],
        ["tree", "token-bucket+fcfs"],
        ["token-bucket+sp", "scfq"],
        ["token-bucket+edd", "dj+edd"],
        ["token-bucket+vc", "dj+sp"],
        ["ats+fcfs", "ats+sp"],
    ]);
}

/// Stamps are set up for the first rate, so the link may fall back to that.
#[test]
fn ports_that_read_stamps() {
    assert_paths_keep(&[["cjvc"; 2], ["c-score"; 2], ["jitter-vc"; 2]]);
}
