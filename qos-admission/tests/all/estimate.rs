//! `dps-estimate`'s state machines, against a record of what is really reserved.

use std::collections::BTreeMap;

use qos_admission::estimate::{
    Entitlement, Estimator, Kind, Message, MessageError, Progress, Requester, Timers,
};
use qos_core::{Length, Rate, Size, Span, Time};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// In milliseconds, as are all times here. `f` is 0.2.
const WINDOW: u64 = 500;
const IDLE: u64 = 60;
const TRANSIT: u64 = 40;
const CAPACITY: Rate = Rate::mbit(100);
const PORTS: usize = 2;

fn timers() -> Timers {
    Timers::new(Span::millis(WINDOW), Span::millis(IDLE), Span::millis(TRANSIT)).unwrap()
}

fn at(millis: u64) -> Time {
    Time::ZERO + Span::millis(millis)
}

enum Delivery {
    Forward(usize, Message),
    Reply(Message),
    Stamp(usize, Size),
}

struct Flow {
    requester: Requester,
    rate: Rate,
    /// The chance of a data packet in each millisecond.
    activity: f64,
    account: Option<usize>,
}

struct Domain {
    random: Pcg64Mcg,
    now: u64,
    ports: [Estimator; PORTS],
    flows: BTreeMap<u64, Flow>,
    accounts: Vec<Entitlement>,
    under_way: BTreeMap<u64, Vec<Delivery>>,
    unit: Length,
    shares_stamps: bool,
    accepted: u64,
}

impl Domain {
    fn new(seed: u64) -> Self {
        Self {
            random: Pcg64Mcg::seed_from_u64(seed),
            now: 0,
            // The first port is the wider, so that requests are refused half-way.
            ports: [CAPACITY + CAPACITY, CAPACITY]
                .map(|capacity| Estimator::new(timers(), capacity, Time::ZERO).unused()),
            flows: BTreeMap::new(),
            accounts: Vec::new(),
            under_way: BTreeMap::new(),
            unit: Length::bytes([1, 1_500][seed as usize % 2]),
            shares_stamps: seed % 4 >= 2,
            accepted: 0,
        }
    }

    /// The extremes of delay do the most harm.
    fn post(&mut self, longest: u64, delivery: Delivery) {
        let delay =
            [1, longest, self.random.random_range(1..=longest)][self.random.random_range(0..3)];
        self.under_way.entry(self.now + delay).or_default().push(delivery);
    }

    fn post_unreliably(&mut self, delivery: impl Fn() -> Delivery) {
        for _ in 0..[0, 1, 1, 1, 1, 2][self.random.random_range(0..6)] {
            self.post(TRANSIT / PORTS as u64, delivery());
        }
    }

    fn ask(&mut self, rate: Rate) {
        let (requester, request) = Requester::start(timers(), at(self.now), self.now, rate);
        let activity = [0.0, 0.01, 1.0][self.random.random_range(0..3)];
        self.flows.insert(self.now, Flow { requester, rate, activity, account: None });
        self.post_unreliably(|| Delivery::Forward(0, request));
    }

    fn end(&mut self, number: u64, tears_down: bool) {
        let Some(mut flow) = self.flows.remove(&number) else { return };
        flow.account
            .into_iter()
            .for_each(|account| self.accounts[account].remove(at(self.now), flow.rate));
        if let Some(message) = flow.requester.tear_down().filter(|_| tears_down) {
            self.post_unreliably(|| Delivery::Forward(0, message));
        }
    }

    fn follow(&mut self, number: u64, progress: Progress) {
        match progress {
            Progress::Send(request) => self.post_unreliably(|| Delivery::Forward(0, request)),
            Progress::Accepted { ports, since } => {
                assert_eq!(usize::from(ports), PORTS);
                if !self.shares_stamps || self.accounts.is_empty() {
                    self.accounts.push(Entitlement::new(timers(), self.unit));
                }
                let (flow, account) =
                    (self.flows.get_mut(&number).unwrap(), self.accounts.len() - 1);
                self.accounts[account].add(at(self.now), flow.rate, since);
                flow.account = Some(account);
                self.accepted += 1;
            }
            Progress::Refused { .. } | Progress::Unanswered => drop(self.flows.remove(&number)),
            _ => {}
        }
    }

