//! A port may rely only on what the ports before it are not free to change.

use qos_core::{Rate, Span};

use crate::network::{MILLI, Network, bucket, registry};

const NONE: [String; 0] = [];

#[test]
fn a_change_of_discipline_forms_no_ats_group() {
    let mut network = Network::new(&registry(), &["ats+sp", "token-bucket+sp"]);
    let spec = bucket(1_000, 1_000).hop_delay(Span::millis(20));
    let [cheat, watched] = [0, 1].map(|_| network.join(spec.clone(), &[0, 1]));
    network.reconfigure(1, "ats+sp").unwrap();
    network.reconfigure(0, "wfq").unwrap();
    network.senders[cheat].bound = None;
    network.senders[watched].is_greedy = true;
    for _ in 0..100 {
        network.send(Some(cheat));
        network.run_for(2 * MILLI);
    }
    assert_eq!(network.wind_down(), NONE);
}

/// Each flow stays in order, but they take turns at passing each other.
#[test]
fn flows_that_wait_in_front_of_a_port_form_no_ats_group() {
    let mut network = Network::with(&registry(), &["ats+sp", "ats+sp"], |config| {
        config.link.arrival_jitter = Span::millis(4);
    });
    let flows =
        [0, 1].map(|_| network.join(bucket(1_000, 1_000).hop_delay(Span::millis(5)), &[0, 1]));
    for round in 0..40 {
        let (passed, passing) = (flows[round % 2], flows[1 - round % 2]);
        network.in_front.push((passed, network.now, 3 * MILLI));
        for (sender, wait) in [(passed, 2), (passing, 6), (passed, 6)] {
            network.send(Some(sender));
            network.run_for(wait * MILLI);
        }
    }
    assert_eq!(network.wind_down(), NONE);
}

/// Under `vc` the second port would keep its bound only while the first keeps `wfq`.
#[test]
fn a_change_of_discipline_does_not_start_to_rely_on_tags() {
    let mut network = Network::new(&registry(), &["wfq", "token-bucket+sp"]);
    network.join(bucket(1_000, 20_000).hop_delay(Span::millis(175)), &[0, 1]);
    assert!(network.reconfigure(1, "vc").unwrap_err().contains("may wait 175 ms"));
    network.reconfigure(0, "token-bucket+sp").unwrap();
}

#[test]
fn tags_that_pass_through_a_port_tie_the_one_before_it() {
    let mut network = Network::new(&registry(), &["wfq", "token-bucket+sp", "wfq"]);
    let request = Network::request(bucket(1_000, 10_000), &[0, 1, 2]);
    network.establish(&request.within(Span::millis(200))).unwrap();
    assert!(network.reconfigure(0, "token-bucket+sp").unwrap_err().contains("burst once"));
}

/// Its peak rate makes its path's bound shorter than the port's own.
#[test]
fn a_lone_port_takes_any_discipline_that_keeps_the_path_s_bound() {
    let mut network = Network::new(&registry(), &["token-bucket+wfq"]);
    let mut spec = bucket(1_000, 10_000);
    (spec.peak, spec.reserve) = (Some(Rate::kbit(6_000)), Some(Rate::kbit(2_000)));
    let watched = network.join(spec, &[0]);
    assert!(network.promise_of(watched) > network.senders[watched].bound);
    network.reconfigure(0, "token-bucket+fcfs").unwrap();
    assert!(network.promise_of(watched) <= network.senders[watched].bound);
}

#[test]
fn no_frame_or_start_time_lengthens_a_promise() {
    let spec = Network::request(bucket(1_000, 10_000).hop_delay(Span::micros(81_001)), &[]).spec;
    let mut network = Network::new(&registry(), &["vc"]);
    let (flow, bound) = network.ports[0].add_promised_flow(&spec).unwrap();
    assert!(network.reconfigure(0, "rj-frame(frame=200ms)+fcfs").unwrap_err().contains("frame"));
    network.reconfigure(0, "start-time").unwrap();
    assert_eq!(network.ports[0].promise(flow).unwrap().firm().unwrap().delay, bound.delay);

    let mut network = Network::new(&registry(), &["vc"]);
    let watched = network.join(bucket(1_000, 1_000), &[0]);
    network.reconfigure(0, "rj-frame(frame=2ms)+fcfs").unwrap();
    assert_eq!(network.promise_of(watched), Some(7 * MILLI + 1));
}

#[test]
fn no_new_regulator_overflows_the_next_port_s_buffer() {
    let mut network = Network::new(&registry(), &["token-bucket+sp"; 3]);
    let watched = network.join(bucket(1_000, 10_000).hop_delay(Span::millis(20)), &[0, 1, 2]);
    network.empty_bucket(watched);
    network.run_for(50 * MILLI);
    assert!(network.reconfigure(1, "ats+sp").unwrap_err().contains("fresh burst"));
    network.reconfigure(1, "token-bucket+fcfs").unwrap();
}
