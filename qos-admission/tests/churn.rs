//! Promises hold while other flows come, change and go.

mod common;

use common::*;
use qos_core::{Arrival, Dropped, FlowError, FlowId, FlowSpec, Length, Port, Size, Span, Time};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// A packet is the time by which it was promised to leave.
type Packet = Option<Time>;

#[derive(Clone, Copy)]
struct Sender {
    flow: FlowId,
    bound: Option<Span>,
    kbit: u64,
    burst: u64,
    /// When its bucket is full again, in nanoseconds.
    full_at: u64,
}

struct Host {
    port: Port<Packet>,
    now: Time,
    kept: u64,
}

fn must_not_be_promised(lost: Dropped<Packet>) {
    assert!(lost.packet.is_none() || lost.reason == qos_core::DropReason::FlowRemoved, "{lost:?}");
}

impl Host {
    fn new(discipline: &str) -> Self {
        let mut config = link();
        (config.buffer, config.max_packets) = (Size::bytes(1_000_000), None);
        Self { port: port(discipline, config), now: Time::ZERO, kept: 0 }
    }

    fn run_for(&mut self, span: Span) {
        self.now = self.now + span;
        while let Some(now) = self.port.next_wakeup().filter(|&now| now < self.now) {
            if let Some(due) =
                self.port.dequeue(now, must_not_be_promised).and_then(|sent| sent.packet)
            {
                assert!(
                    self.port.link_free_at() <= due,
                    "{}: {} late",
                    self.port.discipline(),
                    self.port.link_free_at() - due
                );
                self.kept += 1;
            }
        }
        self.port.enqueue_burst(self.now, [], must_not_be_promised);
    }

    fn spec(kbit: u64, burst: u64, millis: u64, priority: u8) -> FlowSpec {
        bucket(kbit, burst).hop_delay(Span::millis(millis)).priority(priority)
    }

    fn join(
        &mut self,
        kbit: u64,
        burst: u64,
        millis: u64,
        priority: u8,
    ) -> Result<Sender, FlowError> {
        let flow = self.port.add_flow(&Self::spec(kbit, burst, millis, priority))?;
        Ok(Sender {
            flow,
            bound: self.port.promise(flow)?.firm().map(|bound| bound.delay),
            kbit,
            burst,
            full_at: 0,
        })
    }

    fn send(&mut self, flow: FlowId, due: Packet) {
        self.port.enqueue(
            self.now,
            Arrival::new(flow, Length::bytes(1_000), due),
            must_not_be_promised,
        );
    }

    fn empty_bucket(&mut self, sender: &mut Sender) {
        let (now, time_for) = (self.now.as_nanos(), |bytes| bytes * 8_000_000 / sender.kbit);
        while sender.full_at.max(now) + time_for(1_000) <= now + time_for(sender.burst) {
            sender.full_at = sender.full_at.max(now) + time_for(1_000);
            self.send(sender.flow, sender.bound.map(|bound| self.now + bound));
        }
    }

    fn flood(&mut self) {
        while self.port.flow_counters(FlowId::BEST_EFFORT).unwrap().queued.packets < 60 {
            self.send(FlowId::BEST_EFFORT, None);
        }
    }
}

const DISCIPLINES: [&str; 9] = [
    "token-bucket+fcfs",
    "token-bucket+sp",
    "token-bucket+edd",
    "vc",
    "wfq",
    "bsfq(bin=4ms)",
    "drr",
    "token-bucket+vc",
    "token-bucket+wfq",
];

/// The least `hop_delay` that the port takes, in milliseconds.
fn tightest(host: &mut Host, kbit: u64, burst: u64, priority: u8) -> Option<u64> {
    let mut fits =
        |millis| host.port.quote(&Host::spec(kbit, burst, millis, priority), None).is_ok();
    fits(256).then(|| {
        (0..8).rev().fold(
            256,
            |good, power| if fits(good - (1 << power)) { good - (1 << power) } else { good },
        )
    })
}

/// Each newcomer brings a full bucket, and leaves as soon as that has been sent.
#[test]
fn a_share_is_not_used_twice_by_flows_that_replace_each_other() {
    for discipline in DISCIPLINES {
        let mut host = Host::new(discipline);
        let mut visitor = host.join(4_000, 20_000, 70, 0).ok();
        let millis = tightest(&mut host, 4_000, 20_000, 1).unwrap();
        let (mut resident, mut visits) = (host.join(4_000, 20_000, millis, 1).unwrap(), 0);
        for _ in 0..5_000 {
            host.empty_bucket(&mut resident);
            match &mut visitor {
                Some(sender) if sender.full_at == 0 => host.empty_bucket(sender),
                Some(sender)
                    if host.port.flow_counters(sender.flow).unwrap().queued.packets == 0 =>
                {
                    host.port.remove_flow(host.now, sender.flow, must_not_be_promised).unwrap();
                    (visitor, visits) = (None, visits + 1);
                }
                _ => {}
            }
            visitor = visitor.or_else(|| host.join(4_000, 20_000, 70, 0).ok());
            host.run_for(Span::micros(500));
        }
        assert!(visits > 20 && host.kept > 1_500, "{discipline}: {visits} visits");
    }
}

