//! Worst cases, built by hand, for a share of the link that changes hands.

use qos_core::{FlowSpec, Span};

use crate::network::{MILLI, Network, bucket, registry};

const BY_RATE: [&str; 8] =
    ["vc", "wfq", "wf2q+", "scfq", "bsfq(bin=5ms)", "drr", "tree", "token-bucket+wfq"];
const NONE: [String; 0] = [];

fn visit(network: &mut Network, spec: FlowSpec) {
    // The share of the visitor before it may not be free yet.
    if let Ok(visitor) = network.establish(&Network::request(spec, &[0])) {
        network.release(visitor);
    }
}

/// Each visit lowers best effort's rate, or takes all of it, while slow flows wait behind it.
#[test]
fn idle_visitors_do_not_let_best_effort_off_what_it_was_sent_early() {
    for discipline in BY_RATE {
        for (kbit, every) in [(2_500, 1), (5_000, 1), (5_000, 4), (5_000, 17)] {
            let mut network = Network::new(&registry(), &[discipline]);
            let slow = bucket(50, 1_000).hop_delay(Span::millis(250));
            (0..40).for_each(|_| _ = network.join(slow.clone(), &[0]));
            network.join(bucket(1_000, 1_000).hop_delay(Span::millis(98)), &[0]);
            network.senders.iter_mut().for_each(|sender| sender.is_greedy = true);
            network.flood = 200;
            for _ in 0..400 / every {
                network.run_for(every * MILLI);
                visit(&mut network, bucket(kbit, 1_000));
            }
            network.run_for(300 * MILLI);
            // Five eighths of the link are spare, and a backlog may run a sixteenth below that.
            let sent = network.best_effort_in(1_600 * MILLI);
            assert!(sent >= 900, "{discipline}: best effort is left with {sent} packets");
            assert_eq!(network.wind_down(), NONE, "{discipline}, {kbit} kbit/s every {every} ms");
        }
    }
}

/// A flow far ahead of the fluid system leaves an empty scheduler, so its share is free at once. If
/// the fluid went on counting it too, virtual time would lag, and the sleeper would start too early.
#[test]
fn wfq_forgets_a_removed_flow_when_it_runs_empty() {
    let mut network = Network::new(&registry(), &["token-bucket+wfq"]);
    let leaver = network.join(bucket(5_000, 1_000_000), &[0]);
    let slow: Vec<_> = (0..80).map(|_| network.join(bucket(5, 1_000), &[0])).collect();
    let [watched, sleeper, held] = [bucket(1_000, 1_000), bucket(1_500, 90_000), bucket(8, 1_000)]
        .map(|spec| network.join(spec, &[0]));
    // Its second packet comes out of the regulator before best effort's rate is looked at again.
    network.senders[held].bound = None;
    (0..2).for_each(|_| network.send(Some(held)));
    network.run_for(20 * MILLI);
    slow.iter().chain([&leaver]).for_each(|&sender| network.empty_bucket(sender));
    network.run_for(980 * MILLI - 1);
    slow.iter().chain([&leaver]).for_each(|&sender| network.release(sender));
    network.run_for(2);
    network.flood = 100;
    network.senders[watched].is_greedy = true;
    network.run_for(168 * MILLI);
    network.empty_bucket(sleeper);
    network.run_for(200 * MILLI);
    assert_eq!(network.wind_down(), NONE);
}

/// With 300 idle flows a round is 301 packets long, and nearly all of it is best effort's.
#[test]
fn a_drr_promise_allows_for_the_round_that_has_begun() {
    for others_wait in [false, true] {
        let mut network = Network::new(&registry(), &["drr"]);
        let other = network.join(bucket(100, 1_000), &[0]);
        let idle: Vec<_> = (0..300).map(|_| network.join(bucket(1, 1_000), &[0])).collect();
        network.flood = 400;
        network.run_for(MILLI / 2);
        if others_wait {
            network.empty_bucket(other);
        }
        idle.into_iter().for_each(|sender| network.release(sender));
        // Its packet takes 40 ms at its rate. A round has 3 quanta, 2 leftovers and 2 more packets.
        let urgent = bucket(200, 1_000).hop_delay(Span::micros(47_001));
        let joined = network.establish(&Network::request(urgent, &[0]));
        assert_eq!(joined.is_ok(), !others_wait, "{joined:?}");
        let patient = bucket(200, 1_000).hop_delay(Span::millis(347));
        let watched = joined.unwrap_or_else(|_| network.join(patient, &[0]));
        network.empty_bucket(watched);
        network.run_for(400 * MILLI);
        assert_eq!(network.wind_down(), NONE);
        assert_eq!(network.senders[watched].worst > 290 * MILLI, others_wait);
    }
}

/// Best effort has begun a turn at the whole rate when a newcomer takes that and joins the round.
#[test]
fn drr_gives_a_share_one_turn_between_two_of_another_flow() {
    let mut network = Network::new(&registry(), &["drr"]);
    let short = bucket(1, 1).max_packet(qos_core::Length::bytes(1));
    (0..100).for_each(|_| _ = network.ports[0].add_flow(&short).unwrap());
    // Its packet takes 8 ms at its rate. A round has 103 quanta, 2.1 leftovers and 2 more packets.
    let watched = network.join(bucket(1_000, 1_000).hop_delay(Span::micros(115_101)), &[0]);
    network.flood = 200;
    network.run_for(MILLI / 2);
    let newcomer = network.join(bucket(6_800, 100_000), &[0]);
    [newcomer, watched].into_iter().for_each(|sender| network.empty_bucket(sender));
    network.run_for(300 * MILLI);
    assert_eq!(network.wind_down(), NONE);
}

#[test]
fn requeueing_a_flow_does_not_end_a_busy_period() {
    let mut network = Network::new(&registry(), &["token-bucket+sp"]);
    let bulk = network.join(bucket(1_000, 100_000).priority(1), &[0]);
    network.empty_bucket(bulk);
    network.run_for(MILLI);
    assert!(network.change(bulk, bucket(1_000, 1_000)));
    let request = Network::request(bucket(100, 1_000).priority(1).hop_delay(Span::millis(6)), &[0]);
    assert!(network.establish(&request).unwrap_err().to_string().contains("run empty"));
    network.run_for(100 * MILLI);
    network.establish(&request).unwrap();
}
