//! Promises within a tree of classes.

use crate::common::host::*;
use crate::common::*;
use qos_core::{
    Choice, ClassSpec, FlowError, FlowSpec, Promise, Rate, Shortfall, Size, Span, Time,
};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

fn class(kbit: u64, scheduler: &str) -> ClassSpec {
    ClassSpec::new(Rate::kbit(kbit)).scheduler(Choice::new(scheduler))
}

#[test]
fn a_leaf_has_the_same_bound_at_any_depth() {
    let mut port = port::<()>("tree", link());
    for depth in 1..=8 {
        let mut spec =
            class(2_000, ["drr", "wf2q+", "scfq", "vc", "sp"][depth % 5]).ceil(Rate::kbit(2_000));
        spec.parent = (depth > 1).then(|| (depth - 1).to_string());
        port.set_class(Time::ZERO, &depth.to_string(), &spec, drop).unwrap();
        let quote = port.quote(&bucket(1_000, 3_000).class(depth.to_string()), None).unwrap();
        // The burst at the flow's rate, the packet in service, and the rounding of tags.
        assert_eq!(quote.promise.firm().unwrap().delay.as_nanos(), 24 * MILLI + MILLI + 1);
    }
}

#[test]
fn each_level_is_checked() {
    let mut port = port::<()>("tree", link());
    let mut low = class(1_000, "drr").parent("levels");
    low.priority = 1;
    let classes = [("fifo", class(1_000, "fcfs")), ("levels", class(3_000, "sp")), ("low", low)];
    classes.iter().for_each(|(name, spec)| port.set_class(Time::ZERO, name, spec, drop).unwrap());
    let mut promise = |spec: FlowSpec| port.quote(&spec, None).map(|quote| quote.promise);
    let shortfall = |error| match error {
        FlowError::Refused(refusal) => (refusal.shortfall(), refusal.to_string()),
        other => panic!("{other}"),
    };

    assert!(promise(bucket(2_000, 1_000).class("levels")).unwrap().firm().is_some());
    for spec in [
        bucket(500, 1_000).class("fifo"),
        bucket(500, 1_000).class("low"),
        bucket(500, 1_000).class("levels").priority(1),
    ] {
        assert!(matches!(promise(spec), Ok(Promise::Nothing(_))));
    }
    for (spec, short, place) in [
        (bucket(2_100, 1_000).class("levels"), 100, "class `levels`"),
        (bucket(4_500, 1_000), 500, "the port"),
    ] {
        let (lacking, message) = shortfall(promise(spec).unwrap_err());
        assert!(
            lacking == Shortfall::Rate(Rate::kbit(short)) && message.contains(place),
            "{message}"
        );
    }

    port.add_flow(&bucket(2_000, 1_000).class("levels")).unwrap();
    let error = port.set_class(Time::ZERO, "levels", &class(2_900, "sp"), drop).unwrap_err();
    assert!(error.to_string().contains("class `levels`"), "{error}");
}

#[test]
fn under_oversubscription_only_the_reserved_flows_must_fit() {
    for scheduler in ["wf2q+", "htb"] {
        let mut port = port::<()>("tree", link());
        let tower = |kbit| class(kbit, scheduler).oversubscribe();
        let flat = |parent: &str| ClassSpec::new(Rate::kbit(2_000)).parent(parent).priority(1);
        for (name, spec) in [
            ("tower", tower(3_000)),
            ("small", tower(1_000)),
            ("a", flat("tower")),
            ("b", flat("tower")),
            ("c", flat("tower")),
        ] {
            port.set_class(Time::ZERO, name, &spec, drop).unwrap();
        }
        let call = |kbit, class: &str| bucket(kbit, 1_000).class(class);
        let (first, _) = port.add_promised_flow(&call(1_500, "a")).unwrap();
        port.add_promised_flow(&call(1_000, "b")).unwrap();
        for (spec, short, place) in [(call(600, "a"), 100, "`a`"), (call(700, "c"), 200, "`tower`")]
        {
            let Err(FlowError::Refused(refusal)) = port.add_flow(&spec) else { panic!("{place}") };
            assert_eq!(refusal.shortfall(), Shortfall::Rate(Rate::kbit(short)));
            assert!(refusal.to_string().contains(place), "{refusal}");
        }
        port.change_flow(Time::ZERO, first, &call(2_000, "c"), drop).unwrap();

        let mut change = |name, spec| port.set_class(Time::ZERO, name, &spec, drop).is_ok();
        assert!(!change("tower", tower(2_999)) && !change("c", flat("small")));
        assert!(change("b", flat("small")) && change("tower", tower(2_000)));
        assert!(port.add_flow(&call(1, "b")).is_err());
    }
}