/// Best effort runs far ahead of a slow flow's packet, and then loses its rate to a newcomer.
#[test]
fn a_rate_is_not_used_twice_by_best_effort_and_a_newcomer() {
    for discipline in ["vc", "wfq"] {
        for wait in [10, 40, 70] {
            let mut host = Host::new(discipline);
            let mut slow: Vec<_> = (0..40).map(|_| host.join(100, 1_000, 90, 0).unwrap()).collect();
            host.flood();
            slow.iter_mut().for_each(|sender| host.empty_bucket(sender));
            host.run_for(Span::micros(wait * 500));
            let mut newcomer = host.join(4_000, 1_000, 200, 0).unwrap();
            for _ in 0..400 {
                slow.iter_mut().chain([&mut newcomer]).for_each(|sender| host.empty_bucket(sender));
                host.run_for(Span::millis(1));
            }
            assert!(host.kept > 300);
        }
    }
}

/// If the fluid system forgot the removed flow, it would finish the slow flows long before the link.
#[test]
fn wfq_keeps_serving_what_a_removed_flow_was_sent_early() {
    let mut host = Host::new("wfq");
    let mut senders: Vec<_> = (0..40).map(|_| host.join(100, 1_000, 90, 0).unwrap()).collect();
    let mut urgent = host.join(2_000, 1_000, 6, 0).unwrap();
    senders.push(host.join(2_000, 19_000, 90, 0).unwrap());
    senders.iter_mut().for_each(|sender| host.empty_bucket(sender));
    host.run_for(Span::millis(19));
    host.port.remove_flow(host.now, senders[40].flow, |lost| panic!("{lost:?}")).unwrap();
    host.run_for(Span::millis(28));
    host.empty_bucket(&mut urgent);
    host.run_for(Span::secs(1));
    assert_eq!(host.kept, 60);
}

#[test]
fn random_comings_and_goings_break_no_promise() {
    for discipline in DISCIPLINES {
        let kept: u64 = (0..12).map(|seed| kept_under_random_churn(discipline, seed)).sum();
        assert!(kept > 5_000, "{discipline}: only {kept} packets had promises");
    }
}

fn kept_under_random_churn(discipline: &str, seed: u64) -> u64 {
    let (mut host, mut random) = (Host::new(discipline), Pcg64Mcg::seed_from_u64(seed));
    let mut senders: Vec<Sender> = Vec::new();
    for _ in 0..6_000 {
        let (kbit, burst) = (
            [100, 200, 500, 1_000, 2_000, 4_000][random.random_range(0..6)],
            1_000 * random.random_range(1..8),
        );
        let (priority, pick) =
            (random.random_range(0..3), random.random_range(0..senders.len().max(1)));
        let spare = random.random_range(0..3) * 10;
        match (random.random_range(0..40), senders.get_mut(pick)) {
            (0..4, _) => {
                let millis = tightest(&mut host, kbit, burst, priority);
                senders.extend(
                    millis.and_then(|millis| host.join(kbit, burst, millis + spare, priority).ok()),
                );
            }
            // The oldest flows stay, so that any harm to them adds up.
            (4..6, Some(_)) if pick > 1 => host
                .port
                .remove_flow(host.now, senders.remove(pick).flow, must_not_be_promised)
                .unwrap(),
            // A flow that has no promise cheats and is changed at will; only the others are watched.
            (6..10, Some(sender)) if sender.bound.is_none() => {
                let _ = host.port.change_flow(
                    host.now,
                    sender.flow,
                    &Host::spec(kbit, burst, 390, priority),
                    drop,
                );
            }
            (10, _) => senders.extend(host.join(kbit, burst, 390, priority).map(|sender| Sender {
                bound: None,
                kbit: 8_000,
                ..sender
            })),
            _ => {}
        }
        senders.iter_mut().for_each(|sender| host.empty_bucket(sender));
        if seed.is_multiple_of(2) {
            host.flood();
        }
        host.run_for(Span::micros(500));
    }
    host.kept
}

/// Its deadlines run ever further ahead, so the scheduler never empties.
#[test]
fn a_flow_that_cheats_for_ever_does_not_keep_a_share_from_being_freed() {
    let mut host = Host::new("delay-edd");
    let spec = spaced(2, 2, 2).hop_delay(Span::millis(10));
    let [cheat, leaver] = [(); 2].map(|()| host.port.add_flow(&spec).unwrap());
    (0..200).for_each(|_| host.send(cheat, None));
    host.send(leaver, None);
    host.run_for(Span::millis(2));
    host.port.remove_flow(host.now, leaver, drop).unwrap();
    assert!(host.port.quote(&spec, None).is_err());
    host.run_for(Span::millis(20));
    assert!(host.port.counters().queued.packets > 100 && host.port.add_flow(&spec).is_ok());
}
