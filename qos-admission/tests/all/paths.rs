//! Bounds along paths, and setting flows up across them.

use crate::common::*;
use qos_admission::path::{PathBound, PathError, Plan, Request, establish, release};
use qos_core::{FlowSpec, Length, Port, PortConfig, Rate, Shortfall, Size, Span, Time};

/// Ports whose links take from `least` to `most` milliseconds.
fn chain(disciplines: &[&str], least: u64, most: u64) -> Vec<Port<()>> {
    let mut config = link();
    (config.link.propagation, config.link.jitter) =
        (Span::millis(most), Span::millis(most - least));
    disciplines.iter().map(|discipline| port(discipline, config.clone())).collect()
}

fn across(ports: &[Port<()>], spec: FlowSpec) -> Request {
    Request::new(spec, (0..ports.len()).collect::<Vec<_>>())
}

fn planned(mut ports: Vec<Port<()>>, specs: &[FlowSpec]) -> Vec<PathBound> {
    let requests = specs.iter().map(|spec| across(&ports, spec.clone())).collect();
    let channels = Plan::new(&registry(), &ports, requests)
        .unwrap()
        .install(&mut ports, Time::ZERO, |_, _| ())
        .unwrap();
    channels.into_iter().map(|channel| channel.unwrap().promise.unwrap()).collect()
}

/// Delay and jitter in milliseconds, and each port's buffer.
fn figures(ports: Vec<Port<()>>, spec: FlowSpec) -> (u64, u64, Vec<u64>) {
    let [bound] = planned(ports, &[spec]).try_into().unwrap();
    let buffers = bound.hops.iter().map(|hop| hop.local.buffer.as_bytes());
    (bound.delay.as_nanos() / MILLI, bound.jitter.as_nanos() / MILLI, buffers.collect())
}

#[test]
fn theorem_3_1() {
    let spec = FlowSpec::new().xmin(Span::millis(2)).hop_delay(Span::millis(6));
    // Buffers: ceil(6/2) packets, and then ceil((6 + 2)/2) more.
    let buffers = vec![3_000, 7_000, 7_000];
    assert_eq!(figures(chain(&["rcsp"; 3], 1, 3), spec.clone()), (24, 22, buffers.clone()));
    assert_eq!(figures(chain(&["dj+sp"; 3], 1, 3), spec.clone()), (24, 6, buffers.clone()));
    assert_eq!(
        figures(chain(&["jitter-edd"; 3], 3, 3), spec.clone()),
        (24, 6, vec![3_000, 6_000, 6_000])
    );
    // Without common clocks, the links' jitter stays.
    assert_eq!(
        figures(chain(&["dj-ahead+sp"; 3], 1, 3), spec),
        (24, 10, vec![3_000, 7_000, 8_000])
    );
}

#[test]
fn frames_are_added_at_every_port() {
    let spec = FlowSpec::new().xmin(Span::millis(10)).priority(1);
    // Priority 1 has frames of 20 ms, with two packets in each.
    assert_eq!(
        figures(chain(&["stop-and-go"; 3], 3, 3), spec.clone()),
        (126, 40, vec![4_000, 6_000, 6_000])
    );
    assert_eq!(
        figures(chain(&["hrr"; 3], 3, 3), spec.clone()),
        (126, 120, vec![4_000, 6_000, 6_000])
    );
    assert_eq!(figures(chain(&["stop-and-go"; 3], 1, 3), spec).1, 124);
}

#[test]
fn a_burst_is_paid_for_once() {
    // (σ + 2·l)/r + 3·L/C + 2π.
    for disciplines in [["wfq"; 3], ["vc", "token-bucket+wfq", "token-bucket+vc"]] {
        assert_eq!(figures(chain(&disciplines, 3, 3), bucket(1_000, 5_000)).0, 56 + 3 + 6);
    }
    // A priority port between two adds its own 6 ms, in place of one packet and one latency.
    assert_eq!(
        figures(chain(&["wfq", "token-bucket+sp", "wfq"], 3, 3), bucket(1_000, 5_000)).0,
        48 + 2 + 6 + 6
    );
}

#[test]
fn rfc_2212() {
    let (b, m, r, p, reserved) = (9_000.0, 1_000.0, 125.0, 625.0, 250.0);
    let spec = bucket(1_000, 9_000).peak(Rate::mbit(5)).reserve(Rate::mbit(2));
    let [bound] = planned(chain(&["wfq"; 3], 0, 0), &[spec]).try_into().unwrap();
    let terms = || bound.hops.iter().map(|hop| hop.error_terms.unwrap());
    let c_total = terms().map(|(c, _)| c.as_bytes() as f64).sum::<f64>();
    let d_total = terms().map(|(_, d)| d.as_nanos() as f64 / 1e6).sum::<f64>();
    assert_eq!((c_total, d_total.round()), (3_000.0, 3.0));
    let by_rfc = (b - m) / reserved * (p - reserved) / (p - r) + (m + c_total) / reserved + d_total;
    assert!((bound.delay.as_nanos() as f64 / 1e6 - (by_rfc - m / reserved)).abs() < 1e-9);
}

