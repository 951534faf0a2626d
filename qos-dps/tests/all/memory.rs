//! The memory that a port says it will need, against what the allocator counts.

use qos_core::{
    Choice, ClassSpec, FlowSpec, PluginKind, Port, PortConfig, Rate, Registry, Size, Span, Time,
};

const FLOWS: usize = 20_000;

fn check(
    registry: &Registry,
    discipline: &str,
    config: PortConfig,
    spec: &FlowSpec,
    classes: Option<(&ClassSpec, usize)>,
) {
    let (parsed, mut needed, mut port) = (discipline.parse().unwrap(), 0, None);
    let asking = allocation_counter::measure(|| {
        needed =
            Port::<u64>::memory_needed(registry, &parsed, &config, Some((spec, FLOWS)), classes)
                .unwrap()
                .as_bytes();
    });
    let taken = allocation_counter::measure(|| {
        let port = port.insert(Port::<u64>::new(registry, discipline, config).unwrap());
        let (class, count) = classes.unzip();
        for name in (0..count.unwrap_or(0)).map(|number| number.to_string()) {
            port.set_class(Time::ZERO, &name, class.unwrap(), drop).unwrap();
            port.best_effort_of(&name).unwrap();
        }
        for flow in 0..FLOWS {
            let mut spec = spec.clone();
            spec.class = count.map(|count| (flow % count).to_string());
            port.add_flow(&spec).unwrap();
        }
    });
    let taken = taken.bytes_current as u64;
    assert!(
        (taken..taken * 5 / 4).contains(&needed),
        "{discipline}: it said {needed}, and took {taken}"
    );
    assert!(asking.bytes_max < taken / 8, "{discipline}: asking took {}", asking.bytes_max);
}

#[test]
fn the_answer_is_an_upper_bound_within_a_quarter() {
    let registry =
        Registry::new(&[qos_sched::PLUGINS, qos_dps::PLUGINS, qos_admission::PLUGINS]).unwrap();
    let mut config = PortConfig::new(Rate::gbit(100));
    (config.buffer, config.admission, config.report_eligibility) =
        (Size::bytes(10_000_000), Some(Choice::new("none")), true);
    let spec =
        FlowSpec::new().rate(Rate::mbit(1)).burst(Size::bytes(1_600)).hop_delay(Span::secs(1));
    let spaced =
        spec.clone().xmin(Span::millis(5)).xave(Span::millis(20)).interval(Span::millis(200));
    let names = |kind| registry.plugins(kind).map(|plugin| plugin.name);
    for name in names(PluginKind::Scheduler).chain(names(PluginKind::Discipline)) {
        check(&registry, name, config.clone(), &spaced, None);
    }
    for name in names(PluginKind::Regulator) {
        check(&registry, &format!("{name}+drr"), config.clone(), &spaced, None);
    }

    // These promises need more packets than the buffer's size suggests.
    (config.buffer, config.admission, config.report_eligibility) =
        (Size::bytes(100_000_000), None, false);
    let small = spec.clone().min_packet(qos_core::Length::bytes(30));
    check(&registry, "vc", config.clone(), &small, None);
    config.buffer = Size::bytes(70_000_000);
    for (scheduler, best_effort) in
        [("drr", None), ("wf2q+", None), ("sp", Some(Choice::new("fq-codel")))]
    {
        let mut class = ClassSpec::new(Rate::mbit(50)).scheduler(Choice::new(scheduler));
        class.best_effort = best_effort;
        check(&registry, "tree", config.clone(), &spec, Some((&class, 1_000)));
    }
}

#[test]
fn a_flow_takes_at_most_128_bytes() {
    let registry = Registry::new(&[qos_sched::PLUGINS]).unwrap();
    let (config, spec) = (PortConfig::new(Rate::gbit(100)), FlowSpec::new().rate(Rate::kbit(10)));
    let spec = spec.xmin(Span::millis(1)).hop_delay(Span::secs(1));
    for discipline in ["fcfs", "sp", "drr", "bsfq", "vc", "edd", "scfq", "rcsp"] {
        let needed = |flows| {
            let flows = Some((&spec, flows));
            Port::<u64>::memory_needed(
                &registry,
                &discipline.parse().unwrap(),
                &config,
                flows,
                None,
            )
        };
        let each = (needed(1_000_000).unwrap() - needed(1).unwrap()).as_bytes() / 1_000_000;
        assert!((96..=128).contains(&each), "{discipline}: {each}");
    }
}

#[test]
fn a_subscriber_takes_little_and_no_call_allocates_much() {
    let registry = Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS]).unwrap();
    let mut config = PortConfig::new(Rate::gbit(100));
    config.buffer = Size::bytes(100_000_000);
    // Without a budget, a port tries the allocator with a block that it frees unwritten.
    config.memory_budget = Some(Size::bytes(1 << 40));
    let mut port = Port::<u64>::new(&registry, "token-bucket+tree", config).unwrap();
    let class = ClassSpec::new(Rate::kbit(500)).best_effort(Choice::new("fq-codel"));
    let mut subscribe = |number: usize| {
        port.set_class(Time::ZERO, &number.to_string(), &class, drop).unwrap();
        port.best_effort_of(&number.to_string()).unwrap();
    };
    (0..10_000).for_each(&mut subscribe);
    let (mut taken, mut most_freed) = (0, 0);
    for number in 10_000..100_000 {
        let call = allocation_counter::measure(|| subscribe(number));
        taken += call.bytes_current;
        most_freed = most_freed.max(call.bytes_total as i64 - call.bytes_current);
    }
    // What a call frees is what it has copied to a larger table.
    assert!(taken / 90_000 < 1_600 && most_freed < 100_000, "{taken}, {most_freed}");

    let call = FlowSpec::new().rate(Rate::kbit(100)).burst(Size::bytes(200));
    port.add_promised_flow(&call.clone().class("0")).unwrap();
    let later = allocation_counter::measure(|| _ = port.add_promised_flow(&call.class("99999")));
    assert!(later.bytes_total < 200_000, "{later:?}");
}