    fn stamp(&mut self, account: usize, most_units: u64) {
        let entitled = self.accounts[account].stamp(at(self.now), most_units);
        (0..PORTS).for_each(|port| self.post(TRANSIT, Delivery::Stamp(port, entitled)));
    }

    fn deliver(&mut self, delivery: Delivery) {
        let now = at(self.now);
        match delivery {
            Delivery::Stamp(port, entitled) => self.ports[port].observe(now, entitled),
            Delivery::Forward(port, message) => {
                let passed =
                    self.ports[port].pass(now, Message::from_bytes(&message.to_bytes()).unwrap());
                if passed.kind != Kind::Refusal && port + 1 < PORTS {
                    self.post_unreliably(|| Delivery::Forward(port + 1, passed));
                } else if let Some(reply) = passed.reply() {
                    self.post_unreliably(|| Delivery::Reply(reply));
                }
            }
            Delivery::Reply(reply) => {
                let progress =
                    self.flows.get_mut(&reply.flow).map(|flow| flow.requester.receive(now, reply));
                progress.into_iter().for_each(|progress| self.follow(reply.flow, progress));
            }
        }
    }

    fn reserved(&self) -> Rate {
        self.flows
            .values()
            .filter(|flow| flow.account.is_some())
            .fold(Rate::ZERO, |sum, flow| sum + flow.rate)
    }

    fn tick(&mut self) {
        self.now += 1;
        let now = at(self.now);
        self.under_way
            .remove(&self.now)
            .into_iter()
            .flatten()
            .for_each(|delivery| self.deliver(delivery));
        for number in self.flows.keys().copied().collect::<Vec<_>>() {
            let flow = self.flows.get_mut(&number).unwrap();
            let (progress, sender) = (
                flow.requester.wake(now),
                flow.account.filter(|_| self.random.random_bool(flow.activity)),
            );
            sender.into_iter().for_each(|account| self.stamp(account, 7));
            self.follow(number, progress);
        }
        for account in 0..self.accounts.len() {
            while self.accounts[account].dummy_due().is_some_and(|due| due <= now) {
                self.stamp(account, (1 << 14) - 1);
            }
        }
        let reserved = self.reserved();
        assert!(reserved <= CAPACITY);
        for port in &mut self.ports {
            assert!(
                port.bound(now) >= reserved,
                "{} for {reserved} at {} ms",
                port.bound(now),
                self.now
            );
        }
    }
}

#[test]
fn the_bound_is_never_below_the_reservations() {
    let mut accepted = 0;
    for seed in 0..160 {
        let mut domain = Domain::new(seed);
        // With few flows, no other's excess can hide a shortfall.
        let (most_flows, rates) =
            ([1, 2, 12][seed as usize % 3], [1, 300, 64_000, 2_000_000, 45_000_000]);
        for _ in 0..12_000 {
            let draw = domain.random.random_range(0..4_000usize);
            match draw {
                0..30 if domain.flows.len() < most_flows => domain.ask(Rate::bit(rates[draw % 5])),
                30..40 => {
                    let number = domain.flows.keys().copied().nth(draw % most_flows);
                    number.into_iter().for_each(|number| domain.end(number, draw < 37));
                }
                40 => domain.ports[1] = Estimator::new(timers(), CAPACITY, at(domain.now)),
                _ => {}
            }
            domain.tick();
        }
        accepted += domain.accepted;
    }
    assert!(accepted > 1_500, "{accepted}");
}

#[test]
fn a_restarted_port_refuses_until_it_has_seen_a_whole_window() {
    let port = Estimator::new(timers(), CAPACITY, at(70));
    let (_, request) = Requester::start(timers(), at(0), 1, Rate::bit(1));
    assert_eq!(port.pass(at(70 + WINDOW), request).kind, Kind::Refusal);
    assert_eq!(port.pass(at(71 + WINDOW), request).kind, Kind::Request);
}

