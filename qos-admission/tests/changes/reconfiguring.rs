//! Worst cases, built by hand, for changes that a flow's whole path feels.

use qos_core::{Choice, Rate, Span};

use crate::network::{MILLI, Network, bucket, registry};

const NONE: [String; 0] = [];

/// A flow that will cheat crosses both ports. The second is all that the last flow uses.
fn trusting(disciplines: [&str; 2]) -> Network {
    let mut network = Network::new(&registry(), &disciplines);
    let cheat = network.join(bucket(1_000, 2_000).hop_delay(Span::millis(20)), &[0, 1]);
    network.senders[cheat].bound = None;
    network.join(bucket(1_000, 1_000).hop_delay(Span::millis(5)), &[1]);
    network
}

fn cheat(network: &mut Network, rounds: u64, mut between: impl FnMut(&mut Network)) {
    network.senders[1].is_greedy = true;
    for _ in 0..rounds {
        (0..4).for_each(|_| network.send(Some(0)));
        network.run_for(7 * MILLI);
        between(network);
    }
}

#[test]
fn a_port_goes_on_shaping_for_the_next_one() {
    let kept = ["token-bucket+fcfs", "token-bucket+edd", "token-bucket+wfq", "rcsp", "ats+sp"];
    let lost = ["wfq", "tree", "hrr", "cjvc"];
    for discipline in kept.into_iter().chain(lost) {
        let mut network = trusting(["token-bucket+sp", "dj+sp"]);
        assert_eq!(network.reconfigure(0, discipline).is_ok(), kept.contains(&discipline));
        cheat(&mut network, 30, |_| ());
        assert_eq!(network.wind_down(), NONE, "{discipline}");
    }
    let mut network = trusting(["token-bucket+sp", "dj+sp"]);
    let (now, none) = (network.time(), Some(Choice::new("none")));
    assert!(network.ports[0].reconfigure(now, &"sp".parse().unwrap(), none, drop).is_err());
}

#[test]
fn reconfiguring_again_and_again_buys_no_burst() {
    let mut network = trusting(["token-bucket+sp", "dj+sp"]);
    let mut targets = ["token-bucket+fcfs", "ats+sp", "token-bucket+sp"].into_iter().cycle();
    let mut swaps = 0;
    cheat(&mut network, 60, |network| {
        swaps += u32::from(network.reconfigure(0, targets.next().unwrap()).is_ok());
    });
    assert!(swaps >= 20, "{swaps}");
    // 420 ms at one packet in 8 ms, and the burst.
    assert!(network.departures.iter().filter(|sent| sent.1 == 0).count() <= 55);
    assert_eq!(network.wind_down(), NONE);
}

#[test]
fn a_flow_cannot_be_changed_to_more_than_the_next_port_counts() {
    for disciplines in [["token-bucket+sp", "dj+sp"], ["ats+sp", "ats+sp"]] {
        let mut network = trusting(disciplines);
        let spec = |kbit, burst| bucket(kbit, burst).hop_delay(Span::millis(20));
        let unshaped = spec(1_000, 2_000).regulator(Choice::new("none"));
        for more in [spec(4_000, 2_000), spec(1_000, 9_000), unshaped] {
            assert!(!network.change(0, more));
        }
        // Nor can the next port count less than comes.
        let (_, handle) = network.senders[0].channel.as_ref().unwrap().hops[1];
        let less = network.ports[1].terms(handle).unwrap().0.clone().rate(Rate::kbit(100));
        let now = network.time();
        assert!(network.ports[1].change_flow(now, handle, &less, drop).is_err());
        assert!(network.change(0, spec(500, 1_000)));
    }
    assert!(
        trusting(["token-bucket+sp"; 2])
            .change(0, bucket(2_000, 2_000).hop_delay(Span::millis(20)))
    );
}

/// The path's bound is 80 + 8 ms and two packets. Either port's own is more than 80.
#[test]
fn a_burst_that_is_paid_for_once_stays_so() {
    for port in [0, 1] {
        let mut network = Network::new(&registry(), &["wfq", "wfq"]);
        let watched = network.join(bucket(1_000, 10_000), &[0, 1]);
        assert_eq!(network.senders[watched].bound.map(|bound| bound / MILLI), Some(90));
        let refusal = network.reconfigure(port, "token-bucket+fcfs").unwrap_err();
        assert!(refusal.contains(["burst once", "may wait 9 ms here"][port]), "{refusal}");
        for discipline in ["vc", "tree", "wf2q+"] {
            network.reconfigure(port, discipline).unwrap();
        }
    }
}

