//! What falls due at one instant is spread over several calls.

use crate::common::{BEST_EFFORT, Bench, Departure, Offer, SECOND, rated, roomy};
use qos_core::{
    ClassSpec, DropReason, FlowSpec, Length, Pacing, Port, PortConfig, Rate, Registry, Size, Span,
    Time,
};

const LIMIT: usize = 3;
const FLOWS: usize = 120;

fn limited_to(limit: usize) -> PortConfig {
    let mut config = roomy(Rate::mbit(10));
    (config.work_limit, config.link.max_packet) = (limit, Length::bytes(1_500));
    config
}

/// The departures, and how many polls brought none.
fn play(mut bench: Bench, trace: impl IntoIterator<Item = Offer>) -> (Vec<Departure>, usize) {
    let mut empty_polls = 0;
    for offer in trace.into_iter().map(Some).chain([None]) {
        let is_sooner = |now: &Time| offer.is_none_or(|offer| now.as_nanos() < offer.0);
        while let Some(now) = bench.port.next_wakeup().filter(is_sooner) {
            empty_polls += usize::from(!bench.poll(now.as_nanos()));
        }
        offer.into_iter().for_each(|offer| bench.enqueue(offer));
    }
    assert_eq!(bench.sent.len(), bench.offered.len());
    (bench.sent, empty_polls)
}

/// The limit must split the work, into at least so many more calls, and change no departure.
fn check(case: &str, least_polls: usize, run: impl Fn(usize) -> (Vec<Departure>, usize)) {
    let ((unlimited, no_polls), (limited, polls)) = (run(usize::MAX), run(LIMIT));
    assert!(unlimited == limited, "{case}");
    assert!(no_polls == 0 && polls >= least_polls, "{case}: {no_polls}, {polls}");
}

/// Frames make many packets due at once, and arrivals find the port still behind.
#[test]
fn held_packets_that_fall_due_together() {
    let spec = |priority| {
        rated(Rate::mbit(2))
            .burst(Size::bytes(20_000))
            .priority(priority)
            .hop_delay(Span::millis(5))
    };
    let flows = [0, 1, BEST_EFFORT, 2];
    let offer = |at: usize| (at as u64 / 10 * 2_000_000, flows[at % 4], 100 + at as u32 % 7 * 50);
    for scheduler in ["fcfs", "sp", "edd", "vc", "wfq", "bsfq", "drr", "scfq", "wf2q+", "tree"] {
        check(scheduler, 6, |limit| {
            let discipline = format!("rj-frame(ratio=1)+{scheduler}");
            let bench = Bench::new(&discipline, limited_to(limit), &[spec(1), spec(0), spec(1)]);
            play(bench, (0..2_000).map(offer))
        });
    }
}

/// The flows take the whole link, so best effort waits in the background and must not slip past.
fn equal_flows() -> Vec<FlowSpec> {
    let each = Rate::mbit(10).as_bits() / FLOWS as u64;
    let rest = Rate::mbit(10).as_bits() - each * FLOWS as u64;
    (0..FLOWS).map(|flow| rated(Rate::bit(each + if flow == 0 { rest } else { 0 }))).collect()
}

fn waves(packets_each: usize) -> impl Iterator<Item = Offer> {
    let wave = move |at| {
        (0..FLOWS * packets_each)
            .map(|n| n % FLOWS)
            .chain([BEST_EFFORT])
            .map(move |flow| (at, flow, 500))
    };
    [0, SECOND].into_iter().flat_map(wave)
}

#[test]
fn flows_that_leave_the_fluid_together() {
    // They leave as a later packet comes, and the flows that follow it have other lengths.
    let later = (0..9).map(|flow| (2 * SECOND, flow, 900 - 100 * flow as u32));
    let trace: Vec<_> = waves(1).chain([(2 * SECOND, BEST_EFFORT, 64)]).chain(later).collect();
    check("wfq", FLOWS / LIMIT / 2, |limit| {
        play(Bench::new("wfq", limited_to(limit), &equal_flows()), trace.clone())
    });
}

