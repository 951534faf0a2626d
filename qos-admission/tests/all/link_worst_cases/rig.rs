//! A port, its host and its link, with senders that keep their token buckets.

use std::fmt::Debug;

use qos_core::{
    Arrival, DropReason, Dropped, FlowId, FlowSpec, Length, Port, PortConfig, Rate, Size, Span,
    Time,
};

use super::wire::{Wire, bytes_on_wire};
use crate::common::{bucket, link, port};

pub const LOOSE: Span = Span::millis(2_000);

pub const DISCIPLINES: [&str; 14] = [
    "vc",
    "wfq",
    "wf2q+",
    "scfq",
    "bsfq(bin=2ms)",
    "drr",
    "tree",
    "htb",
    "token-bucket+fcfs",
    "token-bucket+sp",
    "token-bucket+edd",
    "token-bucket+vc",
    "token-bucket+drr",
    "token-bucket+bsfq(bin=2ms,bins=128)",
];

/// 8 Mbit/s to begin with, at which a packet takes 1 ms.
pub fn varying() -> PortConfig {
    let mut config = link();
    (config.link.rate_varies, config.buffer, config.max_packets) =
        (true, Size::bytes(10_000_000), Some(12_000));
    config
}

/// A flow of whole packets.
pub fn call(kbit: u64, packets: u64, hop_delay: Span) -> FlowSpec {
    bucket(kbit, packets * 1_000).min_packet(Length::bytes(1_000)).hop_delay(hop_delay)
}

/// The shortest delay, to 10 µs, that `is_enough`; `None` if two seconds are not.
pub fn shortest(mut is_enough: impl FnMut(Span) -> bool) -> Option<Span> {
    let mut is_enough = |tens| is_enough(Span::micros(10 * tens));
    // A long delay needs a large buffer, so it can be refused where a shorter one is not.
    let (mut bad, mut good) = (0, [16_000, 200_000].into_iter().find(|&tens| is_enough(tens))?);
    while good - bad > 1 {
        let middle = (good + bad) / 2;
        *(if is_enough(middle) { &mut good } else { &mut bad }) = middle;
    }
    Some(Span::micros(10 * good))
}

/// Plays a story with the shortest delay for which it gets to its end, and says what broke.
/// `None` if the port refuses every delay.
fn faults_at_shortest(story: impl Fn(Span) -> Option<Rig>) -> Option<Option<String>> {
    let mut rig = story(shortest(|delay| story(delay).is_some())?)?;
    rig.run(Span::millis(400));
    Some(rig.finish())
}

/// Does that for each case under each discipline.
#[track_caller]
pub fn assert_kept<C: Copy + Debug>(cases: &[C], story: impl Fn(&str, C, Span) -> Option<Rig>) {
    assert_kept_under(&DISCIPLINES, cases, story);
}

#[track_caller]
pub fn assert_kept_under<C: Copy + Debug>(
    disciplines: &[&str],
    cases: &[C],
    story: impl Fn(&str, C, Span) -> Option<Rig>,
) {
    let all = cases.iter().flat_map(|&case| disciplines.iter().map(move |&name| (name, case)));
    let outcome_of = |(name, case)| {
        Some((format!("{name} {case:?}"), faults_at_shortest(|delay| story(name, case, delay))?))
    };
    let played: Vec<_> = all.filter_map(outcome_of).collect();
    assert!(!played.is_empty(), "the port refused every case");
    assert_none(played);
}

/// Twenty calls send together, so best effort goes ahead of them for most of 80 ms.
pub fn calls_behind_a_flood(discipline: &str, delay: Span) -> Option<Rig> {
    let mut rig = Rig::new(discipline, varying());
    rig.floods = true;
    rig.start(20, &call(100, 1, delay))?;
    Some(rig)
}

