//! Flows that never send, and yet change how others are served.

use qos_core::{FlowSpec, Length, Rate, Span};

use crate::network::{MILLI, Network, bucket, registry};

const NONE: [String; 0] = [];

/// Rounds would be long, short and long again, and one flow would have both long turns.
#[test]
fn idle_flows_that_leave_and_return_buy_nobody_a_long_turn() {
    let mut network = Network::new(&registry(), &["drr"]);
    let tiny = bucket(1, 1).max_packet(Length::bytes(1));
    let idle: Vec<_> = (0..100).map(|_| network.ports[0].add_flow(&tiny).unwrap()).collect();
    let small = network.join(bucket(151, 3_000), &[0]);
    let large = network.join(bucket(7_200, 200_000), &[0]);
    let watched = network.join(bucket(500, 1_000).hop_delay(Span::millis(126)), &[0]);
    (0..2).for_each(|_| network.send(Some(small)));
    (0..90).for_each(|_| network.send(Some(large)));
    network.run_for(MILLI + MILLI / 2);
    network.empty_bucket(watched);
    let now = network.time();
    idle.iter().for_each(|&flow| network.ports[0].remove_flow(now, flow, drop).unwrap());
    while network.queued_of(small) > 0 {
        network.run_for(MILLI);
    }
    (0..100).for_each(|_| _ = network.ports[0].add_flow(&tiny).unwrap());
    (0..93).for_each(|_| network.send(Some(large)));
    assert_eq!(network.wind_down(), NONE);
    assert!(network.senders[watched].worst > 80 * MILLI);
}

/// The visitor must wait for its rate, and leaves before it has sent anything.
#[test]
fn a_wait_leaves_nothing_in_the_fluid_system() {
    for sleep in [100, 200, 300, 400, 500] {
        let mut network = Network::new(&registry(), &["wfq"]);
        let slow: Vec<_> = (0..200).map(|_| network.join(bucket(10, 1_000), &[0])).collect();
        let watched = network.join(bucket(1_000, 1_000), &[0]);
        slow.iter().for_each(|&sender| network.empty_bucket(sender));
        network.flood = 5;
        network.run_for(560 * MILLI);
        network.flood = 0;
        network.run_for(5 * MILLI);
        let visitor = network.join(bucket(4_900, 1_000), &[0]);
        slow.iter().for_each(|&sender| network.release(sender));
        network.run_for(6 * MILLI);
        let sleeper = network.join(bucket(2_000, 200_000), &[0]);
        network.run_for(MILLI);
        network.senders[watched].is_greedy = true;
        network.send_what_is_due();
        network.release(visitor);
        let heir = network.join(bucket(4_900, 900_000), &[0]);
        network.senders[heir].is_greedy = true;
        network.run_for(sleep * MILLI);
        network.empty_bucket(sleeper);
        network.run_for(400 * MILLI);
        assert_eq!(network.wind_down(), NONE, "{sleep}");
    }
}

/// One packet of the idle flow would take 100 s, and another flow never lets the port be quiet.
#[test]
fn a_slow_idle_flow_does_not_keep_best_effort_waiting() {
    for target in ["wfq", "wf2q+", "scfq", "drr", "bsfq", "tree", "vc"] {
        let mut network = Network::new(&registry(), &["bsfq(bin=2ms)"]);
        let slow = FlowSpec::new().rate(Rate::bit(80));
        network.ports[0].add_flow(&slow).unwrap();
        let cheat = network.join(bucket(1_000, 1_000).hop_delay(Span::millis(30)), &[0]);
        network.senders[cheat].bound = None;
        network.flood = 10;
        (0..20).for_each(|_| network.send(Some(cheat)));
        network.run_for(5 * MILLI);
        network.reconfigure(0, target).unwrap();
        let mut best_effort = 0;
        for _ in 0..50 {
            (network.queued_of(cheat)..20).for_each(|_| network.send(Some(cheat)));
            best_effort += network.best_effort_in(10 * MILLI);
        }
        assert!(best_effort > 200, "{target}: {best_effort}");
    }
}
