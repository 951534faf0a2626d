//! Promises that are kept when the rate falls.

use qos_core::{ClassSpec, Rate, Span};

use super::rig::*;

#[test]
fn a_fall_after_best_effort_was_served_early() {
    let cases = [(500, 2_000), (30_500, 4_000), (59_500, 2_000), (59_500, 2_200)];
    assert_kept(&cases, |discipline, (micros, kbit), delay| {
        let mut rig = calls_behind_a_flood(discipline, delay)?;
        rig.run(Span::micros(micros));
        rig.set_rate(kbit)?;
        Some(rig)
    });
}

/// Little is owed for so slight a fall, but best effort must not come back with a fresh clock.
#[test]
fn a_slight_fall_after_best_effort_was_served_early() {
    assert_kept(&[7_990, 7_000], |discipline, kbit, delay| {
        let mut rig = calls_behind_a_flood(discipline, delay)?;
        rig.run(Span::micros(50_500));
        rig.set_rate(kbit)?;
        Some(rig)
    });
}

/// The second step must still allow for all that best effort was sent early.
#[test]
fn a_slight_fall_and_at_once_a_deep_one() {
    assert_kept(&[2_000, 4_000], |discipline, kbit, delay| {
        let mut rig = calls_behind_a_flood(discipline, delay)?;
        rig.run(Span::micros(55_500));
        rig.set_rate(7_990)?;
        rig.set_rate(kbit)?;
        Some(rig)
    });
}

#[test]
fn a_fall_in_many_steps() {
    assert_kept(&[0, 100, 3_000], |discipline, micros_apart, delay| {
        let mut rig = calls_behind_a_flood(discipline, delay)?;
        rig.run(Span::micros(55_500));
        for kbit in [7_000, 5_000, 4_000, 3_000, 2_500, 2_100, 2_000] {
            rig.set_rate(kbit)?;
            rig.run(Span::micros(micros_apart));
        }
        Some(rig)
    });
}

#[test]
fn a_rate_that_goes_up_and_down() {
    let cases = [(700, 2_300), (9_000, 300), (20_000, 20_000)];
    assert_kept(&cases, |discipline, (micros_high, micros_low), delay| {
        let mut rig = calls_behind_a_flood(discipline, delay)?;
        for _ in 0..10 {
            rig.set_rate(16_000)?;
            rig.run(Span::micros(micros_high));
            rig.set_rate(2_100)?;
            rig.run(Span::micros(micros_low));
        }
        Some(rig)
    });
}

/// Each dip is too slight to matter, unless best effort gains a turn by it.
#[test]
fn a_rate_that_wobbles() {
    let disciplines = [&DISCIPLINES[..], &["bsfq(bin=20ms)"]].concat();
    assert_kept_under(&disciplines, &[2_100, 6_100], |discipline, micros, delay| {
        let mut rig = calls_behind_a_flood(discipline, delay)?;
        for kbit in [7_300, 8_000].into_iter().cycle().take(200_000 / micros) {
            rig.run(Span::micros(micros as u64));
            rig.set_rate(kbit)?;
        }
        Some(rig)
    });
}

#[test]
fn a_fall_below_the_rates_of_the_classes() {
    assert_kept_under(&["tree", "htb"], &[1_000, 2_000], |discipline, kbit, delay| {
        let mut rig = Rig::new(discipline, varying());
        for name in ["kept", "lost"] {
            let class = ClassSpec::new(Rate::kbit(4_000));
            rig.port.set_class(rig.now, name, &class, |_| ()).unwrap();
        }
        rig.floods = true;
        rig.start(10, &call(100, 1, delay).class("kept"))?;
        let others = rig.start(30, &call(130, 1, Span::millis(70)).class("lost"))?;
        rig.cheat(others[0], 200);
        rig.run(Span::micros(29_500));
        rig.force_rate(kbit);
        rig.senders[..10].iter().all(|one| one.bound.is_some()).then_some(rig)
    });
}

#[test]
fn a_fall_after_a_cheat_was_served_early() {
    assert_kept(&[(55_500, false), (95_500, false), (55_500, true)], |discipline, case, delay| {
        let (micros, leaves) = case;
        let mut rig = Rig::new(discipline, varying());
        let cheat = rig.join(call(2_000, 1, LOOSE))?;
        rig.start(20, &call(100, 1, delay))?;
        rig.cheat(cheat, 300);
        rig.run(Span::micros(micros));
        if leaves {
            rig.remove(cheat);
        }
        rig.set_rate(4_000)?;
        Some(rig)
    });
}

/// The packet has used up its bound behind flows that have gone, so the test no longer counts them.
#[test]
fn a_fall_while_a_packet_that_waited_for_removed_flows_is_on_the_link() {
    assert_kept(&[800], |discipline, kbit, delay| {
        let mut rig = Rig::new(discipline, varying());
        let others = rig.start(18, &call(400, 1, delay))?;
        let last = rig.start(1, &call(400, 1, delay))?[0];
        rig.run(Span::micros(1));
        rig.run_until_sent(last);
        others.into_iter().for_each(|other| rig.remove(other));
        rig.set_rate(kbit)?;
        Some(rig)
    });
}