#[test]
fn a_subscriber_does_not_owe_for_ever_what_its_call_took_beyond_its_share() {
    for scheduler in ["wf2q+", "scfq", "vc", "drr", "htb"] {
        let mut host = Host::new("tree");
        let tower = class(2_000, scheduler).ceil(Rate::kbit(2_000)).oversubscribe();
        host.port.set_class(Time::ZERO, "tower", &tower, drop).unwrap();
        let flats = ["a", "b", "c", "d"].map(|name| {
            let spec = ClassSpec::new(Rate::kbit(2_000)).parent("tower").buffer(Size::bytes(4_000));
            host.port.set_class(Time::ZERO, name, &spec, drop).unwrap();
            host.port.best_effort_of(name).unwrap()
        });
        // For 30 s the call has three times its flat's share.
        let mut call = host.join_as(&bucket(1_500, 2_000).class("a"), 1_500, 2_000).unwrap();
        let mut sent_before = 0;
        for millis in 0..40_000 {
            if millis < 30_000 {
                host.empty_bucket(&mut call);
            } else if millis == 32_000 {
                sent_before = host.port.class_counters("a").unwrap().sent.packets;
            }
            flats.into_iter().for_each(|flat| host.send(flat, None));
            host.run_for(Span::millis(1));
        }
        // A quarter of 2 Mbit/s for 8 s is 500 packets.
        let sent = host.port.class_counters("a").unwrap().sent.packets - sent_before;
        assert!(host.kept > 5_600 && sent.abs_diff(500) < 10, "{scheduler}: {sent}");
    }
}

#[test]
fn promises_hold_while_classes_come_change_and_go() {
    const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
    let mut kept = 0;
    for seed in 0..16 {
        let (mut host, random) = (Host::new("tree"), &mut Pcg64Mcg::seed_from_u64(seed));
        let mut senders = Vec::new();
        for _ in 0..4_000 {
            let (name, kbit) = (*NAMES.choose(random).unwrap(), 250 << random.random_range(0..5));
            match random.random_range(0..200) {
                0..30 => {
                    let mut spec = class(
                        kbit,
                        ["drr", "wf2q+", "scfq", "vc", "htb", "sp", "fcfs"].choose(random).unwrap(),
                    );
                    spec.parent = NAMES
                        .choose(random)
                        .filter(|_| random.random_bool(0.6))
                        .map(|&name| name.into());
                    spec.ceil = random.random_bool(0.6).then_some(spec.rate);
                    spec.oversubscribe = random.random_bool(0.4);
                    spec.best_effort = random.random_bool(0.3).then(|| Choice::new("fq-codel"));
                    let _ = host.port.set_class(host.now, name, &spec, must_not_be_promised);
                }
                30 => drop(host.port.remove_class(host.now, name, must_not_be_promised)),
                31..60 => {
                    let (kbit, burst) = (kbit / 2, 1_000 * random.random_range(1..5));
                    senders.extend(host.join_as(&bucket(kbit, burst).class(name), kbit, burst));
                }
                _ => {}
            }
            senders.retain(|sender| host.port.promise(sender.flow).is_ok());
            senders.iter_mut().for_each(|sender| host.empty_bucket(sender));
            if let Ok(flow) = host.port.best_effort_of(name) {
                (0..3).for_each(|_| host.send(flow, None));
            }
            host.flood();
            host.run_for(Span::micros(500));
        }
        kept += host.kept;
    }
    assert!(kept > 5_000, "only {kept} packets had promises");
}
