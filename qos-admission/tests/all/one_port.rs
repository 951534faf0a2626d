//! Each test's figures at one port, against the papers and against sums done by hand.

use crate::common::*;
use qos_core::{
    Choice, FlowError, FlowSpec, Length, Port, PortConfig, Promise, Rate, Shortfall, Size, Span,
};

fn shortfall<P>(port: &mut Port<P>, spec: &FlowSpec) -> Shortfall {
    match port.add_flow(spec) {
        Err(FlowError::Refused(refusal)) => refusal.shortfall(),
        other => panic!("{other:?}"),
    }
}

/// The thesis's Corollary 3.5, as printed, would promise these flows 5.
#[test]
fn flows_whose_peaks_pass_the_link_get_32() {
    let flows = vec![spaced(1, 10, 100); 4];
    assert_eq!(delays("rj+fcfs", link(), &flows), [32 * MILLI; 4]);
    assert_eq!(delays("rcsp", link(), &flows), [32 * MILLI; 4]);
    // Each flow's bucket is 10 − 9/10 packets.
    assert_eq!(delays("rcsp", tested_by("sp-closed-form", link()), &flows), [37_400_000; 4]);
    assert_eq!(how_many_fit(port("rcsp", tested_by("sp-simple", link())), &flows[0]), 1);
}

#[test]
fn buckets_get_the_closed_form_of_theorem_3_5() {
    let flows =
        [bucket(2_000, 3_000), bucket(1_000, 2_000).priority(1), bucket(4_000, 6_000).priority(1)];
    // (3 + 1) / 1, and (3 + 2 + 6 + 1) / (1 − 1/4).
    for test in ["sp", "sp-closed-form"] {
        assert_eq!(
            delays("token-bucket+sp", tested_by(test, link()), &flows),
            [4 * MILLI, 16 * MILLI, 16 * MILLI]
        );
    }
}

#[test]
fn peak_rates_that_fit_give_theorem_3_3_and_corollary_3_5() {
    let flows = [spaced(2, 20, 200), spaced(4, 20, 200).priority(1)];
    // Level 1: ceil(d/2) + ceil(d/4) + 1 ≤ d first holds at 4, and (1 + 1 + 1) / (1 − 1/2) is 6.
    assert_eq!(delays("rcsp", tested_by("sp-simple", link()), &flows), [2 * MILLI, 4 * MILLI]);
    assert_eq!(delays("rcsp", tested_by("sp-closed-form", link()), &flows), [2 * MILLI, 6 * MILLI]);
}

#[test]
fn overhead_and_lateness_are_in_every_bound() {
    let mut config = link();
    (config.link.overhead, config.link.lateness) = (Length::bytes(50), Span::millis(3));
    // In packets of 100 bytes the burst is 3,000 on the wire, and the rate 1.5 Mbit/s.
    let flow = [bucket(1_000, 2_000).min_packet(Length::bytes(100))];
    assert_eq!(
        delays("token-bucket+fcfs", config.clone(), &flow),
        [3_000_000 + 1_050_000 + 3 * MILLI]
    );
    assert_eq!(delays("wfq", config.clone(), &flow), [16 * MILLI + 1_050_000 + 3 * MILLI + 1]);
    assert_eq!(how_many_fit(port("wfq", config.clone()), &flow[0]), 5);
    let due = |micros| flow[0].clone().hop_delay(Span::micros(micros));
    let mut edd = port::<()>("token-bucket+edd", config);
    assert_eq!(shortfall(&mut edd, &due(7_049)), Shortfall::Delay(Span::micros(1)));
    assert!(edd.add_flow(&due(7_050)).is_ok());
}

#[test]
fn rate_schedulers_add_their_latencies() {
    let flows = [bucket(1_000, 2_000), bucket(4_000, 1_000).max_packet(Length::bytes(500))];
    for (discipline, latency) in [
        ("vc", MILLI),
        ("wfq", MILLI),
        // A bin, and a packet of each flow and of best effort.
        ("bsfq(bin=3ms)", 5_500_000),
        // Three quanta, those three packets, and the one in service.
        ("drr", 6_500_000),
    ] {
        assert_eq!(
            delays(discipline, link(), &flows),
            [16 * MILLI + latency + 1, 2 * MILLI + latency + 1],
            "{discipline}"
        );
    }
}