/// Fails with every case that has a fault.
#[track_caller]
pub fn assert_none(cases: impl IntoIterator<Item = (String, Option<String>)>) {
    let faults = cases.into_iter().filter_map(|(case, fault)| Some(format!("{case}: {}", fault?)));
    let faults: Vec<_> = faults.collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Record {
    arrived: Time,
    /// The sender and its bound, while a promise covers the packet.
    promise: Option<(usize, Span)>,
    is_back: bool,
    left: Option<Time>,
    dropped: Option<DropReason>,
}

pub struct Sender {
    pub flow: FlowId,
    pub spec: FlowSpec,
    pub bound: Option<Span>,
    /// The length of its packets.
    pub bytes: u32,
    /// Whether it sends whenever its bucket allows.
    pub is_greedy: bool,
    /// When its bucket is full again, in nanoseconds.
    full_at: u64,
}

impl Sender {
    fn nanos_per_packet(&self) -> u64 {
        let counted = self.bytes.max(self.spec.min_packet.map_or(0, Length::as_bytes));
        (u64::from(counted) * 8_000_000_000).div_ceil(self.spec.rate.unwrap().as_bits())
    }

    fn may_send_at(&self) -> Time {
        let burst = self.spec.burst.unwrap().as_bytes() * 8_000_000_000;
        let depth = burst / self.spec.rate.unwrap().as_bits();
        Time::from_nanos(match self.full_at {
            0 => 0,
            full_at => (full_at + self.nanos_per_packet()).saturating_sub(depth),
        })
    }
}

pub struct Rig {
    /// A packet is its place in `records`.
    pub port: Port<usize>,
    pub now: Time,
    pub senders: Vec<Sender>,
    /// Whether best effort always has packets waiting.
    pub floods: bool,
    wire: Wire<usize>,
    records: Vec<Record>,
}

fn take_back(records: &mut [Record], packet: usize) -> &mut Record {
    assert!(!std::mem::replace(&mut records[packet].is_back, true), "a packet came back twice");
    &mut records[packet]
}

fn note(records: &mut [Record]) -> impl FnMut(Dropped<usize>) + '_ {
    |gone| take_back(records, gone.packet).dropped = Some(gone.reason)
}

impl Rig {
    pub fn new(discipline: &str, config: PortConfig) -> Self {
        let (wire, port) = (Wire::new(config.link.rate), port(discipline, config));
        Self { port, now: Time::ZERO, senders: vec![], floods: false, wire, records: vec![] }
    }

    pub fn join(&mut self, spec: FlowSpec) -> Option<usize> {
        self.port.note_time(self.now);
        let (flow, bound) = self.port.add_promised_flow(&spec).ok()?;
        let bound = Some(bound.delay);
        self.senders.push(Sender { flow, spec, bound, bytes: 1_000, is_greedy: false, full_at: 0 });
        Some(self.senders.len() - 1)
    }

    /// Adds greedy senders.
    pub fn start(&mut self, count: usize, spec: &FlowSpec) -> Option<Vec<usize>> {
        let all: Vec<_> = (0..count).map(|_| self.join(spec.clone())).collect::<Option<_>>()?;
        all.iter().for_each(|&sender| self.senders[sender].is_greedy = true);
        Some(all)
    }

    /// Asks for another promise for the same traffic. It covers only packets that arrive later.
    pub fn ask_again(&mut self, sender: usize, hop_delay: Span) -> Option<()> {
        let Sender { flow, spec, bound, .. } = &mut self.senders[sender];
        let spec = spec.clone().hop_delay(hop_delay);
        self.port.change_flow(self.now, *flow, &spec, note(&mut self.records)).ok()?;
        *bound = self.port.promise(*flow).unwrap().firm().map(|bound| bound.delay);
        bound.map(drop)
    }

    pub fn remove(&mut self, sender: usize) {
        self.senders[sender].is_greedy = false;
        let flow = self.senders[sender].flow;
        self.port.remove_flow(self.now, flow, note(&mut self.records)).unwrap();
        self.uncover(sender);
    }

    pub fn reconfigure(&mut self, discipline: &str) -> Option<()> {
        let discipline = discipline.parse().unwrap();
        self.port.reconfigure(self.now, &discipline, None, note(&mut self.records)).ok()
    }

    pub fn set_rate(&mut self, kbit: u64) -> Option<()> {
        self.port.set_rate(self.now, Rate::kbit(kbit), note(&mut self.records)).ok()?;
        self.wire.rate = Rate::kbit(kbit);
        Some(())
    }

    pub fn force_rate(&mut self, kbit: u64) {
        self.wire.rate = Rate::kbit(kbit);
        let on_drop = note(&mut self.records);
        for flow in self.port.set_rate_withdrawing(self.now, self.wire.rate, on_drop).unwrap() {
            self.uncover(self.senders.iter().position(|sender| sender.flow == flow).unwrap());
        }
    }

    fn uncover(&mut self, sender: usize) {
        self.senders[sender].bound = None;
        for record in self.records.iter_mut().filter(|record| record.left.is_none()) {
            record.promise.take_if(|(owner, _)| *owner == sender);
        }
    }

