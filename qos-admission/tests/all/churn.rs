//! Promises hold while other flows come, change and go.

use crate::common::host::*;
use crate::common::*;
use qos_core::{Choice, FlowId, FlowSpec, Length, Rate, Span};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

const DISCIPLINES: [&str; 14] = [
    "scfq",
    "wf2q+",
    "tree",
    "ats+sp",
    "token-bucket+wf2q+",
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
    let manager = (seed % 4 == 2).then(|| Choice::new("fq-codel"));
    let (mut host, mut random) =
        (Host::managed(discipline, manager), Pcg64Mcg::seed_from_u64(seed));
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

/// The flows that best effort overtook have no promise, but when overdue they go first.
#[test]
fn a_newcomer_waits_for_overtaken_flows_that_have_no_promise() {
    for (discipline, has_resident) in [("vc", true), ("vc", false), ("wfq", true), ("wfq", false)] {
        let mut host = Host::new(discipline);
        if has_resident {
            host.join(1_000, 1_000, 10, 0).unwrap();
        }
        let weight = FlowSpec::new().rate(Rate::kbit(100));
        let slow: Vec<_> = (0..30).map(|_| host.port.add_flow(&weight).unwrap()).collect();
        slow.into_iter().chain([FlowId::BEST_EFFORT; 60]).for_each(|flow| host.send(flow, None));
        host.run_for(Span::millis(36));
        let mut newcomer = host.join(4_000, 1_000, 200, 0).unwrap();
        for _ in 0..100 {
            host.empty_bucket(&mut newcomer);
            host.run_for(Span::millis(2));
        }
        assert!(host.kept > 50);
    }
}

#[test]
fn a_first_promise_waits_for_the_backlog_of_flows_that_are_gone() {
    for discipline in ["token-bucket+fcfs", "token-bucket+sp"] {
        for is_removed in [true, false] {
            let mut host = Host::new(discipline);
            let [bursty, steady] = [bucket(1_000, 100_000), bucket(4_000, 1_000).priority(1)]
                .map(|spec| host.port.add_flow(&spec).unwrap());
            (0..100).for_each(|_| host.send(bursty, None));
            for _ in 0..50 {
                host.send(steady, None);
                host.run_for(Span::millis(2));
            }
            match is_removed {
                true => host.port.remove_flow(host.now, bursty, drop).unwrap(),
                false => {
                    host.port.change_flow(host.now, bursty, &bucket(1_000, 1_000), drop).unwrap()
                }
            }
            // Fifty packets are queued, so 6 ms cannot be kept. A flow that asks for nothing still fits.
            assert!(host.join(100, 1_000, 6, 1).is_err());
            host.port.add_flow(&bucket(100, 1_000)).unwrap();
            host.run_for(Span::millis(60));
            host.join(100, 1_000, 6, 1).unwrap();
        }
    }
}

/// 50 kB at 1 Mbit/s are paid for after 400 ms, of which 60 have passed.
#[test]
fn a_changed_flow_s_bound_includes_how_far_it_is_ahead() {
    for (kbit, one_packet) in [(1_000, 8), (4_000, 2)] {
        let mut host = Host::new("vc");
        let mut sender = host.join(1_000, 50_000, 500, 0).unwrap();
        host.empty_bucket(&mut sender);
        host.run_for(Span::millis(60));
        host.port.change_flow(host.now, sender.flow, &bucket(kbit, 1_000), drop).unwrap();
        let bound = host.port.promise(sender.flow).unwrap().firm().unwrap().delay;
        assert_eq!(bound.as_nanos() / MILLI, 340 + one_packet + 1);
        host.send(sender.flow, Some(host.now + bound));
        for _ in 0..500 {
            host.flood();
            host.run_for(Span::millis(1));
        }
        assert_eq!(host.kept, 51);
    }
}

/// They would come out at a spacing that was admitted for shorter packets.
#[test]
fn the_largest_packet_cannot_shrink_below_those_that_are_queued() {
    for discipline in ["rcsp", "hrr", "drr"] {
        let mut host = Host::new(discipline);
        let flow = host.port.add_flow(&spaced(10, 10, 10)).unwrap();
        (0..10).for_each(|_| host.send(flow, None));
        let shorter = spaced(1, 1, 1).max_packet(Length::bytes(100));
        let error = host.port.change_flow(host.now, flow, &shorter, drop).unwrap_err();
        assert!(error.to_string().contains("too long"), "{discipline}: {error}");
        host.run_for(Span::secs(1));
        host.port.change_flow(host.now, flow, &shorter, drop).unwrap();
    }
}