/// From the public tests of NetCal DNC: fluid servers of rate 10 and latency 10, and flows of rate
/// 5 and burst 25. Here the units are megabytes and seconds, and packets of one byte are the fluid.
#[test]
fn netcal_dnc() {
    let servers = |discipline, count| {
        let mut config = PortConfig::new(Rate::mbit(80));
        (config.link.lateness, config.link.max_packet) = (Span::secs(10), Length::bytes(1));
        (config.buffer, config.reserves_buffers) = (Size::bytes(1 << 30), false);
        config.max_packets = Some(1);
        (0..count).map(|_| port::<()>(discipline, config.clone())).collect::<Vec<_>>()
    };
    let flow = bucket(40_000, 25_000_000);
    let seconds = |bound: &PathBound| bound.delay.as_nanos() / 1_000 * 1_000;
    let megabytes = |size: Size| size.as_bytes() / 100 * 100;

    let alone = [flow.clone().reserve(Rate::mbit(80))];
    let one = &planned(servers("wfq", 1), &alone)[0];
    assert_eq!((seconds(one), megabytes(one.buffer())), (12_500 * MILLI, 75_000_000));
    assert_eq!(seconds(&planned(servers("wfq", 2), &alone)[0]), 22_500 * MILLI);

    let both = [flow.clone(), flow];
    assert_eq!(seconds(&planned(servers("token-bucket+fcfs", 1), &both)[1]), 15_000 * MILLI);
    let mut fifo = servers("token-bucket+fcfs", 1).remove(0);
    bounds(&mut fifo, &both);
    assert_eq!(fifo.backlog_bound().map(megabytes), Some(150_000_000));
}

#[test]
fn the_way_back_spreads_the_slack_so_that_later_flows_fit() {
    let mut ports = chain(&["token-bucket+fcfs", "wfq", "token-bucket+edd"], 1, 1);
    // At best 2 + 9 + 2 ms and two links; the two ports that can use slack get 3 ms each.
    let request = across(&ports, bucket(1_000, 1_000)).within(Span::nanos(21 * MILLI + 1));
    let bound = establish(&mut ports, Time::ZERO, &request, |_, _| ()).unwrap().promise.unwrap();
    let [first, _, last] = &bound.hops[..] else { panic!("three hops") };
    assert_eq!(
        (first.local.delay, last.local.delay, Some(bound.delay)),
        (Span::millis(5), Span::millis(5), request.delay)
    );
    assert_eq!(how_many_fit(ports.remove(0), &bucket(1_000, 1_000)), 3);
}

#[test]
fn slack_that_the_buffer_cannot_hold_is_given_up() {
    let mut config = link();
    config.buffer = Size::bytes(10_000);
    let mut ports = [port::<()>("token-bucket+fcfs", config)];
    let request = across(&ports, bucket(1_000, 1_000)).within(Span::secs(10));
    let delay =
        establish(&mut ports, Time::ZERO, &request, |_, _| ()).unwrap().promise.unwrap().delay;
    assert!((Span::millis(36)..=Span::millis(72)).contains(&delay), "{delay}");
}

#[test]
fn a_refusal_or_a_release_leaves_nothing_behind() {
    let mut ports = chain(&["token-bucket+sp", "token-bucket+edd", "wfq"], 1, 1);
    let reserved = |ports: &[Port<()>]| {
        ports.iter().map(|port| (port.reserved_rate(), port.reserved_buffer())).collect::<Vec<_>>()
    };
    let last_port =
        establish(&mut ports, Time::ZERO, &Request::new(bucket(7_000, 1_000), [2]), |_, _| ())
            .unwrap();
    let before = reserved(&ports);
    for (kbit, millis, port, shortfall) in [
        (2_000, 90, 2, Shortfall::Rate(Rate::mbit(1))),
        (1_000, 14, 2, Shortfall::Delay(Span::nanos(MILLI + 1))),
    ] {
        let request = across(&ports, bucket(kbit, 1_000)).within(Span::millis(millis));
        let Err(PathError::Refused(at, refusal)) =
            establish(&mut ports, Time::ZERO, &request, |_, _| ())
        else {
            panic!("admitted")
        };
        assert_eq!((at, refusal.shortfall(), reserved(&ports)), (port, shortfall, before.clone()));
    }
    release(&mut ports, Time::ZERO, &last_port, |_, _| ()).unwrap();
    let whole_link = across(&ports, bucket(8_000, 1_000)).within(Span::nanos(8 * MILLI + 1));
    assert!(establish(&mut ports, Time::ZERO, &whole_link, |_, _| ()).is_ok());
}

