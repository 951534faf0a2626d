//! What is promised behind the interleaved regulator.

use crate::common::*;
use qos_admission::path::{Channel, Request, establish};
use qos_core::{Arrival, FlowId, FlowSpec, Length, Port, Promise, Span, Time};

fn join(ports: &mut [Port<usize>], spec: FlowSpec) -> Channel {
    establish(
        ports,
        Time::ZERO,
        &Request::new(spec, (0..ports.len()).collect::<Vec<_>>()),
        |_, _| (),
    )
    .unwrap()
}

/// Packets as a time and a number. Returns them with their times of departure.
fn cross(port: &mut Port<usize>, arrivals: &[(u64, FlowId, u32, usize)]) -> Vec<(u64, usize)> {
    let (mut arrivals, mut left) = (arrivals.iter().peekable(), Vec::new());
    let next_time = |next: Option<u64>, port: &Port<usize>| {
        next.map(Time::from_nanos).into_iter().chain(port.next_wakeup()).min()
    };
    while let Some(now) = next_time(arrivals.peek().map(|next| next.0), port) {
        if let Some(&(_, flow, bytes, number)) = arrivals.next_if(|next| next.0 == now.as_nanos()) {
            port.enqueue(now, Arrival::new(flow, Length::bytes(bytes), number), |lost| {
                panic!("{lost:?}")
            });
        } else if let Some(sent) = port.dequeue(now, |lost| panic!("{lost:?}")) {
            left.push((port.link_free_at().as_nanos(), sent.packet));
        }
    }
    left
}

/// A level that is served at rate `R` after `T` delays bursts of `b` in all by at most
/// `T + (b − l)/R + l/C`. Here `R = C`, `T` is 1 ms, `b/C` 6 ms and `l/C` 0.25 ms.
#[test]
fn the_bound_under_static_priority_is_reached() {
    let spec = bucket(1_000, 2_000).min_packet(Length::bytes(250)).max_packet(Length::bytes(250));
    assert_eq!(delays("ats+sp", link(), &vec![spec.clone(); 3]), [7 * MILLI; 3]);

    let mut port = port("ats+sp", link());
    let flows = [(); 3].map(|()| port.add_flow(&spec).unwrap());
    let bursts = flows.into_iter().flat_map(|flow| [(1, flow, 250, 0); 8]);
    let arrivals: Vec<_> = [(0, FlowId::BEST_EFFORT, 1_000, 0)].into_iter().chain(bursts).collect();
    // With `l/C` subtracted, the bound would be 6.5 ms.
    assert_eq!(cross(&mut port, &arrivals).last(), Some(&(7 * MILLI, 0)));
}

#[test]
fn flows_from_one_queue_share_a_group_at_no_cost_in_delay() {
    let run = |discipline: &str| {
        let mut ports = [port(discipline, link()), port(discipline, link())];
        let channels = [bucket(1_000, 1_000), bucket(2_000, 5_000)]
            .map(|spec| join(&mut ports, spec.hop_delay(Span::millis(8))));
        assert!(
            channels
                .iter()
                .all(|channel| channel.promise.as_ref().unwrap().delay == Span::millis(16))
        );
        let arrival =
            |hop: usize, time, flow: usize| (time, channels[flow].hops[hop].1, 1_000, flow);
        // The first packet of flow 0 is held up, so that its second comes too soon after it.
        let sent = [(0, 1); 5].into_iter().chain([(0, 0), (8 * MILLI, 0), (8 * MILLI, 1)]);
        let first = cross(
            &mut ports[0],
            &sent.map(|(time, flow)| arrival(0, time, flow)).collect::<Vec<_>>(),
        );
        let second: Vec<_> = first.iter().map(|&(time, flow)| arrival(1, time, flow)).collect();
        cross(&mut ports[1], &second).split_off(6)
    };
    assert_eq!(run("token-bucket+sp"), [(11 * MILLI, 1), (15 * MILLI, 0)]);
    assert_eq!(run("ats+sp"), [(15 * MILLI, 0), (16 * MILLI, 1)]);
}

#[test]
fn a_named_group_or_a_short_residence_limit_gets_no_promise() {
    let spec = bucket(1_000, 1_000).hop_delay(Span::millis(8));
    let named = port::<()>("ats+sp", link()).quote(&spec.clone().group(1), None).unwrap();
    assert!(matches!(named.promise, Promise::Nothing(why) if why.contains("`group`")));

    for (limit, is_promised) in [("8ms", true), ("7ms", false)] {
        let discipline = format!("ats(max_residence={limit})+sp");
        let mut ports = [port(&discipline, link()), port(&discipline, link())];
        assert_eq!(join(&mut ports, spec.clone()).promise.is_ok(), is_promised);
    }
}

/// A fresh bucket at one port would hold up the whole group at the next.
#[test]
fn a_flow_with_traffic_cannot_be_changed_under_its_group() {
    let spec = bucket(1_000, 1_000).hop_delay(Span::millis(8));
    let mut ports = [port("ats+sp", link()), port("ats+sp", link())];
    let channel = join(&mut ports, spec.clone());
    for (port, (_, flow)) in ports.iter_mut().zip(channel.hops) {
        cross(port, &[(0, flow, 1_000, 0)]);
        let error = port.change_flow(Time::from_nanos(MILLI), flow, &spec, drop).unwrap_err();
        assert!(error.to_string().contains("`ats` group"), "{error}");
    }
}