#[test]
fn a_path_keeps_its_jitter_and_gets_no_longer_hold() {
    let path = |disciplines: [&str; 2]| {
        let mut network = Network::new(&registry(), &disciplines);
        network.join(bucket(1_000, 1_000).hop_delay(Span::millis(20)), &[0, 1]);
        network
    };
    let mut held = path(["token-bucket+sp", "dj+sp"]);
    assert!(held.reconfigure(1, "token-bucket+sp").is_err());
    held.reconfigure(1, "dj+edd").unwrap();

    let mut shaped = path(["token-bucket+sp"; 2]);
    assert!(shaped.reconfigure(1, "hrr(frame=20ms)").unwrap_err().contains("frame"));
    // The second port does not start to trust the first, which may then stop shaping.
    shaped.reconfigure(1, "dj+sp").unwrap();
    shaped.reconfigure(0, "wfq").unwrap();
    let (_, handle) = shaped.senders[0].channel.as_ref().unwrap().hops[1];
    assert!(!shaped.ports[1].terms(handle).unwrap().1.regulation.trusts_upstream());
}

/// It asked for 105 ms, and was promised 9. Behind the other's burst it would need 102.
#[test]
fn a_promise_does_not_grow_back_to_what_was_asked() {
    let mut network = Network::new(&registry(), &["wfq"]);
    let watched = network.join(bucket(1_000, 1_000).hop_delay(Span::millis(105)), &[0]);
    network.reconfigure(0, "token-bucket+fcfs").unwrap();
    assert_eq!(network.promise_of(watched), Some(9 * MILLI + 1));
    network.reconfigure(0, "wfq").unwrap();
    network.join(bucket(100, 100_000).hop_delay(Span::secs(9)), &[0]);
    assert!(network.reconfigure(0, "token-bucket+fcfs").is_err());
}

/// Twelve of the watched flow's packets are behind another's burst when the scheduler is swapped.
#[test]
fn a_flow_catches_up_after_a_change_of_discipline() {
    let targets =
        ["vc", "tree", "stamp-vc", "wfq", "wf2q+", "scfq", "bsfq", "drr", "token-bucket+vc"];
    for discipline in targets {
        for (flood, has_cheat) in [(0, false), (300, false), (300, true)] {
            let mut network = Network::new(&registry(), &["token-bucket+fcfs"]);
            let other = network.join(bucket(2_000, 100_000).hop_delay(Span::millis(500)), &[0]);
            let watched = network.join(bucket(1_000, 1_000).hop_delay(Span::millis(105)), &[0]);
            network.flood = flood;
            network.empty_bucket(other);
            network.senders[watched].is_greedy = true;
            network.run_for(96 * MILLI);
            network.reconfigure(0, discipline).unwrap();
            if has_cheat {
                network.senders[other].bound = None;
                (0..1_500).for_each(|_| network.send(Some(other)));
            }
            // No clock is further ahead than 600 ms, and five eighths of the link are spare.
            network.run_for(1_000 * MILLI);
            let has_share = flood > 0 && network.ports[0].scheduler_traits().shares_by_rate;
            assert!(!has_share || network.best_effort_in(200 * MILLI) > 100, "{discipline}");

            network.senders[watched].bound = network.promise_of(watched);
            network.senders[watched].worst = 0;
            let newcomer = network.join(bucket(4_900, 200_000), &[0]);
            network.senders[newcomer].is_greedy = true;
            network.flood = 300;
            network.run_for(400 * MILLI);
            assert_eq!(network.wind_down(), NONE, "{discipline}, {flood}, {has_cheat}");
            assert!(network.senders[watched].worst < 20 * MILLI, "{discipline}");
        }
    }
}

/// Under `vc` the cheat harms nobody. In one queue its 500 packets would be ahead of all others.
#[test]
fn a_cheat_s_backlog_passes_its_new_regulator() {
    let mut network = Network::new(&registry(), &["vc"]);
    let cheat = network.join(bucket(1_000, 1_000), &[0]);
    let watched = network.join(bucket(1_000, 1_000), &[0]);
    network.senders[cheat].bound = None;
    (0..500).for_each(|_| network.send(Some(cheat)));
    network.run_for(MILLI);
    network.reconfigure(0, "token-bucket+fcfs").unwrap();
    network.senders[watched].is_greedy = true;
    network.run_for(100 * MILLI);
    assert_eq!(network.wind_down(), NONE);
}

#[test]
fn the_share_of_a_removed_flow_is_not_lost_in_a_change_of_discipline() {
    let mut network = Network::new(&registry(), &["vc"]);
    let [leaver, slow] =
        [bucket(4_000, 9_000), bucket(100, 1_000)].map(|spec| network.join(spec, &[0]));
    [leaver, slow].into_iter().for_each(|sender| network.empty_bucket(sender));
    network.run_for(5 * MILLI);
    network.release(leaver);
    assert_eq!(network.ports[0].reserved_rate(), Rate::kbit(4_100));
    network.reconfigure(0, "wfq").unwrap();
    assert_eq!(network.ports[0].reserved_rate(), Rate::kbit(100));
}