#[test]
fn a_plan_refuses_the_first_flow_whose_buffer_would_not_fit() {
    let mut config = link();
    config.buffer = Size::bytes(10_000);
    let mut ports = [port::<()>("token-bucket+fcfs", config)];
    // Five flows wait 6 ms, and need 1,750 bytes each; six would need 1,875.
    let mut requests = vec![across(&ports, bucket(1_000, 1_000)); 8];
    requests.push(across(&ports, bucket(8, 100)));
    let mut plan = Plan::new(&registry(), &ports, requests).unwrap();
    let admitted: Vec<_> = plan
        .install(&mut ports, Time::ZERO, |_, _| ())
        .unwrap()
        .iter()
        .map(Result::is_ok)
        .collect();
    assert_eq!(admitted, [true, true, true, true, true, false, false, false, true]);
}

#[test]
fn statistical_bounds_add_their_chances_and_need_dj() {
    let statistical =
        |discipline| port::<()>(discipline, tested_by("statistical(probability=0.01)", link()));
    let request = |ports: &[Port<()>]| across(ports, spaced(2, 20, 200)).within(Span::millis(90));
    let mut ports = ["dj+sp"; 3].map(statistical);
    let request_for_three = request(&ports);
    let bound =
        establish(&mut ports, Time::ZERO, &request_for_three, |_, _| ()).unwrap().promise.unwrap();
    // Each port's third of the slack is rounded down.
    assert_eq!(
        (bound.misses_per_billion, bound.delay.as_nanos().div_ceil(3)),
        (30_000_000, 30 * MILLI)
    );

    // After `rj`, later ports can only use the deterministic test.
    let mut fast = link();
    fast.link.rate = Rate::mbit(1_000);
    let mut ports = [port("rcsp", fast), statistical("rcsp")];
    let spec = spaced(1, 100, 200).hop_delay(Span::millis(60));
    let request = across(&ports, spec);
    let refusal =
        (0..100).find_map(|_| establish(&mut ports, Time::ZERO, &request, |_, _| ()).err());
    assert!(refusal.unwrap().to_string().contains("only `dj` keeps"));
}

/// The rate follows from `xmin` and the largest packet, which the later port takes on trust.
#[test]
fn a_flow_has_one_rate_at_ports_with_different_largest_packets() {
    let mut wide = link();
    wide.link.max_packet = Length::bytes(2_000);
    let mut ports = [port::<()>("token-bucket+sp", wide), port("dj+fcfs", link())];
    let spec =
        FlowSpec::new().xmin(Span::millis(4)).burst(Size::bytes(500)).hop_delay(Span::millis(9));
    let request = across(&ports, spec);
    establish(&mut ports, Time::ZERO, &request, |_, _| ()).unwrap();
    assert_eq!(ports.map(|port| port.reserved_rate()), [Rate::mbit(1); 2]);
}

/// Packets that the first port bunched wait at the last for deadlines that are `xmin` apart.
#[test]
fn deferred_deadlines_get_buffer_for_the_whole_path_s_jitter() {
    let ports = chain(&["token-bucket+sp", "token-bucket+sp", "dj+edd"], 0, 0);
    let spec = bucket(800, 1_000).xmin(Span::millis(1)).hop_delay(Span::millis(50));
    let (delay, _, buffers) = figures(ports, spec);
    // 800 kbit/s are 100 bytes a millisecond.
    assert!(delay == 150 && buffers[2] >= 1_000 + 100 * delay, "{buffers:?}");
}

#[test]
fn edd_says_why_it_cannot_choose_a_deadline() {
    let mut ports = chain(&["edd"], 0, 0);
    ports[0].add_flow(&FlowSpec::new().hop_delay(Span::millis(5))).unwrap();
    let request = across(&ports, spaced(10, 10, 10));
    assert!(matches!(
        establish(&mut ports, Time::ZERO, &request, |_, _| ()),
        Err(PathError::Refused(0, _))
    ));
}

/// The held packets come due during the call, and are past the last bin.
#[test]
fn packets_that_are_lost_while_a_flow_is_established_come_back() {
    let mut ports: [Port<()>; 1] = [port("token-bucket+bsfq(bin=1ms, bins=20)", link())];
    let flow = ports[0].add_flow(&bucket(1_000, 1_000)).unwrap();
    let arrivals = [qos_core::Arrival::new(flow, Length::bytes(1_000), ()); 10];
    ports[0].enqueue_burst(Time::ZERO, arrivals, |lost| panic!("{lost:?}"));
    let mut lost = 0;
    let request = Request::new(bucket(1_000, 1_000), [0]).within(Span::millis(15));
    let _ = establish(&mut ports, Time::from_nanos(100 * MILLI), &request, |_, _| lost += 1);
    assert_eq!((lost, ports[0].counters().dropped().packets), (8, 8));
}
