//! After a refused call, every later departure is the same as without it.

use qos_core::{Choice, ClassSpec, PluginKind, Rate, Share, Size, Span};

use crate::network::{MILLI, Network, bucket, registry};
use crate::situation::{Opening, Situation, Step};

/// Each says whether it was refused. A quote counts as refused.
type Call = fn(&mut Situation) -> bool;

const CALLS: [(&str, Call); 8] = [
    ("establish, too slow", |at| at.network.establish(&at.hasty_request()).is_err()),
    ("establish, twice through the port", |at| {
        at.network.establish(&Network::request(bucket(4_100, 1_000), &[0, 0])).is_err()
    }),
    ("add_flow", |at| {
        let spec = bucket(3_000, 2_500_000).hop_delay(Span::secs(9));
        at.network.ports[0].add_flow(&spec.regulator(Choice::new("token-bucket"))).is_err()
    }),
    ("quote", |at| {
        let own = at.network.senders.iter().find_map(|sender| sender.handle());
        let spec = bucket(3_000, 1_000).hop_delay(Span::millis(90));
        [None, own].into_iter().for_each(|flow| drop(at.network.ports[0].quote(&spec, flow)));
        true
    }),
    ("change_flow", |at| !at.network.change(1, bucket(7_900, 1_000).hop_delay(Span::millis(1)))),
    ("reconfigure", |at| {
        let now = at.network.time();
        at.network.ports[0].reconfigure(now, &"rj+drr".parse().unwrap(), None, drop).is_err()
    }),
    ("set_class", |at| {
        let now = at.network.time();
        at.network.ports[0].set_class(now, "big", &ClassSpec::new(Rate::mbit(7)), drop).is_err()
    }),
    ("reserve_transit", |at| {
        let share = Share::new(Rate::mbit(9), Size::bytes(1_000), 1);
        at.network.ports[0].reserve_transit(share).is_err()
    }),
];

/// They leave shares that are about to be free, and best effort's rate about to be reviewed.
const BEFORE: [&[Step]; 4] = [
    &[],
    &[Step::RemoveBulk],
    &[Step::AddHungry, Step::Burst, Step::Wait(6), Step::RemoveNewest, Step::Wait(6)],
    &[Step::ChangeRate, Step::Wait(1), Step::ChangeRate],
];

/// Every scheduler, alone and behind a regulator, and every preset that takes token buckets.
fn disciplines() -> Vec<String> {
    let registry = registry();
    let names = |kind| registry.plugins(kind).map(|plugin| plugin.name);
    let pairs = names(PluginKind::Scheduler)
        .flat_map(|scheduler| ["none", "token-bucket"].map(|first| format!("{first}+{scheduler}")));
    let presets = names(PluginKind::Discipline).map(|name| match name {
        // A frame must have room for the bulk flow's burst.
        "hrr" | "stop-and-go" => format!("{name}(frame=150ms, ratio=1)"),
        _ => name.into(),
    });
    pairs.chain(presets).chain(["ats+sp".into(), "dj+wfq".into()]).collect()
}

#[test]
fn a_refused_call_changes_no_departure() {
    let (registry, mut traces) = (registry(), Vec::new());
    let mut refusals = [0; CALLS.len()];
    for discipline in disciplines() {
        for (opening, before) in [Opening::Overtaken, Opening::Backlogged]
            .into_iter()
            .flat_map(|opening| BEFORE.map(|before| (opening, before)))
        {
            let departures_with = |call: Call| {
                let mut situation = Situation::new(&registry, &discipline, opening);
                before.iter().for_each(|&step| situation.take(step));
                for _ in 0..4 {
                    situation.network.run_for(MILLI * 7 / 10);
                    call(&mut situation).then_some(())?;
                }
                situation.network.run_for(5 * MILLI);
                situation.take(Step::AddHungry);
                situation.finish();
                Some(situation.network.departures)
            };
            let without = departures_with(|_| true).unwrap();
            assert!(without.len() > 100);
            for ((name, call), refusals) in CALLS.into_iter().zip(&mut refusals) {
                let Some(with) = departures_with(call) else { continue };
                *refusals += 1;
                if with != without {
                    traces.push(format!("{discipline}, {opening:?}, after {before:?}: {name}"));
                }
            }
        }
    }
    assert!(refusals.iter().all(|&count| count > 150), "{refusals:?}");
    assert!(traces.is_empty(), "{}", traces.join("\n"));
}
