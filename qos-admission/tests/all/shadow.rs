//! A router's tests against the paper's formulas, and what it does with bad bytes.

use qos_admission::shadow::{
    Cause, Classes, Destination, Discard, Kind, Message, Origin, Progress, Route, Router, Source,
    Timers,
};
use qos_core::{Demand, Length, Link, Rate, Size, Span, Time};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

const IN_SERVICE: u64 = 100;

/// A byte takes a microsecond.
fn router(classes: &str) -> (Timers, Router) {
    let (mut link, classes) = (Link::new(Rate::mbit(8)), classes.parse::<Classes>().unwrap());
    link.max_packet = Length::bytes(IN_SERVICE as u32);
    let timers = Timers::default().with_horizon(classes.horizon()).unwrap();
    (timers, Router::new(timers, &link, classes, Time::ZERO).unwrap().unused())
}

/// In microseconds and bytes.
#[derive(Clone, Copy, Debug)]
struct Flow {
    delay: u64,
    packet: u64,
    period: u64,
}

impl Flow {
    fn rate(self) -> u64 {
        self.packet * 8_000_000 / self.period
    }

    fn demand(self) -> Demand {
        let packet = Length::bytes(self.packet as u32);
        Demand::new(Rate::bit(self.rate()), packet, packet)
            .within(Span::micros(self.delay), Span::ZERO)
    }
}

fn ask(
    timers: Timers,
    router: &mut Router,
    number: u64,
    demand: Demand,
    buffer: u64,
) -> Result<(), Cause> {
    let (mut source, reserve) =
        Source::start(timers, Time::ZERO, number, demand, Size::bytes(buffer)).unwrap();
    let passed =
        router.receive(Time::ZERO, &reserve.to_bytes(), Origin::Inside, &Route::default()).unwrap();
    match source.receive(Time::ZERO, &passed.to_bytes(), Origin::Inside) {
        Ok(Progress::Refused { after: 0, cause }) => Err(cause),
        other => {
            assert_eq!((passed.kind(), other), (Kind::Reserve, Err(Discard::Unexpected)));
            Ok(())
        }
    }
}

fn passes_test_3(flows: &[Flow]) -> bool {
    let due = |time: u64| {
        flows
            .iter()
            .filter(|flow| flow.delay <= time)
            .map(|flow| ((time - flow.delay) / flow.period + 1) * flow.packet)
            .sum::<u64>()
    };
    (0..40_000).step_by(50).all(|time| due(time) == 0 || due(time) + IN_SERVICE <= time)
}

fn passes_test_4(flows: &[Flow]) -> bool {
    flows.iter().all(|own| {
        let sooner = flows.iter().filter(|flow| flow.delay <= own.delay);
        let due: u64 = sooner
            .map(|flow| flow.packet * 8_000_000 + (own.delay - flow.delay) * flow.rate())
            .sum();
        due + IN_SERVICE * 8_000_000 <= own.delay * 8_000_000
    })
}

#[test]
fn the_class_tests_agree_with_the_formulas() {
    let (random, mut only_by_3, mut by_delay) = (&mut Pcg64Mcg::seed_from_u64(1), 0, 0);
    for _ in 0..400 {
        let kinds: Vec<_> = (0..3)
            .map(|kind| Flow {
                delay: 400 + kind * 700 + 50 * random.random_range(0..12),
                packet: 50 * random.random_range(1..8),
                period: [1_000, 2_000, 4_000][random.random_range(0..3)],
            })
            .collect();
        for has_rates in [false, true] {
            let text = |kind: &Flow| {
                format!(
                    "{}us{}",
                    kind.delay,
                    if has_rates {
                        format!(":{}bit:{}", kind.rate(), kind.packet)
                    } else {
                        String::new()
                    }
                )
            };
            let ((timers, mut router), mut flows) =
                (router(&kinds.iter().map(text).collect::<Vec<_>>().join("; ")), Vec::new());
            for number in 0..12 {
                flows.push(kinds[random.random_range(0..3)]);
                let verdict = ask(timers, &mut router, number, flows[flows.len() - 1].demand(), 0);
                let rates_fit = flows.iter().map(|flow| flow.rate()).sum::<u64>() <= 8_000_000;
                match has_rates {
                    false => {
                        assert_eq!(verdict.is_ok(), rates_fit && passes_test_4(&flows), "{flows:?}")
                    }
                    true if verdict.is_ok() => {
                        assert!(rates_fit && passes_test_3(&flows), "{flows:?}")
                    }
                    true => assert!(!rates_fit || !passes_test_4(&flows), "{flows:?}"),
                }
                only_by_3 += u64::from(verdict.is_ok() && !passes_test_4(&flows));
                by_delay += u64::from(verdict == Err(Cause::Delay));
                flows.truncate(flows.len() - usize::from(verdict.is_err()));
            }
        }
    }
    assert!(only_by_3 > 100 && by_delay > 1_000, "{only_by_3} {by_delay}");
}

#[test]
fn a_flow_needs_a_class_or_the_delay_of_its_rate_and_buffer() {
    let flow = |delay, packet| Flow { delay, packet, period: 1_000 }.demand();
    let verdict = |classes, demand| {
        let (timers, mut router) = router(classes);
        ask(timers, &mut router, 1, demand, 0)
    };
    assert_eq!(
        [1_099, 1_100].map(|delay| verdict("", flow(delay, 50))),
        [Err(Cause::NoClass), Ok(())]
    );
    assert_eq!(
        [499, 500].map(|delay| verdict("500us", flow(delay, 50))),
        [Err(Cause::NoClass), Ok(())]
    );
    assert_eq!(
        [51, 50].map(|packet| verdict("500us:400kbit:50B", flow(500, packet))),
        [Err(Cause::NoClass), Ok(())]
    );
    let mut uneven = flow(500, 50);
    uneven.min_packet = Length::bytes(49);
    assert_eq!(verdict("500us:400kbit:50B", uneven), Err(Cause::NoClass));

    let (timers, router) = router("");
    let router = &mut router.with_buffer(Size::bytes(999));
    assert_eq!(
        [1, 2].map(|number| ask(timers, router, number, flow(2_000, 50), 500)),
        [Ok(()), Err(Cause::Buffer)]
    );
}