#[test]
fn flows_that_start_together() {
    check("wf2q+", FLOWS / LIMIT, |limit| {
        play(Bench::new("wf2q+", limited_to(limit), &equal_flows()), waves(2))
    });
}

#[test]
fn rounds_in_which_nobody_can_send() {
    let flows: Vec<_> =
        equal_flows().into_iter().map(|flow| flow.quantum(Size::bytes(100))).collect();
    check("drr", FLOWS / LIMIT / 4, |limit| {
        play(Bench::new("drr", limited_to(limit), &flows), waves(1))
    });
}

/// Every class is throttled until the same instant.
fn throttled_tree(limit: usize, pacing: Pacing, flow: &FlowSpec) -> Bench {
    let mut config = limited_to(limit);
    (config.report_eligibility, config.pacing) = (true, pacing);
    let registry = Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS]).unwrap();
    let mut port = Port::new(&registry, "tree", config).unwrap();
    let class = ClassSpec::new(Rate::kbit(8)).ceil(Rate::kbit(8));
    let flows = (0..FLOWS).map(|number| {
        port.set_class(Time::ZERO, &number.to_string(), &class, drop).unwrap();
        port.add_flow(&flow.clone().class(number.to_string())).unwrap()
    });
    let flows = flows.collect();
    Bench { port, flows, sent: Vec::new(), dropped: Vec::new(), offered: Vec::new() }
}

#[test]
fn promises_that_press_together() {
    let flow = rated(Rate::kbit(8)).burst(Size::bytes(3_000)).hop_delay(Span::secs(5));
    let trace = (0..2 * FLOWS).map(|at| (0, at % FLOWS, 1_500));
    check("tree", FLOWS / LIMIT - 1, |limit| {
        play(throttled_tree(limit, Pacing::Paced, &flow), trace.clone())
    });
}

/// These need not all be woken before one of them sends, so the order may differ.
#[test]
fn ceilings_that_open_together() {
    let burst_sizes = |limit| {
        let mut bench = throttled_tree(limit, Pacing::Pulled, &FlowSpec::new());
        (0..2 * FLOWS).for_each(|at| bench.enqueue((0, at % FLOWS, 1_500)));
        let mut burst_at =
            |now| bench.port.dequeue_burst(Time::from_nanos(now), usize::MAX, drop, drop);
        assert_eq!(burst_at(0), FLOWS);
        std::iter::repeat_with(|| burst_at(2 * SECOND))
            .take_while(|&size| size > 0)
            .collect::<Vec<_>>()
    };
    assert_eq!(burst_sizes(usize::MAX), [FLOWS]);
    assert_eq!(burst_sizes(LIMIT), [LIMIT; FLOWS / LIMIT]);
}

#[test]
fn packets_that_wait_for_the_fluid_can_be_pushed_out_or_see_a_flow_change() {
    let run = |limit, changes_a_flow| {
        let mut config = limited_to(limit);
        config.max_packets = Some(FLOWS + 1);
        let mut bench = Bench::new("wfq", config, &equal_flows()).run(waves(1));
        let now = 3 * SECOND;
        (0..30).for_each(|_| bench.enqueue((now, 1, 500)));
        if changes_a_flow {
            let (now, faster) = (Time::from_nanos(now + 1_000_000), rated(Rate::mbit(1)));
            bench.port.change_flow(now, bench.flows[2], &faster, drop).unwrap();
        }
        (0..FLOWS).for_each(|flow| bench.enqueue((now + 1_000_000, flow, 500)));
        bench.send_before(u64::MAX);
        (bench.sent, bench.dropped)
    };
    for changes_a_flow in [false, true] {
        let (sent, dropped) = run(1, changes_a_flow);
        assert!(dropped.iter().any(|&(_, reason)| reason == DropReason::PushedOut));
        assert!((sent, dropped) == run(usize::MAX, changes_a_flow));
    }
}
