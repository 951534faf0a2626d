//! Classes are checked, and come, change and go while packets are queued.

use crate::common::{Bench, SECOND, roomy};
use qos_core::{
    Choice, ClassSpec, DropReason, FlowError, FlowSpec, Length, Rate, SettingError, Time, limits,
};

fn class(mbit: u64) -> ClassSpec {
    ClassSpec::new(Rate::mbit(mbit))
}

fn set(bench: &mut Bench, now: u64, name: &str, spec: &ClassSpec) -> Result<(), SettingError> {
    bench.send_before(now);
    bench.port.set_class(Time::from_nanos(now), name, spec, |lost| panic!("{lost:?}"))
}

/// On 10 Mbit/s: `a` (6) with `inner` (4), and `b` (2). Flow 0 is in `inner`, and flow 1 in `b`.
fn two_tenants() -> Bench {
    let mut config = roomy(Rate::mbit(10));
    config.link.max_packet = Length::bytes(1_522);
    let mut bench = Bench::new("tree", config, &[]);
    for (name, spec) in [("a", class(6)), ("inner", class(4).parent("a")), ("b", class(2))] {
        set(&mut bench, 0, name, &spec).unwrap();
    }
    for class in ["inner", "b"] {
        bench.flows.push(bench.port.add_flow(&FlowSpec::new().class(class)).unwrap());
    }
    bench
}

#[test]
fn an_error_names_the_class_and_changes_nothing() {
    let mut bench = two_tenants();
    for (name, spec, key, words) in [
        ("c", class(1).parent("iner"), "parent", "did you mean `inner`"),
        ("a", class(4).parent("inner"), "parent", "its own ancestor"),
        ("a", class(6).parent("a"), "parent", "its own ancestor"),
        ("c", class(3).parent("a"), "rate", "children of class `a` would be promised 7 Mbit/s"),
        ("c", class(3), "rate", "children of the port would be promised 11 Mbit/s"),
        ("a", class(3), "rate", "below the 4 Mbit/s of its children"),
        ("c", class(0), "rate", "at least"),
        ("b", class(2).ceil(Rate::mbit(1)), "ceil", "below `rate`"),
        ("b", class(1).scheduler(Choice::new("wfq")), "scheduler", "`wfq` cannot order classes"),
    ] {
        let error = set(&mut bench, 0, name, &spec).unwrap_err();
        let message = error.to_string();
        assert!(
            error.key() == key
                && message.starts_with(&format!("class `{name}`"))
                && message.contains(words),
            "{message}"
        );
    }
    assert!(bench.port.classes().eq(two_tenants().port.classes()));
    let stray = bench.port.add_flow(&FlowSpec::new().class("c"));
    assert!(matches!(stray, Err(FlowError::Invalid(error)) if error.key() == "class"));

    let flat = set(&mut Bench::new("drr", roomy(Rate::mbit(10)), &[]), 0, "a", &class(1));
    assert!(flat.unwrap_err().to_string().contains("needs the scheduler `tree`"));
}

#[test]
fn classes_nest_to_the_limit_and_no_further() {
    let mut bench = two_tenants();
    let mut parent = String::from("b");
    for depth in 2..=limits::MAX_CLASS_DEPTH {
        set(&mut bench, 0, &depth.to_string(), &class(2).parent(parent)).unwrap();
        parent = depth.to_string();
    }
    for (name, spec) in [("deeper", class(1).parent(&parent)), ("b", class(2).parent("a"))] {
        assert!(
            set(&mut bench, 0, name, &spec).unwrap_err().to_string().contains("nested 16 deep")
        );
    }
    bench.flows.push(bench.port.add_flow(&FlowSpec::new().class(parent)).unwrap());
    assert_eq!(bench.run([(0, 2, 100)]).order(), [0]);
}

#[test]
fn a_change_applies_to_the_packets_that_are_queued() {
    let mut bench = two_tenants().offer((0..40_000).map(|at| (0, at % 2, 1_250)));
    let changes = [
        ("b", class(2), [750, 250]),
        ("b", class(4), [600, 400]),
        ("a", class(6).ceil(Rate::mbit(6)).scheduler(Choice::new("drr")), [600, 400]),
        ("b", class(1).ceil(Rate::mbit(1)), [600, 100]),
        // Now both are under the ceiling of `a`.
        ("b", class(2).parent("a"), [400, 200]),
        ("a", class(6), [667, 333]),
    ];
    for (second, (name, spec, packets)) in (0..).zip(changes) {
        set(&mut bench, second * SECOND, name, &spec).unwrap();
        let before = [0, 1].map(|flow| bench.sent_bytes(flow));
        bench.send_before((second + 1) * SECOND);
        let sent = [0, 1].map(|flow| (bench.sent_bytes(flow) - before[flow]) / 1_250);
        assert!(
            sent.iter().zip(packets).all(|(sent, due)| sent.abs_diff(due) <= 2),
            "change {second}: {sent:?}"
        );
    }
}

#[test]
fn removing_a_class_returns_all_that_was_below_it() {
    let mut bench = two_tenants();
    let mut capped = class(6).ceil(Rate::mbit(6));
    capped.best_effort = Some(Choice::new("fq-codel"));
    set(&mut bench, 0, "a", &capped).unwrap();
    bench.flows.push(bench.port.best_effort_of("a").unwrap());
    assert_eq!(
        bench.port.remove_flow(Time::ZERO, bench.flows[2], drop),
        Err(FlowError::BestEffort)
    );
    let mut bench = bench.offer((0..12).map(|at| (0, at % 3, 1_000)));

    let mut returned = Vec::new();
    bench
        .port
        .remove_class(Time::ZERO, "a", |lost| returned.push((lost.packet, lost.reason)))
        .unwrap();
    assert_eq!(returned, [0, 3, 6, 9, 2, 5, 8, 11].map(|packet| (packet, DropReason::FlowRemoved)));
    assert!(
        bench.port.class("inner").is_none()
            && bench.port.remove_class(Time::ZERO, "a", drop).is_err()
    );

    // Its rate is free, and its number serves a new class that old handles do not reach.
    set(&mut bench, 0, "c", &class(8)).unwrap();
    bench.flows.push(bench.port.best_effort_of("c").unwrap());
    let bench = bench.run([(0, 0, 1_000), (0, 2, 1_000), (0, 3, 1_000)]);
    assert_eq!(bench.dropped, [(12, DropReason::UnknownFlow), (13, DropReason::UnknownFlow)]);
    assert_eq!([1, 3].map(|flow| bench.sent_bytes(flow)), [4_000, 1_000]);
}
