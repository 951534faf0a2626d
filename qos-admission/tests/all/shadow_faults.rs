//! Shadow signalling under seeded schedules of faults, against a tally that the test keeps itself.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use qos_admission::shadow::{
    Cause, Classes, Destination, Kind, Message, Origin, Progress, Route, Router, Source, Timers,
};
use qos_core::{Demand, Length, Link, Rate, Size, Span, Time};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

const MILLI: u64 = 1_000_000;
const PERIOD: u64 = 1_000 * MILLI;
const MAX_AGE: u64 = 150 * MILLI;
const TRANSIT: u64 = 200 * MILLI;
/// Far more than real clocks have, so that it matters within a period.
const DRIFT: i64 = 50_000;
const BUSY_FOR: u64 = 9 * PERIOD;
const CAPACITY: u64 = 100;
const ROUTERS: usize = 4;
const FLOWS: usize = 14;

#[derive(Clone, Copy, Default)]
struct Clock {
    offset: i64,
    drift: i64,
}

impl Clock {
    const EPOCH: i64 = 100 * PERIOD as i64;

    fn read(self, now: u64) -> Time {
        let since_middle = now as i64 - BUSY_FOR as i64 / 2;
        Time::from_nanos(
            (Self::EPOCH + now as i64 + self.offset + since_middle * self.drift / 1_000_000) as u64,
        )
    }