#[test]
fn timers_that_would_allow_overbooking_are_refused() {
    let timers = |period, drift| {
        Timers::new(Span::millis(period), Span::millis(100), Span::millis(200), drift)
    };
    // The paper's `3D < T` is not enough.
    assert!(timers(301, 0).is_err() && timers(600, 0).is_err() && timers(601, 0).is_ok());
    assert!(
        timers(601, 10_000).is_err()
            && timers(601, 0).unwrap().with_horizon(Span::millis(1)).is_err()
    );
    assert!(
        Router::new(
            Timers::default(),
            &Link::new(Rate::mbit(1)),
            "1ms".parse().unwrap(),
            Time::ZERO
        )
        .is_err()
    );
}

fn some_reserve() -> (Source, Message) {
    let demand = Demand::new(Rate::bit(0x0f_4240), Length::bytes(0x40), Length::bytes(0x5dc))
        .within(Span::nanos(0x0131_2d00), Span::nanos(9));
    Source::start(Timers::default(), Time::from_nanos(0x1234), 0xabcd, demand, Size::bytes(0x2710))
        .unwrap()
}

#[test]
fn a_message_has_the_documented_bytes() {
    let fields = "01 01 00 00 00 000040 000005dc 00000009 00000000 00000000 000000000000abcd 0000000000001234 00000000000f4240 0000000001312d00 00002710".replace(' ', "");
    let mut expected: Vec<_> = (0..fields.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&fields[at..at + 2], 16).unwrap())
        .collect();
    // CRC-32C, a bit at a time.
    let crc = !expected.iter().fold(u32::MAX, |crc, &byte| {
        (0..8).fold(crc ^ u32::from(byte), |crc, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78))
    });
    expected.extend(crc.to_be_bytes());
    assert_eq!(some_reserve().1.to_bytes()[..], expected);
    assert_eq!(Message::from_bytes(&expected), Ok(some_reserve().1));
}

#[test]
fn bad_bytes_and_strangers_are_counted_and_change_nothing() {
    let ((timers, mut router), (mut source, reserve), now) =
        (router(""), some_reserve(), Time::from_nanos(0x1234));
    let (mut destination, good) = (Destination::new(timers), reserve.to_bytes());
    let mut offer = |bytes: &[u8], origin, expected| {
        assert_eq!(router.receive(now, bytes, origin, &Route::default()), Err(expected));
        assert_eq!(
            (destination.receive(now, bytes, origin), source.receive(now, bytes, origin)),
            (Err(expected), Err(expected))
        );
    };
    offer(&good, Origin::Outside, Discard::Untrusted);
    (0..Message::LENGTH).for_each(|length| offer(&good[..length], Origin::Inside, Discard::Length));
    offer(&[&good[..], &[0]].concat(), Origin::Inside, Discard::Length);
    for bit in 0..8 * Message::LENGTH {
        let mut bytes = good;
        bytes[bit / 8] ^= 1 << (bit % 8);
        offer(&bytes, Origin::Inside, if bit < 8 { Discard::Version } else { Discard::Corrupt });
    }
    for counters in [*router.counters(), *destination.counters(), *source.counters()] {
        let counts = [Discard::Untrusted, Discard::Length, Discard::Version, Discard::Corrupt]
            .map(|reason| counters.discarded(reason));
        assert_eq!((counters.taken(), counts), (0, [1, 65, 8, 504]));
    }
    assert_eq!(router.reserved(now), Rate::ZERO);
    let passed = router.receive(now, &good, Origin::Inside, &Route::default()).unwrap();
    let reply = destination.receive(now, &passed.to_bytes(), Origin::Inside).unwrap();
    assert_eq!(source.receive(now, &reply.to_bytes(), Origin::Inside), Ok(Progress::Accepted));
}

#[test]
fn a_path_of_more_than_32_routers_is_refused_and_refunded() {
    let (mut routers, (mut source, mut message), now) =
        (vec![router("").1; 33], some_reserve(), Time::from_nanos(0x1234));
    for at in (0..33).chain((0..32).rev()) {
        message = routers[at]
            .receive(now, &message.to_bytes(), Origin::Inside, &Route::default())
            .unwrap();
    }
    assert_eq!(
        source.receive(now, &message.to_bytes(), Origin::Inside),
        Ok(Progress::Refused { after: 32, cause: Cause::PathTooLong })
    );
    assert!(routers.iter_mut().all(|router| router.reserved(now) == Rate::ZERO));
}

#[test]
fn a_router_s_memory_is_the_same_for_ten_flows_and_a_million() {
    let taken = [10, 1_000_000].map(|flows| {
        let mut kept = None;
        let memory = allocation_counter::measure(|| {
            let (timers, router) = kept.insert(router(""));
            let demand = Demand::new(Rate::bit(8), Length::bytes(1), Length::bytes(1));
            (0..flows).for_each(|number| ask(*timers, router, number, demand, 0).unwrap());
            assert_eq!(router.reserved(Time::ZERO), Rate::bit(8 * flows));
        });
        (memory.bytes_max, memory.count_total)
    });
    assert!(taken[0] == taken[1] && taken[0].0 < 32_000, "{taken:?}");
}
