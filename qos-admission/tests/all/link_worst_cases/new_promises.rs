//! Promises that are made after the rate has changed.

use qos_core::{DropPolicy, Size, Span};

use super::rig::*;

/// The flow kept its contract throughout, but its new packets are behind those that the slow link left.
#[test]
fn a_withdrawn_flow_asks_again_with_a_backlog() {
    assert_kept(&[0, 150, 1_000, 8_000], |discipline, millis_later, delay| {
        let mut rig = Rig::new(discipline, varying());
        rig.floods = true;
        let one = rig.start(1, &call(2_000, 1, Span::millis(100)))?[0];
        rig.force_rate(500);
        rig.run(Span::millis(300));
        rig.force_rate(2_100);
        rig.run(Span::millis(millis_later));
        rig.ask_again(one, delay)?;
        Some(rig)
    });
}

#[test]
fn a_withdrawn_flow_gets_a_promise_again_once_its_packets_have_left() {
    for discipline in DISCIPLINES {
        let mut rig = Rig::new(discipline, varying());
        rig.floods = true;
        let one = rig.start(1, &call(2_000, 1, Span::millis(100))).unwrap()[0];
        rig.force_rate(500);
        rig.run(Span::millis(300));
        rig.force_rate(4_000);
        rig.senders[one].is_greedy = false;
        rig.run(Span::millis(1_000));
        assert!(rig.ask_again(one, Span::millis(100)).is_some(), "{discipline}");
        rig.senders[one].is_greedy = true;
        rig.run(Span::millis(400));
        assert_eq!(rig.finish(), None, "{discipline}");
    }
}

/// The fall withdraws the promises for what best effort was sent early, and that is still owed.
/// The flow that asks again has been idle, so it has no backlog of its own.
#[test]
fn a_withdrawn_flow_asks_again_while_early_service_is_owed() {
    assert_kept(&[0, 25, 60], |discipline, millis_later, delay| {
        let mut rig = Rig::new(discipline, varying());
        rig.floods = true;
        let is_tight = discipline.ends_with("vc") || discipline == "wfq";
        let idle = rig.join(call(1_000, 1, Span::millis(if is_tight { 25 } else { 60 })))?;
        rig.start(20, &call(100, 1, LOOSE))?;
        rig.run(Span::micros(59_500));
        rig.force_rate(3_000);
        assert!(!is_tight || rig.senders[idle].bound.is_none());
        rig.run(Span::millis(millis_later));
        rig.ask_again(idle, delay)?;
        rig.senders[idle].is_greedy = true;
        Some(rig)
    });
}

/// The newcomer must still wait for what best effort was sent early, or the calls are late.
#[test]
fn a_new_flow_takes_the_spare_rate_after_a_slight_fall() {
    assert_kept(&[8_000, 7_990], |discipline, kbit, delay| {
        let mut rig = calls_behind_a_flood(discipline, delay)?;
        rig.run(Span::micros(55_500));
        rig.set_rate(kbit)?;
        rig.start(1, &call(kbit - 2_000, 30, LOOSE))?;
        Some(rig)
    });
}

#[test]
fn a_new_flow_after_a_fall_and_a_rise() {
    let cases = [(2_000, 0), (2_000, 40), (100, 1), (100, 100)];
    assert_kept(&cases, |discipline, (kbit, millis), delay| {
        let mut rig = calls_behind_a_flood(discipline, Span::millis(300))?;
        rig.run(Span::micros(59_500));
        rig.force_rate(kbit);
        rig.run(Span::millis(millis));
        rig.force_rate(8_000);
        rig.run(Span::millis(1));
        rig.start(1, &call(4_000, 1, delay))?;
        Some(rig)
    });
}

/// The calls are still far behind when the port begins to admit by the higher rate.
#[test]
fn a_new_flow_beside_the_backlog_of_an_overbooked_link() {
    assert_kept(&[10, 320], |discipline, millis_later, delay| {
        let mut rig = Rig::new(discipline, varying());
        rig.start(20, &call(100, 1, Span::millis(150)))?;
        rig.force_rate(100);
        rig.run(Span::millis(2_000));
        rig.force_rate(4_000);
        rig.run(Span::millis(millis_later));
        rig.floods = true;
        rig.start(1, &call(2_000, 1, delay))?;
        Some(rig)
    });
}

/// A busy flow never makes up what it lost at the low rate, and then many newcomers lengthen the rounds.
#[test]
fn many_flows_join_long_after_a_rise() {
    let by_others = ["scfq", "bsfq(bin=2ms)", "drr"];
    assert_kept_under(&by_others, &[20, 50, 70, 75], |discipline, millis, delay| {
        let mut rig = Rig::new(discipline, varying());
        rig.set_rate(2_000)?;
        rig.start(20, &call(50, 1, LOOSE))?;
        rig.run(Span::micros(1));
        rig.start(1, &call(1_000, 1, delay))?;
        rig.run(Span::millis(millis));
        rig.floods = true;
        rig.set_rate(8_000)?;
        rig.run(Span::millis(2_010));
        for _ in 0..100 {
            rig.start(1, &call(60, 4, LOOSE));
        }
        Some(rig)
    });
}

/// The withdrawn flow's packets fill the room that the newcomer is promised.
#[test]
fn a_new_flow_takes_the_buffer_of_a_withdrawn_one() {
    assert_kept(&[DropPolicy::Tail, DropPolicy::Fair], |discipline, drop_policy, delay| {
        let mut config = varying();
        (config.buffer, config.drop_policy) = (Size::bytes(100_000), drop_policy);
        let mut rig = Rig::new(discipline, config);
        let first = rig.join(call(4_000, 10, Span::millis(30)))?;
        rig.force_rate(100);
        rig.force_rate(8_000);
        rig.cheat(first, 200);
        rig.start(1, &call(4_000, 30, delay))?;
        Some(rig)
    });
}

/// The calls' packets have waited at the low rate, and the newcomer's burst may go before them.
#[test]
fn a_large_burst_joins_after_a_rise() {
    assert_kept(&[0, 2, 30], |discipline, millis_later, delay| {
        let mut rig = Rig::new(discipline, varying());
        rig.floods = true;
        rig.set_rate(2_100)?;
        rig.start(20, &call(100, 1, delay).priority(1))?;
        rig.run(Span::micros(65_500));
        rig.set_rate(40_000)?;
        rig.run(Span::millis(millis_later));
        // Whichever burst the port takes, it must keep the calls' promises.
        [300, 100, 10, 1]
            .into_iter()
            .find_map(|packets| rig.start(1, &call(37_000, packets, delay)));
        Some(rig)
    });
}
