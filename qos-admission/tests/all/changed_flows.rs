//! A changed flow gets a new promise, which must hold from the change on.

use crate::common::host::*;
use crate::common::*;
use qos_core::{Arrival, Choice, ClassSpec, FlowId, Length, Promise, Rate, Span};

/// Gives a sender a new, full bucket, and the bound that the port then promises.
fn change(host: &mut Host, sender: &mut Sender, kbit: u64, burst: u64) {
    host.port.change_flow(host.now, sender.flow, &Host::spec(kbit, burst, 3_000, 0), drop).unwrap();
    let bound = host.port.promise(sender.flow).unwrap().firm().map(|bound| bound.delay);
    *sender = Sender { flow: sender.flow, bound, kbit, burst, full_at: 0 };
}

#[test]
fn a_burst_that_was_sent_early_does_not_break_the_new_bound() {
    for discipline in ["vc", "stamp-vc", "wfq", "wf2q+", "tree", "tree(scheduler=vc)"] {
        for (before, after) in [(1_000, 1_000), (2_000, 250), (250, 2_000)] {
            let mut host = Host::new(discipline);
            let mut sender = host.join(before, 50_000, 3_000, 0).unwrap();
            let mut rival = host.join(5_000, 1_000, 3_000, 0).unwrap();
            (rival.bound, rival.burst) = (None, 2_000);
            host.empty_bucket(&mut sender);
            host.run_for(Span::millis(60));
            change(&mut host, &mut sender, after, 1_000);
            for _ in 0..3_000 {
                host.empty_bucket(&mut sender);
                host.empty_bucket(&mut rival);
                host.flood();
                host.run_for(Span::millis(1));
            }
            assert!(host.kept > 80, "{discipline}");
        }
    }
}

#[test]
fn a_long_packet_counts_until_it_has_left() {
    for kbit in 100..120 {
        let mut host = Host::new("scfq");
        host.flood();
        let shrinking = host.port.add_flow(&bucket(kbit, 1_000)).unwrap();
        host.run_for(Span::micros(500));
        host.send(shrinking, None);
        while host.port.flow_counters(shrinking).unwrap().queued.packets > 0 {
            host.flood();
            host.run_for(Span::micros(10));
        }
        let tiny = |kbit| bucket(kbit, 10).max_packet(Length::bytes(10));
        host.port.change_flow(host.now, shrinking, &tiny(kbit), drop).unwrap();
        let Promise::Provisional(least) = host.port.quote(&tiny(200), None).unwrap().promise else {
            panic!()
        };
        let newcomer = host.port.add_flow(&tiny(200).hop_delay(least.delay)).unwrap();
        host.port.enqueue(
            host.now,
            Arrival::new(newcomer, Length::bytes(10), Some(host.now + least.delay)),
            drop,
        );
        host.run_for(Span::millis(20));
        assert_eq!(host.kept, 1);
    }
}

/// The flow's packets keep finding their class just over its ceiling.
#[test]
fn a_class_does_not_starve_for_a_promise_that_it_once_had() {
    for scheduler in ["wf2q+", "scfq", "drr", "vc"] {
        let mut host = Host::new(&format!("tree(scheduler={scheduler})"));
        let spec = ClassSpec::new(Rate::mbit(1)).ceil(Rate::mbit(1)).scheduler(Choice::new("drr"));
        host.port.set_class(host.now, "a", &spec, drop).unwrap();
        let own: FlowId = host.port.best_effort_of("a").unwrap();
        host.send(own, None);
        host.run_for(Span::millis(1));
        let mut sender = host.join_as(&bucket(1_000, 1_000).class("a"), 1_000, 1_000).unwrap();
        for _ in 0..2_000 {
            host.empty_bucket(&mut sender);
            host.run_for(Span::millis(8));
        }
        host.port.remove_flow(host.now, sender.flow, drop).unwrap();
        // A packet takes 8 ms at the class's rate.
        (1..=5).for_each(|packets| host.send(own, Some(host.now + Span::millis(8 * packets + 24))));
        for _ in 0..100 {
            host.flood();
            host.run_for(Span::millis(1));
        }
        assert_eq!(host.kept, 2_005, "{scheduler}");
    }
}