#[test]
fn edd_without_a_regulator_counts_peak_rates() {
    let flow = spaced(3, 30, 300).hop_delay(Span::millis(60));
    assert_eq!(how_many_fit(port("delay-edd", link()), &flow), 3);
    // With one: n flows have 10n packets due by 60 + 27, so 10n + 1 ≤ 87.
    assert_eq!(how_many_fit(port("rj+edd", link()), &flow), 8);
}

#[test]
fn a_pair_that_cannot_protect_promises_nothing_and_says_why() {
    let flow = bucket(1_000, 2_000).hop_delay(Span::millis(50));
    for (discipline, spec, why) in [
        ("fcfs", flow.clone(), "no regulator"),
        ("sp", flow.clone(), "no regulator"),
        ("edd", flow.clone(), "`xmin`"),
        ("wfq", FlowSpec::new().rate(Rate::mbit(1)), "`burst`"),
        ("dj+sp", FlowSpec::new(), "nothing has shaped"),
        ("rj+wfq", spaced(1, 1, 1).rate(Rate::mbit(1)), "more through"),
    ] {
        let mut port = port::<()>(discipline, link());
        let promise = port.add_flow(&spec).and_then(|flow| port.promise(flow));
        assert!(
            matches!(promise, Ok(Promise::Nothing(reason)) if reason.contains(why)),
            "{discipline}: {promise:?}"
        );
    }
    let error = Port::<()>::new(&registry(), "wfq", tested_by("sp", link())).unwrap_err();
    assert!(error.to_string().contains("is for the schedulers `fcfs` and `sp`"));
}

#[test]
fn a_firm_promise_shuts_out_whatever_would_break_it() {
    let promised = bucket(1_000, 2_000).priority(1).hop_delay(Span::millis(4));
    let unregulated = |priority| FlowSpec::new().priority(priority).regulator(Choice::new("none"));
    let mut sp = port::<()>("token-bucket+sp", link());
    sp.add_flow(&promised).unwrap();
    assert_eq!(
        shortfall(&mut sp, &bucket(1_000, 1_500).priority(1)),
        Shortfall::EarlierPromise(Span::micros(500))
    );
    assert_eq!(
        shortfall(&mut sp, &bucket(7_500, 1_000).priority(2)),
        Shortfall::Rate(Rate::kbit(500))
    );
    assert_eq!(shortfall(&mut sp, &unregulated(1)), Shortfall::Other);
    assert!(
        sp.add_flow(&unregulated(2)).is_ok()
            && sp.add_flow(&bucket(1_000, 1_000).priority(1)).is_ok()
    );

    let mut drr = port::<()>("drr", link());
    drr.add_flow(&bucket(1_000, 1_000).quantum(Size::bytes(500)).hop_delay(Span::millis(17)))
        .unwrap();
    assert_eq!(
        shortfall(&mut drr, &bucket(1_000, 1_000).quantum(Size::bytes(900))),
        Shortfall::Other
    );
    assert!(drr.add_flow(&bucket(2_000, 1_000).quantum(Size::bytes(1_000))).is_ok());
    assert!(matches!(
        shortfall(&mut drr, &bucket(2_000, 1_000).quantum(Size::bytes(1_000))),
        Shortfall::EarlierPromise(_)
    ));
}

#[test]
fn promises_reserve_buffer_slots_and_bins() {
    let mut config = link();
    config.buffer = Size::bytes(7_000);
    // 2,000 bytes and 8 ms at 125 bytes a millisecond.
    let flow = bucket(1_000, 2_000).hop_delay(Span::millis(8));
    let mut small = port::<()>("token-bucket+fcfs", config.clone());
    let first = small.add_flow(&flow).unwrap();
    assert_eq!(small.promise(first).unwrap().firm().unwrap().buffer, Size::bytes(3_000));
    assert_eq!(
        shortfall(&mut small, &flow.clone().buffer(Size::bytes(2_900))),
        Shortfall::Buffer(Size::bytes(100))
    );
    small.add_flow(&flow).unwrap();
    assert_eq!(shortfall(&mut small, &flow), Shortfall::Buffer(Size::bytes(2_000)));

    config.max_packets = Some(40);
    assert_eq!(how_many_fit(port("token-bucket+fcfs", config.clone()), &flow), 0);
    assert_eq!(
        how_many_fit(port("token-bucket+fcfs", config), &flow.min_packet(Length::bytes(100))),
        1
    );

    // σ/r + β + Δ is 16 + 3 + 1 ms.
    for (bins, fit) in [(20, false), (21, true)] {
        assert_eq!(
            port::<()>(&format!("bsfq(bin=1ms, bins={bins})"), link())
                .add_flow(&bucket(1_000, 2_000))
                .is_ok(),
            fit
        );
    }
}

