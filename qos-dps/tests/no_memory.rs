//! Each large allocation fails in turn. The call must then fail by a setting's name, and change nothing.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use qos_core::{
    Arrival, Choice, ClassSpec, FlowId, FlowSpec, FlowTable, Label, LabelCarrier, Length,
    PluginKind, Port, PortConfig, Rate, Registry, Size, Span, Time,
};

/// Above the pages that tables grow by, which no setting makes larger.
const LARGE: usize = 256 << 10;

thread_local! {
    /// How many more large allocations succeed, if any is to fail, and whether one has.
    static ALLOWED: Cell<Option<usize>> = const { Cell::new(None) };
    static HAS_FAILED: Cell<bool> = const { Cell::new(false) };
}

struct Failing;

// SAFETY: it passes every call on to the system's allocator, or fails as any allocator may.
unsafe impl GlobalAlloc for Failing {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() >= LARGE
            && ALLOWED.replace(ALLOWED.get().map(|left| left.saturating_sub(1))) == Some(0)
        {
            HAS_FAILED.set(true);
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's conditions.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's conditions.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Failing = Failing;

/// Has all large allocations fail after the first few. Also says whether any did.
fn with_only<T>(allowed: usize, call: impl FnOnce() -> T) -> (T, bool) {
    ALLOWED.set(Some(allowed));
    let outcome = call();
    ALLOWED.set(None);
    (outcome, HAS_FAILED.take())
}

fn registry() -> Registry {
    Registry::new(&[qos_sched::PLUGINS, qos_dps::PLUGINS, qos_admission::PLUGINS]).unwrap()
}

fn disciplines(registry: &Registry) -> Vec<String> {
    let names = |kind| registry.plugins(kind).map(|plugin| plugin.name);
    let regulated = names(PluginKind::Regulator).map(|name| format!("{name}+wfq"));
    names(PluginKind::Scheduler)
        .chain(names(PluginKind::Discipline))
        .map(String::from)
        .chain(regulated)
        .collect()
}

fn config() -> PortConfig {
    let mut config = PortConfig::new(Rate::gbit(100));
    (config.buffer, config.best_effort) = (Size::bytes(4_000_000), Some(Choice::new("fq-codel")));
    config
}

fn small_flow() -> FlowSpec {
    FlowSpec::new()
        .rate(Rate::kbit(10))
        .burst(Size::bytes(100))
        .max_packet(Length::bytes(100))
        .xmin(Span::millis(1))
        .hop_delay(Span::millis(200))
}

/// A port with a flow, and packets of that and of best effort.
fn busy_port(registry: &Registry, discipline: &str) -> Port<u32> {
    let mut port = Port::new(registry, discipline, config()).unwrap();
    let flow = port.add_flow(&small_flow()).unwrap();
    for number in 0..20 {
        let flow = if number % 4 == 0 { flow } else { FlowId::BEST_EFFORT };
        port.enqueue(Time::ZERO, Arrival::new(flow, Length::bytes(100), number).hash(number), drop);
    }
    port
}

/// All that can be seen of a port, down to when its packets leave.
fn portrait(mut port: Port<u32>) -> String {
    let mut seen = format!(
        "{:?} {:?}",
        (port.reserved_rate(), port.reserved_buffer(), port.max_packets(), port.carries_labels()),
        port.discipline()
    );
    seen += &format!("{:?} {:?}", port.classes().count(), port.add_flow(&small_flow()));
    while let Some(now) = port.next_wakeup() {
        seen += &format!("{now:?} {:?}", port.dequeue(now, drop).map(|sent| sent.packet));
    }
    seen + &format!("{:?}", port.counters())
}

struct NoLabels;

impl LabelCarrier<u32> for NoLabels {
    fn read(&mut self, _: &u32) -> Label {
        Label::default()
    }

    fn write(&mut self, _: &mut u32, _: Label) {}
}

type Call = fn(&mut Port<u32>) -> Result<(), String>;

fn said<T, E: ToString>(outcome: Result<T, E>) -> Result<(), String> {
    outcome.map(drop).map_err(|error| error.to_string())
}

#[test]
fn a_change_that_finds_no_memory_leaves_the_port_as_it_was() {
    let calls: [(&str, Call); 6] = [
        ("`max_packets`", |port| said(port.reserve_packets(200_000))),
        ("`burst`", |port| {
            let spec = FlowSpec::new().rate(Rate::gbit(1)).burst(Size::bytes(1_000_000));
            said(port.add_flow(&spec.min_packet(Length::bytes(8)).hop_delay(Span::millis(10))))
        }),
        ("`interval`", |port| {
            said(port.add_flow(&small_flow().xave(Span::millis(100)).interval(Span::secs(50_000))))
        }),
        ("`max_packets`", |port| said(port.try_carry_labels(NoLabels))),
        ("`max_packets`", |port| {
            said(port.reconfigure(Time::ZERO, &"token-bucket+vc".parse().unwrap(), None, drop))
        }),
        ("`max_packets`", |port| said(port.set_rate_withdrawing(Time::ZERO, Rate::gbit(1), drop))),
    ];
    let (registry, mut failures) = (registry(), [0; 6]);
    for discipline in disciplines(&registry) {
        let untouched = portrait(busy_port(&registry, &discipline));
        for (number, (key, call)) in calls.iter().enumerate() {
            for allowed in 0.. {
                let mut port = busy_port(&registry, &discipline);
                let (outcome, has_failed) = with_only(allowed, || call(&mut port));
                let Some(error) = outcome.err().filter(|_| has_failed) else { break };
                assert!(
                    error.contains("no memory") && error.contains(key),
                    "{discipline}, call {number}: {error}"
                );
                assert_eq!(
                    portrait(port),
                    untouched,
                    "{discipline}, call {number}, allocation {allowed}"
                );
                failures[number] += 1;
            }
        }
    }
    // No built-in scheduler needs memory for a new rate.
    assert!(failures[..5].iter().all(|&count| count > 0) && failures[5] == 0, "{failures:?}");
}

/// Fails each large allocation of a constructor in turn, and counts them.
fn count_failures(key: &str, make: impl Fn() -> Result<(), String>) -> usize {
    let errors = (0..).map_while(|allowed| with_only(allowed, &make).0.err());
    errors
        .inspect(|error| assert!(error.contains("no memory") && error.contains(key), "{error}"))
        .count()
}

#[test]
fn what_cannot_be_made_names_its_setting() {
    let registry = registry();
    for discipline in disciplines(&registry) {
        let mut config = config();
        (config.max_packets, config.report_eligibility) = (Some(100_000), true);
        assert!(
            count_failures("`max_packets`", || said(Port::<u32>::new(
                &registry,
                &discipline,
                config.clone()
            ))) > 1
        );
    }
    let bins =
        || said(Port::<u32>::new(&registry, "bsfq(bins=65536)", PortConfig::new(Rate::mbit(1))));
    assert!(count_failures("lower `", bins) > 0);
    assert_eq!(count_failures("`max_keys`", || said(FlowTable::<u64, u64>::try_new(100_000))), 1);
    assert_eq!(
        count_failures("`capacity`", || said(qos_core::threads::handoff::<u64>(3, 100_000))),
        3
    );
}

#[test]
fn flows_and_classes_stop_with_an_error_when_their_tables_cannot_grow() {
    let registry = registry();
    for discipline in disciplines(&registry) {
        let mut port = busy_port(&registry, &discipline);
        let class = ClassSpec::new(Rate::kbit(10)).best_effort(Choice::new("fq-codel"));
        let mut add = |number: usize| match discipline == "tree" {
            true => said(port.set_class(Time::ZERO, &number.to_string(), &class, drop)),
            false => said(port.add_flow(&small_flow())),
        };
        let (refused, _) =
            with_only(0, || (0..20_000).find_map(|number| Some((number, add(number).err()?))));
        let (number, error) = refused.unwrap();
        assert!(
            error.contains("no memory for more") || error.contains("lower `burst`"),
            "{discipline}: {error}"
        );
        add(number).unwrap();
    }
}

#[test]
fn a_budget_is_never_passed() {
    let registry = registry();
    let mut config = config();
    config.memory_budget = Some(Size::bytes(1_000_000));
    let error = Port::<u32>::new(&registry, "wfq", config.clone()).unwrap_err();
    assert!(error.to_string().contains("`memory_budget`"), "{error}");

    config.memory_budget = Some(Size::bytes(30_000_000));
    let mut port = Port::<u32>::new(&registry, "rcsp", config).unwrap();
    let long_history = small_flow().xave(Span::millis(100)).interval(Span::secs(80_000));
    // Each keeps the times of 800,000 packets, in 6.4 MB.
    let flows: Vec<_> = std::iter::from_fn(|| port.add_flow(&long_history).ok()).take(10).collect();
    assert!((1..=4).contains(&flows.len()), "{}", flows.len());
    port.remove_flow(Time::ZERO, flows[0], drop).unwrap();
    port.add_flow(&long_history).unwrap();
}