/// The same for calls that are still queued. The others' shares are free after a packet or a round.
#[test]
fn a_fall_while_packets_that_waited_for_removed_flows_are_queued() {
    let cases = [(30, 2), (58, 8), (62, 2), (30, 90), (60, 130)];
    assert_kept_under(
        &["scfq", "bsfq(bin=2ms)", "drr"],
        &cases,
        |discipline, (millis, pause), delay| {
            let mut rig = Rig::new(discipline, varying());
            rig.floods = true;
            let others = rig.start(60, &call(100, 1, LOOSE))?;
            rig.run(Span::micros(1));
            rig.start(4, &call(400, 8, delay))?;
            rig.run(Span::millis(millis));
            others.into_iter().for_each(|other| rig.remove(other));
            rig.run(Span::millis(pause));
            rig.set_rate(1_600)?;
            Some(rig)
        },
    );
}

/// The second fall finds no promised packet in the scheduler, but one on the link.
#[test]
fn a_second_fall_while_a_packet_that_the_first_delayed_is_on_the_link() {
    assert_kept(&[(2_000, 100), (1_000, 200), (400, 130)], |discipline, (first, second), delay| {
        let mut rig = Rig::new(discipline, varying());
        rig.floods = true;
        let calls = rig.start(4, &call(25, 1, delay))?;
        rig.run(Span::micros(315_500));
        calls.iter().for_each(|&one| rig.senders[one].is_greedy = false);
        rig.set_rate(first)?;
        calls.iter().for_each(|&one| rig.run_until_sent(one));
        rig.set_rate(second)?;
        Some(rig)
    });
}

/// Flows that are only just promised go first, and a slight fall withdraws their promises. The
/// deep fall must still allow for the packets that they were sent.
#[test]
fn a_fall_after_one_that_withdrew_other_promises() {
    assert_kept_under(
        &["tree", "htb"],
        &[&[1_000][..], &[7_900, 1_000]],
        |discipline, falls, delay| {
            let mut rig = Rig::new(discipline, varying());
            let kept = rig.start(10, &call(100, 1, delay))?;
            rig.start(60, &call(110, 1, Span::micros(73_730)))?;
            rig.run(Span::micros(59_500));
            falls.iter().for_each(|&kbit| rig.force_rate(kbit));
            kept.iter().all(|&one| rig.senders[one].bound.is_some()).then_some(rig)
        },
    );
}

/// A host that polls takes all that the link could have sent since its last visit. The link sends
/// that at the lower rate, and a flood keeps it from ever catching up.
#[test]
fn a_fall_just_after_a_late_host_has_caught_up() {
    assert_kept(&[8_000, 1_000], |discipline, kbit, delay| {
        let mut config = varying();
        config.link.lateness = Span::millis(5);
        let mut rig = Rig::new(discipline, config);
        rig.floods = true;
        let one = rig.join(call(500, 1, delay))?;
        rig.run(Span::micros(10_001));
        rig.set_rate(kbit)?;
        rig.run(Span::millis(100));
        rig.senders[one].is_greedy = true;
        Some(rig)
    });
}

/// Here the link is idle, and the port still lets the host make up for its lateness.
#[test]
fn a_fall_just_before_a_late_host_comes() {
    assert_kept(&[2_000, 4_000], |discipline, kbit, delay| {
        let mut config = varying();
        config.link.lateness = Span::millis(5);
        let mut rig = Rig::new(discipline, config);
        rig.floods = true;
        rig.run(Span::micros(1));
        rig.start(20, &call(100, 1, delay))?;
        rig.run(Span::micros(54_990));
        rig.set_rate(kbit)?;
        Some(rig)
    });
}

/// No call has a packet at the swap, so every promise must hold.
#[test]
fn a_fall_around_another_discipline() {
    let cases = ["vc", "wfq", "token-bucket+fcfs"].map(|old| [(old, true), (old, false)]);
    assert_kept(cases.as_flattened(), |discipline, (old, falls_first), delay| {
        let mut rig = calls_behind_a_flood(old, delay)?;
        rig.run(Span::micros(40_500));
        rig.senders.iter_mut().for_each(|sender| sender.is_greedy = false);
        if falls_first {
            rig.set_rate(2_500)?;
        }
        (0..20).for_each(|one| rig.run_until_sent(one));
        rig.reconfigure(discipline)?;
        rig.senders.iter_mut().for_each(|sender| sender.is_greedy = true);
        rig.run(Span::micros(50_500));
        rig.set_rate(2_000)?;
        Some(rig)
    });
}

#[test]
fn a_refused_change_leaves_no_trace() {
    for discipline in DISCIPLINES {
        let departures = |tries: bool| {
            let mut rig = calls_behind_a_flood(discipline, Span::millis(140)).unwrap();
            for step in 0..60 {
                rig.run(Span::micros(3_300));
                match step {
                    10 => rig.remove(3),
                    20 => rig.set_rate(9_000).unwrap(),
                    30 => drop(rig.start(1, &call(1_000, 2, LOOSE)).unwrap()),
                    _ => {}
                }
                assert!(!tries || rig.set_rate(1_000).or(rig.set_rate(0)).is_none());
            }
            assert_eq!(rig.finish(), None, "{discipline}");
            rig.departures()
        };
        assert!(departures(true) == departures(false), "{discipline}");
    }
}