#[test]
fn reconfiguring_keeps_promises_or_fails() {
    let mut port = port::<()>("token-bucket+sp", link());
    let flow = port.add_flow(&bucket(1_000, 2_000).hop_delay(Span::millis(4))).unwrap();
    let mut swap = |discipline: &str| {
        port.reconfigure(Default::default(), &discipline.parse().unwrap(), None, drop).is_ok()
    };
    assert_eq!(["wfq", "fcfs", "token-bucket+edd"].map(&mut swap), [false, false, true]);
    assert_eq!(port.promise(flow).unwrap().firm().unwrap().delay, Span::millis(4));
    assert_eq!(port.reserved_buffer(), Size::bytes(2_500));
}

/// Section 4.2.1 states 20 and 83 flows at 166 ms, which its formula does not give.
#[test]
fn statistical_admission_of_like_sources() {
    for (interval, xmin, fit) in [(166, 100, 18), (166, 400, 73), (133, 100, 20), (133, 400, 82)] {
        let mut config =
            tested_by("statistical(probability=0.001, gamma=6)", PortConfig::new(Rate::mbit(45)));
        config.link.max_packet = Length::bytes(50);
        let spec = spaced(0, 0, interval)
            .xmin(Span::micros(xmin))
            .xave(Span::micros(5 * xmin))
            .hop_delay(Span::millis(20));
        assert_eq!(how_many_fit(port("rcsp", config), &spec), fit, "{interval} ms, {xmin} us");
    }
}

/// Over its own 2 ms the higher level could bring one packet; over the lower level's 8 it brings 4.
#[test]
fn statistical_admission_takes_higher_levels_over_the_lower_bound() {
    let mut port = port::<()>("rcsp", tested_by("statistical", link()));
    port.add_flow(&spaced(2, 2, 2).hop_delay(Span::micros(3_001))).unwrap();
    let lower = |millis| spaced(1, 10, 1_000).priority(1).hop_delay(Span::millis(millis));
    assert_eq!(shortfall(&mut port, &lower(8)), Shortfall::Probability);
    assert!(port.add_flow(&lower(500)).is_ok());
}

#[test]
fn a_link_filled_to_the_last_bit_gets_an_answer() {
    // Their periods have no common factor, so the busy period has some 10¹⁸ steps.
    let periods = [1_000_003u64, 999_983, 1_000_033];
    let flows = periods.map(|period| {
        let spacing = FlowSpec::new()
            .xmin(Span::nanos(period / 7))
            .xave(Span::nanos(3 * period))
            .interval(Span::secs(1_000));
        spacing.priority((period % 4) as u8)
    });
    let needed = periods.iter().map(|period| (8_000_000_000_000u64).div_ceil(3 * period)).sum();
    let mut config = link();
    (config.link.rate, config.reserves_buffers) = (Rate::bit(needed), false);
    for discipline in ["rj+fcfs", "rcsp"] {
        let exact = delays(discipline, config.clone(), &flows);
        let closed = delays(discipline, tested_by("sp-closed-form", config.clone()), &flows);
        assert!(
            exact.iter().zip(closed).all(|(&exact, closed)| exact <= closed && exact > closed / 4),
            "{discipline}"
        );
    }
    let mut edd = port::<()>("rj+edd", config);
    assert!(flows.into_iter().all(|flow| edd.add_flow(&flow.hop_delay(Span::secs(1_000))).is_ok()));
}

/// 200 bytes every 20 ms are 80 kbit/s, and in packets of 64 bytes with 24 more, 110.
#[test]
fn a_bucket_that_follows_from_a_spacing_reserves_overhead_for_short_packets() {
    let mut config = link();
    config.link.overhead = Length::bytes(24);
    let mut port = port::<()>("token-bucket+wfq", config);
    let flow = port.add_flow(&spaced(20, 20, 20).max_packet(Length::bytes(200))).unwrap();
    assert!(port.promise(flow).unwrap().firm().is_some());
    assert_eq!(port.reserved_rate(), Rate::kbit(110));
}

#[test]
fn overhead_cannot_take_a_flow_past_the_fastest_link() {
    let mut config = link();
    (config.link.rate, config.link.overhead) = (Rate::gbit(10_000), Length::bytes(24));
    let error = port::<()>("wfq", config).add_flow(&bucket(9_000_000_000, 3_000)).unwrap_err();
    assert!(error.to_string().contains("12.38 Tbit/s"), "{error}");
}
