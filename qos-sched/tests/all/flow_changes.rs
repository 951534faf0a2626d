//! Flows and disciplines that change while packets are queued.

use crate::common::{BEST_EFFORT, Bench, SECOND, rated, roomy};
use qos_core::{Choice, FlowError, FlowId, FlowSpec, Length, Rate, Size, Span, Time};

const MILLI: u64 = 1_000_000;

fn change(bench: &mut Bench, now: u64, flow: usize, spec: &FlowSpec) -> Result<(), FlowError> {
    bench
        .port
        .change_flow(Time::from_nanos(now), bench.flows[flow], spec, |_| panic!("lost a packet"))
}

#[test]
fn a_new_rate_applies_to_held_packets_and_buys_no_burst() {
    let spec = |rate| rated(rate).burst(Size::bytes(1_000));
    let mut bench = Bench::new("token-bucket+fcfs", roomy(Rate::gbit(1)), &[spec(Rate::kbit(8))])
        .offer([(0, 0, 1_000); 3]);
    bench.send_before(SECOND / 2);
    // The bucket is half full, and the other 500 bytes now take 4 ms.
    change(&mut bench, SECOND / 2, 0, &spec(Rate::mbit(1))).unwrap();
    assert_eq!(bench.run([]).eligible_times(), [0, 504 * MILLI, 512 * MILLI]);
}

#[test]
fn new_spacing_remembers_recent_packets() {
    let spec = |xave| {
        FlowSpec::new()
            .xmin(Span::millis(1))
            .xave(Span::millis(xave))
            .interval(Span::millis(2 * xave))
    };
    let mut bench =
        Bench::new("rj+fcfs", roomy(Rate::gbit(1)), &[spec(50)]).offer([(0, 0, 100); 2]);
    bench.send_before(5 * MILLI);
    change(&mut bench, 5 * MILLI, 0, &spec(10)).unwrap();
    assert_eq!(
        bench.run([(5 * MILLI, 0, 100); 2]).eligible_times(),
        [0, MILLI, 20 * MILLI, 21 * MILLI]
    );
}

#[test]
fn a_new_priority_or_weight_moves_queued_packets() {
    for scheduler in ["sp", "edd", "vc", "wfq", "bsfq"] {
        let spec = |level: u8| {
            let rate = Rate::kbit(10u64.pow(4 - u32::from(level)));
            rated(rate).priority(level).hop_delay(Span::millis(1 + u64::from(level)))
        };
        let mut bench = Bench::new(scheduler, roomy(Rate::mbit(20)), &[spec(1), spec(2)])
            .offer((0..6).map(|at| (0, at % 2, 1_000)));
        change(&mut bench, 0, 1, &spec(0)).unwrap();
        assert_eq!(bench.run([]).order(), [1, 3, 5, 0, 2, 4], "{scheduler}");
    }
}

#[test]
fn a_failed_change_changes_nothing() {
    let spec = rated(Rate::mbit(1)).burst(Size::bytes(1_000));
    let start = || {
        Bench::new("token-bucket+wfq", roomy(Rate::mbit(10)), &vec![spec.clone(); 2])
            .offer((0..8).map(|at| (0, at % 2, 700)))
    };
    let mut bench = start();
    for bad in [
        rated(Rate::mbit(5)),
        spec.clone().regulator(Choice::new("rj")),
        spec.clone().regulator(Choice::new("?")),
    ] {
        assert!(matches!(change(&mut bench, 0, 0, &bad), Err(FlowError::Invalid(_))));
    }
    for discipline in ["edd", "rj+wfq", "wfq(bin=1ms)"] {
        assert!(
            bench.port.reconfigure(Time::ZERO, &discipline.parse().unwrap(), None, |_| ()).is_err()
        );
    }
    assert_eq!(
        bench.port.remove_flow(Time::ZERO, FlowId::BEST_EFFORT, |_| ()),
        Err(FlowError::BestEffort)
    );
    assert_eq!(bench.run([]).sent, start().run([]).sent);
}