    /// The first true time at which it reads `time`.
    fn when(self, time: Time) -> u64 {
        let (mut before, mut after) = (0, 1_000 * PERIOD);
        while after - before > 1 {
            let middle = u64::midpoint(before, after);
            *(if self.read(middle) >= time { &mut after } else { &mut before }) = middle;
        }
        after
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Start(usize),
    Stop(usize),
    Wake(usize),
    Arrive { flow: usize, at: At, bytes: [u8; Message::LENGTH] },
    Restart(usize),
    Reroute(usize),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum At {
    Source,
    Hop(usize),
    Destination,
}

struct Flow {
    rate: u64,
    path: Vec<usize>,
    clock: Clock,
    source: Option<Source>,
    routes: u32,
    /// Until when it may have packets on its path.
    present_until: u64,
    /// When a message of its last passed each hop.
    heard: Vec<Option<u64>>,
}

struct Node {
    router: Router,
    route: Route,
    clock: Clock,
    began: u64,
    /// Where the flows that came to it go since its route changed.
    detour: Option<usize>,
}

struct Network {
    is_faulty: bool,
    timers: Timers,
    random: Pcg64Mcg,
    nodes: Vec<Node>,
    flows: Vec<Flow>,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    in_flight: usize,
    link_down: (usize, std::ops::Range<u64>),
    outcomes: Outcomes,
}

#[derive(Debug, Default)]
struct Outcomes {
    accepted: u64,
    refused: u64,
    recovering: u64,
    lapsed: u64,
    exact_checks: u64,
}

impl Network {
    fn new(seed: u64, is_faulty: bool, outcomes: Outcomes) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let timers = Timers::new(
            Span::nanos(PERIOD),
            Span::nanos(MAX_AGE),
            Span::nanos(TRANSIT),
            DRIFT as u32,
        )
        .unwrap();
        // Some clocks are so far off that their messages are dropped.
        let clock = |random: &mut Pcg64Mcg| match random.random_range(0..8) {
            _ if !is_faulty => Clock::default(),
            0 => Clock { offset: random.random_range(-200..200) * MILLI as i64, drift: 0 },
            1 | 2 => Clock { offset: 0, drift: random.random_range(-1..=1) * DRIFT * 48 / 100 },
            _ => Clock { offset: random.random_range(-30..30) * MILLI as i64, drift: 0 },
        };
        let nodes = (0..ROUTERS).map(|_| {
            let (clock, began) = (clock(&mut random), random.random_range(0..PERIOD));
            let router = Router::new(
                timers,
                &Link::new(Rate::bit(CAPACITY)),
                Classes::default(),
                clock.read(0) - Span::nanos(began),
            );
            Node {
                router: router.unwrap().unused(),
                route: Route::default(),
                clock,
                began,
                detour: None,
            }
        });
        let (nodes, mut events) = (nodes.collect(), Vec::new());
        let flows = (0..FLOWS).map(|flow| {
            let mut path: Vec<_> = (0..ROUTERS).chain(0..1).collect();
            path.shuffle(&mut random);
            path.truncate(random.random_range(1..=4));
            let start = random.random_range(0..BUSY_FOR * 3 / 4);
            events.extend([
                (start, Event::Start(flow)),
                (random.random_range(start + PERIOD / 2..BUSY_FOR), Event::Stop(flow)),
            ]);
            let (rate, heard) = (random.random_range(10..50), vec![None; path.len()]);
            Flow {
                rate,
                path,
                clock: clock(&mut random),
                source: None,
                routes: 0,
                present_until: 0,
                heard,
            }
        });
        let flows = flows.collect();
        for _ in 0..if is_faulty { random.random_range(0..5) } else { 0 } {
            let fault = [Event::Restart, Event::Reroute][random.random_range(0..2)];
            events.push((random.random_range(0..BUSY_FOR), fault(random.random_range(0..ROUTERS))));
        }
        let down = random.random_range(0..2 * BUSY_FOR);
        let link_down = (
            random.random_range(0..ROUTERS),
            down..down + random.random_range(0..PERIOD) * u64::from(is_faulty),
        );
        Self {
            is_faulty,
            timers,
            random,
            nodes,
            flows,
            events: events.into_iter().map(Reverse).collect(),
            in_flight: 0,
            link_down,
            outcomes,
        }
    }

    /// The router that a packet or message meets where its flow had `node`.
    fn next_router(&self, node: usize) -> usize {
        self.nodes[node].detour.unwrap_or(node)
    }

    fn send(&mut self, now: u64, flow: usize, at: At, message: Message) {
        let fate = if self.is_faulty { self.random.random_range(0..100) } else { 99 };
        let copies = match fate {
            0..2 => 0,
            2..17 => 2,
            _ => 1,
        };
        for _ in 0..copies {
            let longest = if self.is_faulty && self.random.random_bool(0.1) {
                2 * MAX_AGE
            } else {
                MAX_AGE / 8
            };
            let mut bytes = message.to_bytes();
            if fate == 17 {
                bytes[self.random.random_range(0..Message::LENGTH)] ^=
                    1 << self.random.random_range(0..8);
            }
            self.in_flight += 1;
            self.events.push(Reverse((
                now + self.random.random_range(1..longest),
                Event::Arrive { flow, at, bytes },
            )));
        }
    }

    fn pass(&mut self, now: u64, flow: usize, hop: usize, bytes: &[u8]) {
        let entry = self.flows[flow].path[hop];
        let (index, route) = (self.next_router(entry), self.nodes[entry].route);
        if index == self.link_down.0 && self.link_down.1.contains(&now) {
            return;
        }
        // The route's times are by the clock of the router that it leads to.
        let node = &mut self.nodes[index];
        let Ok(message) = node.router.receive(node.clock.read(now), bytes, Origin::Inside, &route)
        else {
            return;
        };
        self.flows[flow].heard[hop] = (message.kind() != Kind::Reject).then_some(now);
        let at = match message.kind() {
            Kind::Reject => hop.checked_sub(1).map_or(At::Source, At::Hop),
            _ if hop + 1 == self.flows[flow].path.len() => At::Destination,
            _ => At::Hop(hop + 1),
        };
        self.send(now, flow, at, message);
    }

    fn progress(&mut self, now: u64, index: usize, progress: Progress) {
        match progress {
            Progress::Send(message) => self.send(now, index, At::Hop(0), message),
            Progress::Accepted => self.outcomes.accepted += 1,
            Progress::Refused { cause: Cause::Recovering, .. } => self.outcomes.recovering += 1,
            Progress::Refused { .. } => self.outcomes.refused += 1,
            Progress::Lapsed => self.outcomes.lapsed += 1,
            _ => {}
        }
        let flow = &mut self.flows[index];
        let Some(source) = &flow.source else { return };
        if let Some(until) = source.may_send_until() {
            (flow.routes, flow.present_until) = (source.routes(), flow.clock.when(until) + TRANSIT);
        }
        self.events.extend(
            source.next_wakeup().map(|due| Reverse((flow.clock.when(due), Event::Wake(index)))),
        );
    }

    fn handle(&mut self, now: u64, event: Event) {
        match event {
            Event::Start(index) => {
                let flow = &mut self.flows[index];
                let demand = Demand::new(Rate::bit(flow.rate), Length::bytes(1), Length::bytes(1));
                let (source, reserve) = Source::start(
                    self.timers,
                    flow.clock.read(now),
                    index as u64,
                    demand,
                    Size::ZERO,
                )
                .unwrap();
                flow.source = Some(source);
                self.progress(now, index, Progress::Send(reserve));
            }
            Event::Stop(index) => self.flows[index].source = None,
            Event::Wake(index) => {
                let flow = &mut self.flows[index];
                match flow.source.as_mut().map(|source| source.wake(flow.clock.read(now))) {
                    None | Some(Progress::Unchanged) => {}
                    Some(progress) => self.progress(now, index, progress),
                }
            }
            Event::Arrive { flow, at, bytes } => {
                self.in_flight -= 1;
                let local = self.flows[flow].clock.read(now);
                match at {
                    At::Hop(hop) => self.pass(now, flow, hop, &bytes),
                    At::Destination => Destination::new(self.timers)
                        .receive(local, &bytes, Origin::Inside)
                        .into_iter()
                        .for_each(|reply| self.send(now, flow, At::Source, reply)),
                    At::Source => {
                        let progress = self.flows[flow]
                            .source
                            .as_mut()
                            .and_then(|source| source.receive(local, &bytes, Origin::Inside).ok());
                        progress
                            .into_iter()
                            .for_each(|progress| self.progress(now, flow, progress));
                    }
                }
            }
            Event::Restart(index) => {
                let node = &mut self.nodes[index];
                node.router.restart(node.clock.read(now));
            }
            Event::Reroute(index) => {
                let to = (self.next_router(index) + 1) % ROUTERS;
                let local = self.nodes[to].clock.read(now);
                self.nodes[index].route.change(self.timers, local);
                self.nodes[index].detour = Some(to);
            }
        }
    }

    fn check(&mut self, now: u64) {
        let (mut present, mut recently_heard, mut counted) =
            ([0; ROUTERS], [0; ROUTERS], [0; ROUTERS]);
        for flow in &self.flows {
            let mut gets_here = now < flow.present_until;
            for (hop, (&entry, heard)) in flow.path.iter().zip(&flow.heard).enumerate() {
                let index = self.next_router(entry);
                gets_here &= self.nodes[entry].route.admits(
                    self.nodes[index].clock.read(now),
                    flow.routes,
                    hop as u8,
                );
                present[index] += flow.rate * u64::from(gets_here);
                // Without faults, a flow counts until the end of the period after its last message's.
                let period_of = |time: u64| (time + self.nodes[index].began) / PERIOD;
                counted[index] += flow.rate
                    * u64::from(heard.is_some_and(|heard| period_of(now) <= period_of(heard) + 1));
                recently_heard[index] +=
                    u64::from(heard.is_some_and(|heard| now < heard + 2 * PERIOD));
            }
        }
        for (index, node) in self.nodes.iter_mut().enumerate() {
            let local = node.clock.read(now);
            let sum = node.router.reserved(local).as_bits();
            assert!(present[index] <= CAPACITY, "router {index} is overbooked at {now}");
            assert!(
                sum >= present[index] || !node.router.is_whole(local),
                "router {index} has {sum} for {present:?} at {now}"
            );
            if !self.is_faulty {
                assert_eq!(sum, counted[index], "router {index} at {now}");
                assert!(sum == 0 || recently_heard[index] > 0);
                self.outcomes.exact_checks +=
                    u64::from(self.in_flight == 0 && sum > 0 && sum == present[index]);
            }
        }
    }

    fn run(mut self) -> Outcomes {
        let (mut now, mut last_message) = (0, 0);
        while let Some(Reverse((next, event))) = self.events.pop() {
            // A share that is freed too soon shows only between events.
            (now..next)
                .step_by(PERIOD as usize / 16)
                .skip(1)
                .for_each(|between| self.check(between));
            now = next;
            self.handle(now, event);
            self.check(now);
            last_message = if matches!(event, Event::Arrive { .. }) { now } else { last_message };
        }
        for node in &mut self.nodes {
            assert_eq!(
                node.router.reserved(node.clock.read(last_message) + Span::nanos(2 * PERIOD)),
                Rate::ZERO
            );
        }
        self.outcomes
    }
}

fn run(seeds: u64, is_faulty: bool) -> Outcomes {
    (0..seeds).fold(Outcomes::default(), |outcomes, seed| {
        let run = std::panic::AssertUnwindSafe(|| Network::new(seed, is_faulty, outcomes).run());
        std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("seed {seed}"))
    })
}

#[test]
fn no_link_is_overbooked_and_dead_flows_are_forgotten() {
    let outcomes = run(10_000, true);
    println!("{outcomes:?}");
    assert!(
        [outcomes.accepted, outcomes.refused, outcomes.recovering, outcomes.lapsed]
            .iter()
            .all(|&count| count > 3_000),
        "{outcomes:?}"
    );
}

#[test]
fn without_faults_the_sum_is_the_true_total() {
    let outcomes = run(1_000, false);
    println!("{outcomes:?}");
    assert!(
        outcomes.lapsed == 0 && outcomes.refused > 1_000 && outcomes.exact_checks > 10_000,
        "{outcomes:?}"
    );
}