    fn enqueue(&mut self, flow: FlowId, bytes: u32, promise: Option<(usize, Span)>) {
        let arrival = Arrival::new(flow, Length::bytes(bytes), self.records.len());
        let arrived = self.now;
        self.records.push(Record { arrived, promise, is_back: false, left: None, dropped: None });
        self.port.enqueue(self.now, arrival, note(&mut self.records));
    }

    /// Sends beyond the contract, so nothing of this sender is checked.
    pub fn cheat(&mut self, sender: usize, packets: usize) {
        self.uncover(sender);
        let Sender { flow, bytes, .. } = self.senders[sender];
        (0..packets).for_each(|_| self.enqueue(flow, bytes, None));
    }

    fn empty_bucket(&mut self, number: usize) {
        while self.senders[number].may_send_at() <= self.now {
            let sender = &mut self.senders[number];
            sender.full_at = sender.full_at.max(self.now.as_nanos()) + sender.nanos_per_packet();
            let (flow, bytes, bound) = (sender.flow, sender.bytes, sender.bound);
            self.enqueue(flow, bytes, bound.map(|bound| (number, bound)));
        }
    }

    fn send_all_that_is_due(&mut self) {
        let queued = self.port.flow_counters(FlowId::BEST_EFFORT).unwrap().queued.packets;
        for _ in queued..if self.floods { 120 } else { 0 } {
            self.enqueue(FlowId::BEST_EFFORT, 1_000, None);
        }
        for sender in 0..self.senders.len() {
            if self.senders[sender].is_greedy {
                self.empty_bucket(sender);
            }
        }
    }

    /// A late host polls at whole multiples of its lateness.
    fn host_comes_at(&self) -> Option<Time> {
        let period = self.port.config().link.lateness.as_nanos().max(1);
        let wakeup = self.port.next_wakeup()?.max(self.now);
        Some(Time::from_nanos(wakeup.as_nanos().next_multiple_of(period)))
    }

    pub fn run(&mut self, span: Span) {
        let end = self.now + span;
        while self.now < end {
            self.send_all_that_is_due();
            while self.host_comes_at() == Some(self.now) {
                let mut sent = vec![];
                let on_drop = note(&mut self.records);
                self.port.dequeue_burst(self.now, 64, |one| sent.push(one), on_drop);
                for one in sent {
                    take_back(&mut self.records, one.packet);
                    let bytes = bytes_on_wire(&self.port.config().link, one.length.as_bytes());
                    self.wire.push(one.packet, bytes);
                }
            }
            let arrivals = self.senders.iter().filter(|one| one.is_greedy).map(Sender::may_send_at);
            self.now = arrivals.chain(self.host_comes_at()).fold(end, Time::min);
            for (packet, left) in self.wire.run_until(self.now) {
                self.records[packet].left = Some(left);
            }
        }
    }

    /// Runs until a packet of the sender is on the link, and none is in the port.
    pub fn run_until_sent(&mut self, sender: usize) {
        while self.port.flow_counters(self.senders[sender].flow).unwrap().queued.packets > 0 {
            self.run(Span::micros(50));
        }
    }

    pub fn departures(&self) -> Vec<Option<Time>> {
        self.records.iter().map(|record| record.left).collect()
    }

    /// Lets the port run empty, and names the worst broken promise.
    pub fn finish(&mut self) -> Option<String> {
        self.floods = false;
        self.senders.iter_mut().for_each(|sender| sender.is_greedy = false);
        self.run(Span::millis(1_000_000));
        assert!(self.records.iter().all(|record| record.is_back), "a packet never came back");
        assert_eq!(self.port.counters().times_late, 0);
        let covered = || self.records.iter().filter_map(|one| Some((one, one.promise?)));
        if let Some((lost, (sender, _))) = covered().find(|(one, _)| one.dropped.is_some()) {
            return Some(format!("#{sender} lost a packet: {:?}", lost.dropped));
        }
        let delays = covered().map(|(one, promise)| (one.left.unwrap() - one.arrived, promise));
        let late = delays.filter(|(delay, (_, bound))| delay > bound);
        let (delay, (sender, bound)) = late.max_by_key(|(delay, (_, bound))| *delay - *bound)?;
        Some(format!("#{sender} was promised {bound} and took {delay}"))
    }
}