/// A window holds between `1 − f` and `1 + f` of a flow's stamps, and the port divides by the least.
#[test]
fn utilisation_tends_to_the_papers_figure() {
    for (seen, expected) in [(WINDOW + IDLE + TRANSIT, 0.8 / 1.2), (WINDOW, 0.8)] {
        let (port, mut flows) = (Estimator::new(timers(), CAPACITY, Time::ZERO).unused(), 0);
        let (_, request) = Requester::start(timers(), at(0), 1, Rate::kbit(80));
        for window in 0..400 {
            let now = at(window * WINDOW + 1);
            // A few flows end in each window, and requests keep coming.
            flows -= flows.min(3);
            flows +=
                (0..20).filter(|_| port.pass(now, request).kind == Kind::Request).count() as u64;
            port.observe(now, Size::bytes(flows * 10 * seen));
        }
        let utilisation = flows as f64 * 80e3 / 100e6;
        assert!((utilisation - expected).abs() < 0.01, "{utilisation} for {expected}");
    }
}

#[test]
fn a_flow_s_stamps_add_up_to_its_rate() {
    let mut entitlement = Entitlement::new(timers(), Length::bytes(1_500));
    entitlement.add(at(0), Rate::mbit(8), at(0));
    let total: u64 = (1..=6_000).map(|millis| entitlement.stamp(at(millis), 7).as_bytes()).sum();
    // Each settling, at most twice in `idle`, may round up by a unit.
    assert!((6_000_000..=6_000_000 + 200 * 1_500).contains(&total), "{total}");
}

#[test]
fn a_margin_makes_up_for_lost_stamps() {
    let port = Estimator::new(timers(), CAPACITY, at(0)).with_margin(20);
    // Four fifths of what 8 Mbit/s come to in the 400 ms that a window is sure to cover.
    port.observe(at(1), Size::bytes(320_000));
    assert_eq!(port.bound(at(WINDOW + 1)), Rate::mbit(8));
    assert_eq!(port.bound(at(1_000 * WINDOW)), Rate::ZERO);
}

#[test]
fn golden_bytes_and_named_errors() {
    let (_, request) = Requester::start(timers(), at(0), 0x0102_0304_0506_0708, Rate::mbit(1));
    let bytes = Estimator::new(timers(), CAPACITY, at(0)).unused().pass(at(0), request).to_bytes();
    assert_eq!(bytes, [1, 1, 0, 1, 0, 1, 1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0, 0, 0, 0x0f, 0x42, 0x40]);
    assert_eq!(Message::from_bytes(&bytes[..21]), Err(MessageError::Length(21)));
    assert_eq!(Message::from_bytes(&[]), Err(MessageError::Length(0)));
    assert_eq!(Message::from_bytes(&[2; 22]), Err(MessageError::Version(2)));
    assert_eq!(
        Message::from_bytes(&[&[1, 9][..], &bytes[2..]].concat()),
        Err(MessageError::Kind(9))
    );
    assert!(Timers::new(Span::secs(1), Span::millis(500), Span::millis(500)).is_err());
}

/// The request reaches the port as a window ends, the reply is slow, and so is every stamp.
#[test]
fn a_flow_that_starts_a_round_trip_late_is_still_counted() {
    let (port, rate) = (Estimator::new(timers(), CAPACITY, at(0)).unused(), Rate::mbit(8));
    port.pass(at(WINDOW), Requester::start(timers(), at(WINDOW), 1, rate).1);
    let mut entitlement = Entitlement::new(timers(), Length::bytes(1));
    entitlement.add(at(WINDOW + IDLE), rate, at(WINDOW));
    while let Some(due) = entitlement.dummy_due().filter(|&due| due <= at(2 * WINDOW - TRANSIT)) {
        port.observe(due + Span::millis(TRANSIT), entitlement.stamp(due, u64::MAX));
    }
    assert!(port.bound(at(2 * WINDOW + 1)) >= rate);
}