#[test]
fn reconfiguring_keeps_the_packets_and_applies_the_new_order() {
    let flows =
        [1, 0].map(|priority| rated(Rate::kbit(1)).burst(Size::bytes(2_000)).priority(priority));
    let trace = (0..9).map(|at| (0, [0, 1, BEST_EFFORT][at % 3], 1_000));
    let mut bench = Bench::new("token-bucket+wfq", roomy(Rate::mbit(8)), &flows).offer(trace);
    bench
        .port
        .reconfigure(Time::ZERO, &"sp".parse().unwrap(), None, |_| panic!("lost a packet"))
        .unwrap();
    let bench = bench.run([]);
    assert_eq!(bench.order(), [1, 4, 7, 0, 3, 6, 2, 5, 8]);
    assert_eq!(bench.sent[8].time, 9 * MILLI);
}

#[test]
fn a_flow_may_have_its_own_regulator() {
    let bucket = rated(Rate::kbit(8)).burst(Size::bytes(100)).xmin(Span::millis(7));
    let flows = [
        bucket.clone(),
        bucket.clone().regulator(Choice::new("rj")),
        bucket.regulator(Choice::new("none")),
    ];
    let bench = Bench::new("token-bucket+fcfs", roomy(Rate::gbit(1)), &flows)
        .run((0..6).map(|at| (0, at % 3, 100)));
    assert_eq!(bench.order(), [0, 1, 2, 5, 4, 3]);
    assert_eq!(bench.eligible_times()[3..], [0, 7 * MILLI, 100 * MILLI]);
}

#[test]
fn rcsp_gives_each_flow_the_regulator_that_its_keys_suit() {
    let flows =
        [FlowSpec::new().xmin(Span::millis(7)), rated(Rate::kbit(8)).burst(Size::bytes(100))];
    let bench =
        Bench::new("rcsp", roomy(Rate::gbit(1)), &flows).run((0..4).map(|at| (0, at % 2, 100)));
    assert_eq!(bench.eligible_times(), [0, 0, 7 * MILLI, 100 * MILLI]);
}

#[test]
fn best_effort_gets_what_reservations_leave_as_they_come_and_go() {
    for scheduler in ["vc", "wfq", "bsfq", "drr"] {
        let mut config = roomy(Rate::mbit(8));
        config.link.max_packet = Length::bytes(1_000);
        let mut bench = Bench::new(scheduler, config, &[rated(Rate::mbit(6))]);
        bench = bench.offer((0..12_000).map(|at| (0, [0, BEST_EFFORT][at % 2], 1_000)));
        let mut share_in_second = |second: u64, reserved: Option<u64>| {
            if let Some(mbit) = reserved {
                change(&mut bench, second * SECOND, 0, &rated(Rate::mbit(mbit))).unwrap();
            }
            let before = bench.sent_bytes(BEST_EFFORT);
            bench.send_before((second + 1) * SECOND);
            (bench.sent_bytes(BEST_EFFORT) - before) / 1_000
        };
        assert!(share_in_second(0, None).abs_diff(250) <= 2, "{scheduler}");
        assert_eq!(share_in_second(1, Some(8)), 0, "{scheduler}");
        // A backlog's rate may be up to a sixteenth short.
        let share = share_in_second(2, Some(2));
        assert!((750 - 750 / 16..=752).contains(&share), "{scheduler}: {share}");
        // With no rate left for it, it is still served once the others are done.
        change(&mut bench, 3 * SECOND, 0, &rated(Rate::mbit(8))).unwrap();
        assert_eq!(bench.run([]).sent.last().unwrap().time, 12 * SECOND);
    }
}

/// A flow that lost its packets stays in the round until its turn, and must earn nothing there.
#[test]
fn an_emptied_flow_gains_no_credit_from_rounds_that_drr_skips() {
    let mut config = roomy(Rate::mbit(10));
    config.link.max_packet = qos_core::Length::bytes(1_500);
    let of = |kbit, quantum| rated(Rate::kbit(kbit)).quantum(Size::bytes(quantum));
    let mut specs = vec![of(1_000, 1_500); 7];
    specs[5] = of(10, 15);
    let mut bench = Bench::new("drr", config, &specs);
    (0..7).for_each(|flow| bench.enqueue((0, flow, 1_500)));
    bench.port.drain(drop);
    bench.enqueue((0, 5, 1_500));
    assert!(bench.poll(0));
    let order = bench.run([(0, 6, 1_500); 100].into_iter().chain([(0, 0, 1_500)])).flow_order();
    // A quantum is one packet, so the other flow waits for one.
    assert_eq!(order[..4].iter().filter(|&&flow| flow == 0).count(), 1, "{order:?}");
}
